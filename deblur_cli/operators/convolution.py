"""A blur that a transform diagonalises."""

from __future__ import annotations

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
        self.conjugate = self.response.conj()
        self.power = self.response.real**2 + self.response.imag**2

    def adjoint_spectrum(self, y: Array) -> Array:
        self.products += 1
        spectrum = self.basis.forward(y)
        spectrum *= self.conjugate
        return spectrum

    def from_spectrum(self, spectrum: Array) -> Array:
        self.products += 1
        return self.basis.inverse(spectrum * self.response)

    def _forward(self, x: Array) -> Array:
        return self.basis.filter(x, self.response)

    def _adjoint(self, y: Array) -> Array:
        return self.basis.filter(y, self.conjugate)
