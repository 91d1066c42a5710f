"""Blind deconvolution by alternating minimisation, from coarse to fine (Xu, Zheng and Jia, 2013).

A latent picture of a few strong edges is restored under an ℓ0 penalty on its gradient, and a non-parametric
PSF is fitted to those edges. Level n of the pyramid is the patch reduced by √2ⁿ.
"""

from __future__ import annotations

import math

import numpy as np
from PIL import Image

from deblur_cli.analysis.blind.kernel_fit import KernelFit, remove_noise_floor
from deblur_cli.analysis.blind.patches import GreyPatch
from deblur_cli.analysis.blind.streaks import paint_over_lamps
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.methods.parts.gaps import fill_gaps
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.gradient import gradient, gradient_adjoint
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import kernels

LEVEL_RATIO = 2**0.5
# The weights below are for a linear intensity that is scaled to this standard deviation.
_CONTRAST = 0.22
# A PSF this many pixels wide can be found from a dot.
_SEED_SIZE = 4.5
# The weight of the ℓ0 penalty at level 0, its rise with each level, and its least value in noise variances.
_EDGE_WEIGHT = 1.2e-3
_EDGE_WEIGHT_RISE = 1.5
_EDGE_WEIGHT_BY_NOISE = 3
# The weight of the PSF's penalty, for each pixel: a constant, and a share of the noise variance.
_KERNEL_WEIGHT = 3e-5
_KERNEL_WEIGHT_BY_NOISE = 0.7
# A latent picture that kept all of a fine texture would explain the data with no blur at all.
_MOST_EDGES = 0.1
# The PSF's noise floor, in noise levels, and its limits: a clean picture shows fainter stretches.
_FLOOR_BY_NOISE = 6
_FLOOR_LIMITS = (0.05, 0.11)
# The half-quadratic coupling rises by the first factor until it reaches the second.
_COUPLING_RISE = 2.5
_LAST_COUPLING = 30
# Coarse levels are cheap, and decide which minimum is found.
_COARSE_ROUNDS = 5
_FINE_ROUNDS = 3
_FINE_PIXELS = 50_000


class Multiscale:
    """One patch in linear intensity, with its lamps painted over, and the weights that suit its noise."""

    def __init__(self, patch: GreyPatch, curve: Curve) -> None:
        self.patch = patch
        self.curve = curve
        painted = paint_over_lamps(patch)
        self.linear = curve.to_linear(painted.encoded)
        self.lamps = painted.saturated
        self.gain = _CONTRAST / max(float(self.linear.std()), 1e-9)
        self.encoded_gain = _CONTRAST / max(float(painted.encoded.std()), 1e-9)
        self.noise = patch.noise * self.encoded_gain

    def estimate(self, size: float, last: int, selectivity: float = 1) -> Array:
        """Find a PSF that is at most `size` pixels wide, and return it in the pixels of level `last`.

        `selectivity` multiplies the ℓ0 weight, so that only stronger edges count.
        """
        seed = np.pad(np.ones((1, 1)), 1) + 0.15
        return self.descend(seed, max(coarsest_level(size), last), last, size, selectivity)

    def descend(
        self, kernel: Array, first: int, last: int, size: float = math.inf, selectivity: float = 1
    ) -> Array:
        """Refine a PSF that is given in the pixels of level `first`, down to level `last`."""
        for level in range(first, last - 1, -1):
            kernel = kernels.zoom(kernel, LEVEL_RATIO if level < first else 1)
            side = int(min(max(kernel.shape) + 4, size / LEVEL_RATIO**level + 3)) // 2 * 2 + 1
            kernel = self._alternate(kernels.crop_or_pad(kernel, (side, side)), level, selectivity)
        return kernel

    def level(self, level: int) -> tuple[Array, Array]:
        """Give the scaled linear intensity at this level, and the mask of its lamps."""
        size = [max(8, round(side / LEVEL_RATIO**level)) for side in self.linear.shape[::-1]]
        linear, lamps = (
            np.asarray(Image.fromarray(each.astype(np.float32)).resize(size, Image.Resampling.BILINEAR))
            for each in (self.linear, self.lamps)
        )
        return linear * self.gain, lamps > 0.5

    def kernel_weight(self, level: int = 0) -> float:
        """Give the weight of the PSF's penalty, for each pixel of this level."""
        return _KERNEL_WEIGHT + _KERNEL_WEIGHT_BY_NOISE * (self.noise / LEVEL_RATIO**level) ** 2

    def edge_weights(self, level: int) -> list[float]:
        """List the ℓ0 weight for each round at this level. It falls towards the next level's."""
        rounds = _FINE_ROUNDS if self.linear.size / 2**level > _FINE_PIXELS else _COARSE_ROUNDS
        least = _EDGE_WEIGHT_BY_NOISE * (self.noise / LEVEL_RATIO**level) ** 2
        exponents = level + np.arange(rounds)[::-1] / rounds
        return np.maximum(_EDGE_WEIGHT * _EDGE_WEIGHT_RISE**exponents, least).tolist()

    def _alternate(self, kernel: Array, level: int, selectivity: float) -> Array:
        linear, lamps = self.level(level)
        layout = Layout.of(linear.shape, kernel.shape, "unknown")
        basis = Fourier(layout.grid, np.float32)
        data = layout.extend(linear)
        gaps = layout.embed(lamps, True)
        kernel_weight = np.count_nonzero(~gaps) * self.kernel_weight(level)
        floor = float(np.clip(_FLOOR_BY_NOISE * self.noise, *_FLOOR_LIMITS))
        for edge_weight in self.edge_weights(level):
            response = basis.response(kernel)
            data = fill_gaps(data, gaps, basis, abs(response) ** 2, 0.02 * basis.laplacian, 2, rough=True)
            latent = deconvolve_l0(basis, data, response, selectivity * edge_weight, level)
            residual = np.where(gaps, 0, data - basis.filter(latent, response))
            fit = KernelFit(basis, latent, residual, kernel.shape).solve(kernel, kernel_weight)
            kernel = kernels.crop_or_pad(remove_noise_floor(fit, floor), kernel.shape)
        return kernels.trim(kernel, 2)


def coarsest_level(size: float) -> int:
    """Find the level at which a PSF of this many pixels is narrow enough to be found from a dot."""
    return max(math.ceil(math.log(size / _SEED_SIZE, LEVEL_RATIO)), 0)


def deconvolve_l0(basis: Fourier, data: Array, response: Array, weight: float, level: int) -> Array:
    """Minimise ‖k ∗ x − data‖² + weight·‖∇x‖₀ by half-quadratic splitting. `response` is k's spectrum."""
    numerator = basis.forward(data) * response.conj()
    power = abs(response) ** 2
    latent = data
    coupling = 2 * weight
    while coupling < _LAST_COUPLING:
        edges = gradient(latent, basis)
        steepness = np.einsum("i...,i...->...", edges, edges)
        least = np.quantile(steepness[..., ::5, ::5], 1 - _MOST_EDGES) if level else 0
        edges *= steepness > max(weight / coupling, least)
        spectrum = numerator + coupling * basis.forward(gradient_adjoint(edges, basis))
        latent = basis.inverse(spectrum * (1 / (power + coupling * basis.laplacian)))
        coupling *= _COUPLING_RISE
    return latent
