"""Spatially varying blur as a sum of product-convolutions.

Ax = Σ mᵢ·(hᵢ ∗ x), or Σ hᵢ ∗ (mᵢ·x) where the source's place decides the PSF.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis
from deblur_cli.operators.convolution import mean_power
from deblur_cli.psf.blur import Blur


class Varying(Operator):
    """A grid of PSFs, reduced to their mean and a few principal components.

    `places` holds the position of each row and column, from 0 to 1 across the whole frame.
    """

    def __init__(self, blur: Blur, basis: Basis, places: tuple[Array, Array]) -> None:
        self.basis, self.power = basis, mean_power(basis, blur.kernels)
        rows, cols, *shape = blur.kernels.shape
        cells = blur.kernels.reshape(rows * cols, -1)
        down, across = (
            interpolation(place, count, blur.layout)
            for place, count in zip(places, (rows, cols), strict=True)
        )
        self.scatters = blur.layout == "sources"
        # Kernels measured from stars are many and inexact, so a tile keeps fewer terms, for its own cells.
        shares, least = np.full(len(cells), 1 / len(cells)), 1e-3
        if self.scatters:
            shares, least = np.outer(down.mean(0), across.mean(0)).ravel(), 8e-3
        mean, used = shares @ cells, shares > 0
        _, sizes, parts = np.linalg.svd((cells - mean)[used] * shares[used, None] ** 0.5, full_matrices=False)
        self.mean = basis.response(mean.reshape(shape))
        self.terms = [
            (
                (down @ ((cells - mean) @ part).reshape(rows, cols) @ across.T).astype(basis.dtype),
                basis.response(part.reshape(shape)),
            )
            for part in parts[sizes > least * np.sqrt(shares @ np.sum(cells**2, 1))]
        ]

    def _forward(self, x: Array) -> Array:
        return (self._weigh_then_convolve if self.scatters else self._convolve_then_weigh)(x, np.asarray)

    def _adjoint(self, y: Array) -> Array:
        return (self._convolve_then_weigh if self.scatters else self._weigh_then_convolve)(y, np.conj)

    def _convolve_then_weigh(self, x: Array, turned: Callable[[Array], Array]) -> Array:
        spectrum = self.basis.forward(x)
        blurred = self.basis.inverse(spectrum * turned(self.mean))
        for weight, response in self.terms:
            blurred += weight * self.basis.inverse(spectrum * turned(response))
        return blurred

    def _weigh_then_convolve(self, x: Array, turned: Callable[[Array], Array]) -> Array:
        spectrum = self.basis.forward(x) * turned(self.mean)
        for weight, response in self.terms:
            spectrum += self.basis.forward(weight * x) * turned(response)
        return self.basis.inverse(spectrum)


def interpolation(places: Array, count: int, layout: str = "centres") -> Array:
    """Return the matrix that interpolates values at `count` nodes to `places` in 0..1."""
    if layout == "regions":
        return np.eye(count)[np.clip(places * count, 0, count - 1).astype(int)]
    position = places * (count - 1) if layout != "centres" else places * count - 0.5
    return np.maximum(1 - abs(position.clip(0, count - 1)[:, None] - np.arange(count)), 0)
