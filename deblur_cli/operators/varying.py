"""A blur that varies over the frame: Ax = Σ mᵢ·(hᵢ ∗ x), with weights mᵢ that sum to 1."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis
from deblur_cli.operators.padded import mean_power
from deblur_cli.psf.blur import Blur


class Varying(Operator):
    """The grid of kernels is first reduced to its mean and a few principal components.

    `places` holds the position of each row and column, from 0 to 1 across the whole frame.
    """

    def __init__(self, blur: Blur, basis: Basis, places: tuple[Array, Array]) -> None:
        self.basis, self.power = basis, mean_power(basis, blur.kernels)
        rows, cols, *shape = blur.kernels.shape
        cells = blur.kernels.reshape(rows * cols, -1)
        mean = cells.mean(0)
        loads, sizes, parts = np.linalg.svd(cells - mean, full_matrices=False)
        down, across = (
            interpolation(place, count, blur.layout)
            for place, count in zip(places, (rows, cols), strict=True)
        )
        self.mean = basis.response(mean.reshape(shape))
        self.terms = [
            (
                (down @ loads[:, term].reshape(rows, cols) @ across.T).astype(basis.dtype),
                basis.response(sizes[term] * parts[term].reshape(shape)),
            )
            for term in np.flatnonzero(sizes > 1e-3 * np.linalg.norm(cells))
        ]

    def _forward(self, x: Array) -> Array:
        spectrum = self.basis.forward(x)
        blurred = self.basis.inverse(spectrum * self.mean)
        for weight, response in self.terms:
            blurred += weight * self.basis.inverse(spectrum * response)
        return blurred

    def _adjoint(self, y: Array) -> Array:
        spectrum = self.basis.forward(y) * self.mean.conj()
        for weight, response in self.terms:
            spectrum += self.basis.forward(weight * y) * response.conj()
        return self.basis.inverse(spectrum)


def interpolation(places: Array, count: int, layout: str = "centres") -> Array:
    """The matrix that takes values at `count` nodes to `places` in 0..1."""
    if layout == "regions":
        return np.eye(count)[np.clip(places * count, 0, count - 1).astype(int)]
    position = places * (count - 1) if layout == "corners" else places * count - 0.5
    return np.maximum(1 - abs(position.clip(0, count - 1)[:, None] - np.arange(count)), 0)
