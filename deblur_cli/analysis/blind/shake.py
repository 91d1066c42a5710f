"""Refine a free-form kernel and the picture in turn, in linear light.

The picture is restored as a cartoon of a few strong edges, under an ℓ0 penalty on its gradient
(Xu, Zheng and Jia, 2013), and the kernel is then fitted to those edges. Level n is the view reduced
by √2ⁿ. Weights are for light scaled to the standard deviation `_CONTRAST`.
"""

from __future__ import annotations

import math

import numpy as np
from PIL import Image

from deblur_cli.analysis.blind.kernel_fit import Match, cleaned
from deblur_cli.analysis.blind.streaks import without_lamps
from deblur_cli.analysis.blind.view import View
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.methods.parts.gaps import fill_gaps
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.gradient import gradient, gradient_adjoint
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import kernels

_STEP, _ROUNDS, _CONTRAST = 2**0.5, 5, 0.22
# A kernel this many pixels wide can be found from nothing.
_SEED_SIZE = 4.5
# The price of an edge at level 0, its rise with each level, and its least value in noise variances.
_EDGE_PRICE, _PRICE_RISE, _NOISE_PRICE = 1.2e-3, 1.5, 3
# The kernel's ridge for each pixel: a constant, and a share of the noise variance.
_RIDGE, _NOISE_RIDGE = 3e-5, 0.7
# A cartoon that keeps all of a fine texture explains the picture with no blur at all.
_EDGE_SHARE = 0.1
# What is cleaned off a kernel, as a share of its path's brightness. A clean picture shows fainter stretches.
_HAZE_OVER_NOISE, _HAZES = 6, (0.05, 0.11)
_COUPLING_RISE, _LAST_COUPLING = 2.5, 30


class Shake:
    def __init__(self, view: View, curve: Curve) -> None:
        self.view, self.curve = view, curve
        painted = without_lamps(view)
        self.light, self.lamps = curve.to_linear(painted.stored), painted.clipped
        self.gain = _CONTRAST / max(float(self.light.std()), 1e-9)
        self.stored_gain = _CONTRAST / max(float(painted.stored.std()), 1e-9)
        self.noise = view.noise * self.stored_gain
        self.haze = float(np.clip(_HAZE_OVER_NOISE * self.noise, *_HAZES))

    def from_nothing(self, size: int, last: int, boldness: float) -> Array:
        """A kernel of about `size` pixels a side at most, in the pixels of level `last`.

        `boldness` multiplies the price of an edge.
        """
        first = max(math.ceil(math.log(size / _SEED_SIZE, _STEP)), last)
        return self.descend(np.pad(np.ones((1, 1)), 1) + 0.15, first, last, size, boldness)

    def descend(
        self, kernel: Array, first: int, last: int, size: float = math.inf, boldness: float = 1
    ) -> Array:
        """`kernel` is in the pixels of level `first`."""
        for level in range(first, last - 1, -1):
            kernel = kernels.zoomed(kernel, _STEP if level < first else 1)
            side = int(min(max(kernel.shape) + 4, size / _STEP**level + 3)) // 2 * 2 + 1
            kernel = self._refined(kernels.resized(kernel, (side, side)), level, boldness)
        return kernel

    def enlarge(self, kernel: Array, level: int, size: float = math.inf) -> Array:
        """Bring a kernel that was found at this level to level 0."""
        return self.descend(kernels.zoomed(kernel, _STEP), level - 1, 0, size)

    def ridge(self, scale: float = 1) -> float:
        """On the kernel, for each pixel of the view at this scale."""
        return _RIDGE + _NOISE_RIDGE * (self.noise * scale) ** 2

    def price(self, level: int, left: float) -> float:
        """Of an edge, with this share of the level's rounds left."""
        return max(
            _EDGE_PRICE * _PRICE_RISE ** (level + left), _NOISE_PRICE * (self.noise * _STEP**-level) ** 2
        )

    def _refined(self, kernel: Array, level: int, boldness: float) -> Array:
        scale = _STEP**-level
        light = shrunk(self.light, scale) * self.gain
        layout = Layout.of(light.shape, kernel.shape, "unknown")
        basis = Fourier(layout.grid, np.float32)
        data, gaps = layout.extend(light), layout.embed(shrunk(self.lamps, scale) > 0.5, True)
        ridge = np.count_nonzero(~gaps) * self.ridge(scale)
        for left in reversed(range(_ROUNDS)):
            response = basis.response(kernel)
            data = fill_gaps(data, gaps, basis, abs(response) ** 2, 0.02 * basis.laplacian, 2, rough=True)
            price = boldness * self.price(level, left / _ROUNDS)
            sharp = cartoon(basis, data, response, price, _EDGE_SHARE if level else 1)
            residual = np.where(gaps, 0, data - basis.filter(sharp, response))
            fit = Match(basis, sharp, residual, kernel.shape).fitted(kernel, ridge)
            kernel = kernels.resized(cleaned(fit, self.haze), kernel.shape)
        return kernels.trimmed(kernel, 2)


def shrunk(image: Array, scale: float) -> Array:
    rows, cols = (max(8, round(side * scale)) for side in image.shape)
    return np.asarray(
        Image.fromarray(image.astype(np.float32)).resize((cols, rows), Image.Resampling.BILINEAR)
    )


def cartoon(basis: Fourier, data: Array, response: Array, price: float, most: float) -> Array:
    """min ‖k ∗ x − data‖² + price·‖∇x‖₀ by half-quadratic splitting. `most` caps the share of edges."""
    pull, power = basis.forward(data) * response.conj(), abs(response) ** 2
    x, coupling = data, 2 * price
    while coupling < _LAST_COUPLING:
        edges = gradient(x, basis)
        steepness = np.einsum("i...,i...->...", edges, edges)
        least = np.quantile(steepness[..., ::5, ::5], 1 - most) if most < 1 else 0
        edges *= steepness > max(price / coupling, least)
        spectrum = pull + coupling * basis.forward(gradient_adjoint(edges, basis))
        x = basis.inverse(spectrum * (1 / (power + coupling * basis.laplacian)))
        coupling *= _COUPLING_RISE
    return x
