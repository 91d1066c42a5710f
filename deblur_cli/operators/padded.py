"""Reflective and zero borders for any blur: pad, blur on the larger grid, crop."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array, Shape, trailing
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis


class Padded(Operator):
    def __init__(self, inner: Operator, basis: Basis, before: Shape, mirror: bool, kernels: Array) -> None:
        self.inner, self.mirror = inner, mirror
        self.basis, shape = basis, basis.shape
        self.power = mean_power(self.basis, kernels)
        self.pads = [
            (b, grid - size - b) for b, size, grid in zip(before, shape, inner.basis.shape, strict=True)
        ]
        self.frame = trailing(slice(b, b + size) for b, size in zip(before, shape, strict=True))

    def _forward(self, x: Array) -> Array:
        return self.inner.forward(self._pad(x, self.mirror))[self.frame].copy()

    def _adjoint(self, y: Array) -> Array:
        spread = self.inner.adjoint(self._pad(y, False))
        if self.mirror:
            # The adjoint of mirroring adds each copy back onto the pixel that it came from.
            for axis, size, pad in zip(self.basis.axes, self.basis.shape, self.pads, strict=True):
                lines = np.moveaxis(spread, axis, 0)
                for place, origin in enumerate(np.pad(np.arange(size), pad, "symmetric") + pad[0]):
                    if place != origin:
                        lines[origin] += lines[place]
        return spread[self.frame].copy()

    def _pad(self, x: Array, mirror: bool) -> Array:
        pads = [(0, 0)] * (x.ndim - len(self.pads)) + self.pads
        return np.pad(x, pads, "symmetric") if mirror else np.pad(x, pads)


def mean_power(basis: Basis, kernels: Array) -> Array:
    """|H|² averaged over the cells of a grid, and in the cosine basis over mirror images too."""
    cells = kernels.reshape(-1, *kernels.shape[2:])
    cells = cells[:: max(1, len(cells) // 8)]
    if not basis.periodic:
        cells = np.concatenate([cells, np.flip(cells, -1)])
    return sum(abs(basis.response(cell)) ** 2 for cell in cells) / len(cells)  # type: ignore[return-value]
