"""Shake with roll: one path of the camera gives every place its own kernel.

The unknown is the time spent at each turn and shift (Gupta et al., 2010). A turn moves a small patch as
a shift would (Hirsch et al., 2011), so patches are restored as cartoons under their own kernels, as in
`blind/shake.py`, and the one density is fitted to the edges of them all.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft, ndimage

from deblur_cli.analysis.blind.shake import Shake, cartoon, shrunk
from deblur_cli.base.types import Array, Shape, trailing
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import kernels
from deblur_cli.psf.field import Field
from deblur_cli.settings.blur import BlurSpec

_STEP, _ROUNDS, _FIT_STEPS, _SEED_SIZE = 2**0.5, 5, 40, 4.5
# Neighbouring turns differ by this many pixels in the frame's corners.
_TURN = 1.6
_MOST_PATCHES, _CELL, _LEAST_CELL = 6, 80, 30
# Kernels along the frame's diagonal, and the share of their peak that is only ripple.
_NODES, _FAINT = 10, 0.015
# What is cleaned off the density; and the price of an edge and the ridge, relative to those for one kernel.
_HAZE, _PRICE, _RIDGE = 0.085, 1.5, 2.0


@dataclass(frozen=True)
class Roll:
    density: Array
    """As (turn, row, column), with the rest position in the middle."""
    aspect: tuple[float, float]
    """The frame's height and width over its diagonal."""

    def phases(self, places: Array, basis: Fourier) -> Array:
        """What each turn does to the spectrum at each place, given as (row, column) from 0 to 1."""
        down, across = ((2 * places - 1) * self.aspect).T[..., None, None, None]
        turns = _TURN * (np.arange(len(self.density)) - len(self.density) // 2)[:, None, None]
        rows, cols = basis.frequencies()
        waves = np.exp(-1j * turns * across * rows[:, None]), np.exp(1j * turns * down * cols)
        return waves[0].astype(np.complex64) * waves[1].astype(np.complex64)

    def kernels(self, places: Array) -> Array:
        side = max(self.density.shape[1:]) + 2 * math.ceil(_TURN * (len(self.density) // 2)) + 2
        basis = Fourier((side, side), np.float32)
        spectra = (self.phases(places, basis) * basis.response(self.density)).sum(1)
        found = fft.fftshift(basis.inverse(spectra), (1, 2))
        found *= found > _FAINT * found.max((1, 2), keepdims=True)
        return kernels.trimmed(found / found.sum((1, 2), keepdims=True), 2)

    @property
    def counts(self) -> Shape:
        """The rows and columns of its field."""
        return tuple(max(round(_NODES * side), 3) for side in self.aspect)

    def spec(self, scale: int, support: Array | float = 1) -> BlurSpec:
        """For the picture that was binned by `scale` to find it. Each kernel is centred."""
        counts, cells = self.counts, []
        for kernel in self.kernels(_middles(counts)):
            kernel = kernels.zoomed(kernel, scale) if scale > 1 else kernel
            kernel = kernels.shifted(kernel.astype(float), -kernels.centroid(kernel))
            kernel = kernels.trimmed(kernel * (kernel > _FAINT * kernel.max()), 2)
            cells.append(BlurSpec("psf", values=(kernel * (99 / kernel.max())).round().astype(int)))
        labels = 1 + np.arange(len(cells)).reshape(counts)
        field = Field(labels, np.full(counts, support), max(scale // 2, 1))
        return BlurSpec("field", field.to_params(), cells=tuple(cells))


def _middles(counts: Sequence[int]) -> Array:
    """Of the cells of a grid, row by row, from 0 to 1."""
    return (np.indices(counts).reshape(2, -1).T + 0.5) / counts


def find_roll(shake: Shake, size: float) -> Roll:
    """`shake` holds the whole frame, and `size` is room for its longest kernel."""
    rows, cols = shake.light.shape
    first = max(math.ceil(math.log(size / _SEED_SIZE, _STEP)), 0)
    density = np.pad(np.ones((1, 1, 1), np.float32), 1) + np.float32(0.05)
    roll = Roll(density / density.sum(), (rows / math.hypot(rows, cols), cols / math.hypot(rows, cols)))
    for level in range(first, -1, -1):
        density = _zoomed(roll.density, _STEP if level < first else 1)
        most = size / _STEP**level + 3
        limits = (0.7 * most / _TURN + 1, most, most)
        shape = [
            int(min(side + more, limit)) // 2 * 2 + 1
            for side, more, limit in zip(density.shape, (2, 4, 4), limits, strict=True)
        ]
        roll = _refined(shake, Roll(kernels.resized(density, tuple(shape)), roll.aspect), level)
    return roll


class _Patches:
    """Overlapping squares of the light. Each wraps around smoothly, and counts most in its middle."""

    def __init__(self, light: Array, lamps: Array, reach: int, level: int) -> None:
        cell = max(_CELL / _STEP ** (level / 2), _LEAST_CELL)
        counts = [int(np.clip(round(side / cell), 2, _MOST_PATCHES)) for side in light.shape]
        side = fft.next_fast_len(
            int(1.15 * min(min(light.shape) / min(counts), 1.3 * cell)) + reach + 8, real=True
        )
        self.basis = Fourier((side, side), np.float32)
        self.places = _middles(counts)
        corners = (self.places * light.shape).astype(int)
        seen = np.pad(~lamps, side // 2)
        seen = ndimage.uniform_filter(seen.astype(np.float32), reach // 2 * 2 + 1) ** 6
        padded = np.pad(light, side // 2, "edge")
        self.data, known = (
            np.array([each[row : row + side, col : col + side] for row, col in corners])
            for each in (padded, seen)
        )
        edge = np.minimum(np.arange(side), np.arange(side)[::-1]).astype(np.float32)
        fade, taper = (edge / (reach / 2 + 4)).clip(0, 1), ((edge - reach / 2) / (0.25 * side)).clip(0, 1)
        soft = self.basis.filter(self.data, np.exp(-self.basis.laplacian * (reach / 4) ** 2))
        self.data = soft + np.outer(fade, fade) * (self.data - soft)
        self.weights = known * np.outer(taper, taper)


def _refined(shake: Shake, roll: Roll, level: int) -> Roll:
    scale, shape = _STEP**-level, roll.density.shape
    reach = int(max(shape[1:]) + 0.5 * _TURN * shape[0])
    patches = _Patches(
        shrunk(shake.light, scale) * shake.gain, shrunk(shake.lamps, scale) > 0.5, int(0.7 * reach), level
    )
    basis = patches.basis
    small = Fourier(
        (fft.next_fast_len(2 * max(shape[1:]) + int(_TURN * shape[0]), real=True),) * 2, np.float32
    )
    phases = roll.phases(patches.places, small)
    ridge = (
        _RIDGE * shake.ridge(scale) * patches.weights.sum((1, 2))[:, None, None] * (1 + 2 * small.laplacian)
    )
    for left in reversed(range(_ROUNDS)):
        response = basis.response(roll.kernels(patches.places))
        sharp = cartoon(
            basis, patches.data, response, _PRICE * shake.price(level, left / _ROUNDS), 0.1 if level else 1
        )
        spectrum = basis.forward(sharp)
        residual = patches.data - basis.inverse(spectrum * response)
        edges, misses = (_differences(each) for each in (sharp, residual))
        tapered = basis.forward(edges * np.sqrt(patches.weights))
        auto = basis.inverse((tapered.real**2 + tapered.imag**2).sum(0) + np.complex64(0))
        cross = basis.inverse((basis.forward(edges).conj() * basis.forward(misses * patches.weights)).sum(0))
        half = min(small.shape[0], basis.shape[0]) // 2 - 1
        around = trailing(np.ix_(*[np.arange(-half, half + 1)] * 2))
        curvature, pull = (small.response(each[around]) for each in (auto, cross))
        density = _fitted(roll.density, small, phases, curvature.real.clip(0), pull, ridge)
        roll = Roll(_cleaned(density), roll.aspect)
    return Roll(kernels.trimmed(roll.density, 3), roll.aspect)


def _differences(images: Array) -> Array:
    return np.stack([np.roll(images, -1, axis) - images for axis in (-2, -1)])


def _fitted(
    density: Array, basis: Fourier, phases: Array, curvature: Array, pull: Array, ridge: Array
) -> Array:
    """Accelerated projected gradients on the sum of the patches' quadratics."""
    count, inner = len(density), (slice(None), *map(slice, density.shape[1:]))
    rows, cols = basis.frequencies()
    centring = np.exp(1j * (rows[:, None] * (density.shape[1] // 2) + cols * (density.shape[2] // 2))).astype(
        np.complex64
    )
    present = (phases * basis.response(density)).sum(1)
    target = (phases.conj() * (pull + curvature * present)[:, None]).sum(0) * centring.conj()
    # The turns are evenly spaced, so their products depend only on the difference.
    ahead = (phases * (phases[:, 0].conj() * (curvature + ridge))[:, None]).sum(0)
    lags = np.arange(count) - np.arange(count)[:, None]
    gram = np.where(lags[..., None, None] >= 0, ahead[abs(lags)], ahead[abs(lags)].conj())
    pace = 1 / float(abs(gram[count // 2]).sum(0).max())
    padded, best, guess = np.zeros((count, *basis.shape), np.float32), density, density
    for step in range(_FIT_STEPS):
        padded[inner] = guess
        slope = basis.inverse((gram * basis.forward(padded)).sum(1) - target)[inner]
        previous, best = best, np.maximum(guess - pace * slope, 0)
        guess = best + step / (step + 3) * (best - previous)
    return best / best.sum() if best.any() else density


def _cleaned(density: Array) -> Array:
    """Without its haze and specks, and moved to the middle by whole steps."""
    smooth = ndimage.gaussian_filter(density, 0.7, mode="constant")
    labels, count = ndimage.label(smooth > _HAZE * np.sum(smooth**2), np.ones((3, 3, 3)))
    masses = ndimage.sum_labels(density, labels, np.arange(count + 1))
    masses[0] = 0
    density = density * (masses >= 0.05 * masses.max())[labels]
    density = ndimage.shift(density, -kernels.centroid(density / density.sum()).round(), order=0)
    return density / density.sum()


def _zoomed(density: Array, factor: float) -> Array:
    halves = [math.ceil(side // 2 * factor) for side in density.shape]
    places = np.meshgrid(
        *(
            np.arange(-half, half + 1) / factor + side // 2
            for half, side in zip(halves, density.shape, strict=True)
        ),
        indexing="ij",
    )
    zoomed = ndimage.map_coordinates(density, places, order=1, mode="grid-constant")
    return zoomed / zoomed.sum()
