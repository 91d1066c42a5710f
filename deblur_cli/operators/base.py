"""The interface through which solvers see a blur."""

from __future__ import annotations

from abc import ABC, abstractmethod

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Basis


class Operator(ABC):
    """A linear map from a scene to the data that are expected on the same grid.

    `power` is the spectrum of AᵀA in `basis`: the truth if `exact`, and else a preconditioner.
    """

    basis: Basis
    power: Array
    exact = False
    is_approximate = False
    """The true scene leaves a residual above the noise, as along the outlines of blur segments."""
    shares: Array | None = None
    """How far any blur touches each pixel, from 0 to 1; or None if all are blurred."""
    products = 0
    """How often the operator or its adjoint has been applied."""

    @property
    def area(self) -> float:
        """The PSF's noise-equivalent area, 1 / Σh², in pixels. Its root is about 1.5 times a star's FWHM."""
        return 1 / float(self.power.mean())

    @property
    def is_achromatic(self) -> bool:
        """Whether all channels have the same blur."""
        return self.power.size == self.basis.laplacian.size

    def forward(self, x: Array) -> Array:
        """Return Ax, the blurred scene."""
        self.products += 1
        return self._forward(x)

    def adjoint(self, y: Array) -> Array:
        """Return Aᵀy."""
        self.products += 1
        return self._adjoint(y)

    def adjoint_spectrum(self, y: Array) -> Array:
        """Return Aᵀy in the basis."""
        return self.basis.forward(self.adjoint(y))

    def from_spectrum(self, spectrum: Array, overwrite: bool = False) -> Array:
        """Return Ax for a scene given in the basis. With `overwrite`, the argument is scratch space."""
        return self.forward(self.basis.inverse(spectrum if overwrite else spectrum.copy()))

    @abstractmethod
    def _forward(self, x: Array) -> Array: ...

    @abstractmethod
    def _adjoint(self, y: Array) -> Array: ...
