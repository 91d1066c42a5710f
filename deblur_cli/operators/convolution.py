"""A blur that a transform diagonalises."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis


class Convolution(Operator):
    """Periodic in the Fourier basis. Reflective in the cosine basis, for symmetric kernels only."""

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
