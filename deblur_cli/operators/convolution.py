"""A blur that is the same everywhere, and the operators that add borders or frames to any blur."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from deblur_cli.base.types import Array, Shape, trailing
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis


class Convolution(Operator):
    """Convolution with one PSF: periodic in the Fourier basis, and reflective in the cosine basis.

    The cosine basis takes only symmetric kernels.
    """

    exact = True

    def __init__(self, kernels: Array, basis: Basis) -> None:
        self.kernels, self.basis = kernels, basis
        response = basis.response(kernels)
        self.response = response if basis.periodic else response.real.copy()
        self.power = self.response.real**2 + self.response.imag**2

    @cached_property
    def conjugate(self) -> Array:
        """The frequency response of the adjoint."""
        return self.response.conj()

    def adjoint_spectrum(self, y: Array) -> Array:
        """Return Aᵀy in the basis, with one transform."""
        self.products += 1
        spectrum = self.basis.forward(y)
        if len(self.basis.shape) < 3:
            return np.multiply(spectrum, self.conjugate, out=spectrum)
        # For a volume, two more passes cost less than holding a second response.
        np.conjugate(spectrum, out=spectrum)
        spectrum *= self.response
        return np.conjugate(spectrum, out=spectrum)

    def from_spectrum(self, spectrum: Array, overwrite: bool = False) -> Array:
        """Return Ax for a scene given in the basis, with one transform."""
        self.products += 1
        return self.basis.inverse(np.multiply(spectrum, self.response, out=spectrum if overwrite else None))

    def _forward(self, x: Array) -> Array:
        return self.basis.filter(x, self.response)

    def _adjoint(self, y: Array) -> Array:
        return self.basis.filter(y, self.conjugate)


class Padded(Operator):
    """Any blur with reflective or zero borders: pad the scene, blur it on the larger grid, and crop."""

    def __init__(self, inner: Operator, basis: Basis, before: Shape, mirror: bool, kernels: Array) -> None:
        self.inner, self.mirror = inner, mirror
        self.basis = basis
        self.power = mean_power(basis, kernels)
        after = np.subtract(inner.basis.shape, basis.shape) - before
        self.pads = list(zip(before, after, strict=True))
        self.frame = trailing(map(slice, before, np.add(before, basis.shape)))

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
    """Return |H|² averaged over the cells of a grid, and in the cosine basis over mirror images too."""
    cells = kernels.reshape(-1, *kernels.shape[2:])
    cells = cells[:: max(1, len(cells) // 8)]
    if not basis.periodic:
        cells = np.concatenate([cells, np.flip(cells, -1)])
    return sum(abs(basis.response(cell)) ** 2 for cell in cells) / len(cells)  # type: ignore[return-value]


class Frames(Operator):
    """Several frames of one scene, along a new first axis. Gains scale them all to the same noise."""

    def __init__(self, parts: Sequence[Operator], gains: Sequence[float]) -> None:
        self.parts = list(zip(parts, gains, strict=True))
        self.basis = parts[0].basis
        self.power = sum(gain**2 * part.power for part, gain in self.parts)  # type: ignore[assignment]
        self.exact = all(part.exact for part in parts)

    def _forward(self, x: Array) -> Array:
        return np.stack([gain * part.forward(x) for part, gain in self.parts])

    def _adjoint(self, y: Array) -> Array:
        return np.add.reduce([gain * part.adjoint(y[n]) for n, (part, gain) in enumerate(self.parts)])
