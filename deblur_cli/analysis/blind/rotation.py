"""Camera shake with in-plane rotation, as a motion density function (Gupta et al., 2010).

The unknown is the time that the camera spent at each angle and shift. A rotation moves a small tile as a
shift would (Hirsch et al., 2011), so each tile has a PSF of its own, and the density ties them together.
Tiles are restored as in `multiscale.py`, and the density is fitted to the edges of them all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from deblur_cli.analysis.blind.kernel_fit import (
    central_lags,
    fit_density,
    kernel_penalty,
    remove_noise_floor,
)
from deblur_cli.analysis.blind.multiscale import LEVEL_RATIO, Multiscale, coarsest_level, deconvolve_l0
from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.gradient import gradient
from deblur_cli.psf import kernels
from deblur_cli.psf.field import Field
from deblur_cli.psf.spec import BlurSpec

# Neighbouring angles differ by this many pixels in the frame's corners.
_ANGLE_STEP = 1.6
# Tiles are this many pixels apart at level 0, and fewer at coarser levels, down to the least.
_TILE_STEP = 55
_LEAST_TILE_STEP = 30
_MOST_TILES = 9
# The result has this many PSFs along the frame's diagonal.
_NODES = 11
# Under this share of its peak, a PSF holds only the ripple of interpolation.
_RIPPLE = 0.015
# The density's noise floor at level 0, and its rise with each level. Any haze that is left would grow.
_NOISE_FLOOR = 0.25
_FLOOR_RISE = 1.1
# Each round divides the density by this power of itself, smoothed.
_FLATTENING = 0.15
# The latent tiles have followed the density, so a least-squares step falls short by about this factor.
_OVER_RELAXATION = 1.7
_FISTA_STEPS = 70
# The chance that a PSF is about right, as the field states it.
_CONFIDENCE = 0.7


@dataclass(frozen=True)
class MotionDensity:
    """Shares of the exposure as (angle, row, column), and the frame's height and width over its diagonal."""

    density: Array
    aspect: tuple[float, float]

    def phases(self, places: Array, basis: Fourier) -> Array:
        """Give each angle's factor on the spectrum at each place, a (row, column) from 0 to 1."""
        down, across = ((2 * places - 1) * self.aspect).T[..., None, None, None]
        angles = _ANGLE_STEP * (np.arange(len(self.density)) - len(self.density) // 2)[:, None, None]
        rows, cols = basis.frequencies()
        vertical = np.exp(-1j * angles * across * rows[:, None]).astype(np.complex64)
        return vertical * np.exp(1j * angles * down * cols).astype(np.complex64)

    def psfs(self, places: Array) -> Array:
        """Give the PSF at each place."""
        side = max(self.density.shape[1:]) + 2 * math.ceil(_ANGLE_STEP * (len(self.density) // 2)) + 2
        basis = Fourier((side, side), np.float32)
        spectra = (self.phases(places, basis) * basis.response(self.density)).sum(1)
        found = fft.fftshift(basis.inverse(spectra), (1, 2))
        found *= found > _RIPPLE * found.max((1, 2), keepdims=True)
        return kernels.trim(found / found.sum((1, 2), keepdims=True), 2)

    def spec(self, factor: int) -> BlurSpec:
        """Describe the blur as a grid of centred PSFs, for a picture that was binned by `factor`."""
        counts = tuple(max(round(_NODES * side), 3) for side in self.aspect)
        cells = []
        for kernel in self.psfs(_tile_centres(counts)):
            kernel = kernels.upsample(kernel, factor)
            kernel = kernels.shift(kernel.astype(float), -kernels.centroid(kernel))
            kernel = kernels.trim(kernel * (kernel > _RIPPLE * kernel.max()), 2)
            # Two digits keep the report short.
            cells.append(BlurSpec("psf", values=(kernel * (99 / kernel.max())).round().astype(int)))
        labels = 1 + np.arange(len(cells)).reshape(counts)
        field = Field(labels, np.full(counts, _CONFIDENCE), max(factor // 2, 1))
        return BlurSpec("field", field.to_params(), cells=tuple(cells))


def estimate_motion(frame: Multiscale, size: float) -> MotionDensity:
    """Fit the density to a whole frame, whose longest PSF is at most `size` pixels wide."""
    diagonal = math.hypot(*frame.linear.shape)
    aspect = frame.linear.shape[0] / diagonal, frame.linear.shape[1] / diagonal
    first = coarsest_level(size)
    density = np.pad(np.ones((1, 1, 1), np.float32), 1) + np.float32(0.05)
    for level in range(first, -1, -1):
        density = kernels.zoom(density, LEVEL_RATIO if level < first else 1)
        density = _alternate(frame, MotionDensity(_with_room(density, size, level), aspect), level)
    return MotionDensity(density, aspect)


def _with_room(density: Array, size: float, level: int) -> Array:
    """Pad a density so that it can grow, up to what PSFs of `size` pixels allow at this level."""
    widest = size / LEVEL_RATIO**level + 3
    limits = 0.7 * widest / _ANGLE_STEP + 1, widest, widest
    shape = np.minimum(np.add(density.shape, (2, 4, 4)), limits).astype(int) // 2 * 2 + 1
    return kernels.crop_or_pad(density, tuple(shape))


def _tile_centres(counts: Sequence[int]) -> Array:
    """List the centres of a grid's cells, row by row, from 0 to 1."""
    return (np.indices(counts).reshape(2, -1).T + 0.5) / counts


class _Tiles:
    """Overlapping squares of a frame. Each wraps around smoothly, and counts most in its middle."""

    def __init__(self, frame: Multiscale, level: int, motion: MotionDensity) -> None:
        angles, *sides = motion.density.shape
        reach = int(0.7 * (max(sides) + 0.5 * _ANGLE_STEP * angles))
        linear, lamps = frame.level(level)
        step = max(_TILE_STEP / LEVEL_RATIO ** (level / 2), _LEAST_TILE_STEP)
        counts = [int(np.clip(round(side / step), 2, _MOST_TILES)) for side in linear.shape]
        core = int(1.15 * min(min(linear.shape) / min(counts), 1.3 * step))
        side = fft.next_fast_len(core + reach + 8, real=True)
        self.basis = Fourier((side, side), np.float32)
        self.places = _tile_centres(counts)
        corners = (self.places * linear.shape).astype(int)
        seen = ndimage.uniform_filter(np.pad(~lamps, side // 2).astype(np.float32), reach // 2 * 2 + 1) ** 6
        data, seen = (
            np.array([each[row : row + side, col : col + side] for row, col in corners])
            for each in (np.pad(linear, side // 2, "edge"), seen)
        )
        depth = np.minimum(np.arange(side), np.arange(side)[::-1]).astype(np.float32)
        fade = (depth / (reach / 2 + 4)).clip(0, 1)
        taper = ((depth - reach / 2) / (0.25 * side)).clip(0, 1)
        smooth = self.basis.filter(data, np.exp(-self.basis.laplacian * (reach / 4) ** 2))
        self.data = smooth + np.outer(fade, fade) * (data - smooth)
        self.weights = seen * np.outer(taper, taper)

    def correlations(self, latent: Array, residual: Array) -> tuple[Array, Array]:
        """Correlate each tile's weighted gradients with themselves, and with the residual's."""
        basis = self.basis
        edges = gradient(latent, basis)
        tapered = basis.forward(edges * np.sqrt(self.weights))
        cross = basis.forward(edges).conj() * basis.forward(gradient(residual, basis) * self.weights)
        return basis.inverse((tapered * tapered.conj()).sum(0)), basis.inverse(cross.sum(0))


def _alternate(frame: Multiscale, motion: MotionDensity, level: int) -> Array:
    """Restore the tiles and fit the density in turn, at one level."""
    angles, *sides = shape = motion.density.shape
    tiles = _Tiles(frame, level, motion)
    small = Fourier((fft.next_fast_len(2 * max(sides) + int(_ANGLE_STEP * angles), True),) * 2, np.float32)
    phases = motion.phases(tiles.places, small)
    penalty = kernel_penalty(small, frame.kernel_weight(level) * tiles.weights.sum((1, 2), keepdims=True))
    reach = [min(small.shape[0], tiles.basis.shape[0]) // 2 - 1] * 2
    for edge_weight in frame.edge_weights(level):
        response = tiles.basis.response(motion.psfs(tiles.places))
        latent = deconvolve_l0(tiles.basis, tiles.data, response, edge_weight, level)
        auto, cross = (
            small.response(central_lags(each, reach))
            for each in tiles.correlations(latent, tiles.data - tiles.basis.filter(latent, response))
        )
        density = _fit(motion.density, small, phases, auto.real.clip(0), _OVER_RELAXATION * cross, penalty)
        density = remove_noise_floor(_flatten_peaks(density), _NOISE_FLOOR * _FLOOR_RISE**level)
        motion = MotionDensity(kernels.crop_or_pad(kernels.recentre(density), shape), motion.aspect)
    return kernels.trim(motion.density, 3)


def _flatten_peaks(density: Array) -> Array:
    """Lower a density's peaks a little, against the pull towards no blur (Levin et al., 2009)."""
    density = density * (ndimage.gaussian_filter(density, 0.8) + np.sum(density**2) / 2) ** -_FLATTENING
    return density / density.sum()


def _fit(density: Array, basis: Fourier, phases: Array, auto: Array, cross: Array, penalty: Array) -> Array:
    """Minimise the sum of the tiles' squared errors and penalties, given as spectra, over the density."""
    count, height, width = density.shape
    rows, cols = basis.frequencies()
    to_corner = np.exp(-1j * (rows[:, None] * (height // 2) + cols * (width // 2))).astype(np.complex64)
    present = (phases * basis.response(density)).sum(1)
    target = (phases.conj() * (cross + auto * present)[:, None]).sum(0) * to_corner
    # The angles are evenly spaced, so the Hessian is Toeplitz in them.
    column = (phases * (phases[:, 0].conj() * (auto + penalty))[:, None]).sum(0)
    lags = np.arange(count) - np.arange(count)[:, None]
    hessian = np.where(lags[..., None, None] >= 0, column[abs(lags)], column[abs(lags)].conj())
    padded = np.zeros((count, *basis.shape), np.float32)

    def slope(guess: Array) -> Array:
        padded[:, :height, :width] = guess
        return basis.inverse((hessian * basis.forward(padded)).sum(1) - target)[:, :height, :width]

    return fit_density(slope, density, abs(hessian[count // 2]).sum(0).max(), _FISTA_STEPS)
