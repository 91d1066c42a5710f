"""The two transforms that diagonalise a blur: Fourier (periodic) and cosine (reflective).

Both act on the last axes of an array, so channels and frames ride along in front.
"""

from __future__ import annotations

import math
from abc import ABC, abstractmethod
from collections import Counter
from collections.abc import Sequence
from functools import cached_property, reduce
from typing import Any, ClassVar

import numpy as np
from scipy import fft

from deblur_cli.base.types import Array, Shape


class Basis(ABC):
    """A fast transform on a grid of one shape. It counts its uses in `tally`."""

    periodic: ClassVar[bool]

    def __init__(self, shape: Shape, dtype: Any = np.float64, tally: Counter[str] | None = None) -> None:
        self.shape = tuple(shape)
        self.dtype = np.dtype(dtype)
        self.axes = tuple(range(-len(shape), 0))
        self.tally: Counter[str] = Counter() if tally is None else tally
        self._matrices: dict[tuple[int, int], Array] = {}

    @abstractmethod
    def forward(self, x: Array) -> Array:
        """Return the spectrum of x."""

    @abstractmethod
    def inverse(self, spectrum: Array) -> Array:
        """Return the pixels of a spectrum, which is used as scratch space."""

    @abstractmethod
    def frequencies(self) -> list[Array]:
        """Return the frequencies along each axis, in radians per pixel."""

    def filter(self, x: Array, gain: Array) -> Array:
        """Multiply the spectrum of x by a gain, and return the pixels."""
        spectrum = self.forward(x)
        spectrum *= gain
        return self.inverse(spectrum)

    @cached_property
    def laplacian(self) -> Array:
        """The eigenvalues of BᵀB, where B takes forward differences along every axis."""
        parts = [(2 - 2 * np.cos(omega)).astype(self.dtype) for omega in self.frequencies()]
        return sum(np.meshgrid(*parts, indexing="ij", sparse=True), np.zeros((), self.dtype))

    def gaussian(self, sigma: float | Sequence[float]) -> Array:
        """Return the frequency response of a discrete Gaussian, with σ in pixels for all axes or for each."""
        sigmas = np.broadcast_to(sigma, len(self.shape))
        gains = (
            np.exp(s**2 * (np.cos(omega) - 1)) for s, omega in zip(sigmas, self.frequencies(), strict=True)
        )
        return reduce(np.multiply.outer, (gain.astype(self.dtype) for gain in gains))

    def response(self, kernel: Array) -> Array:
        """Return the kernel's Fourier transform at this basis's frequencies, centred on size // 2.

        Small matrix products cost less than an image-sized FFT, and wrap a kernel that is
        larger than the image correctly.
        """
        spectrum = kernel.astype(np.result_type(self.dtype, np.complex64))
        for axis in reversed(self.axes):
            waves = self._waves(axis, kernel.shape[axis])
            if axis == -1:
                spectrum = spectrum @ waves.T
            else:
                spectrum = np.moveaxis(waves @ np.moveaxis(spectrum, axis, -2), -2, axis)
        return np.ascontiguousarray(spectrum)

    def _waves(self, axis: int, size: int) -> Array:
        """Return the transform along one axis as a matrix, for a kernel of this size."""
        if (axis, size) not in self._matrices:
            phases = np.outer(self.frequencies()[axis], np.arange(size) - size // 2)
            self._matrices[axis, size] = np.exp(-1j * phases).astype(np.result_type(self.dtype, np.complex64))
        return self._matrices[axis, size]

    def _count(self, x: Array) -> None:
        self.tally["transforms"] += math.prod(x.shape[: -len(self.shape)])


class Fourier(Basis):
    """The real FFT, which diagonalises a blur with periodic borders."""

    periodic = True

    def forward(self, x: Array) -> Array:
        """Return the half spectrum of x. A picture that is smaller than the grid is padded with zeros."""
        self._count(x)
        if len(self.shape) < 3:
            return fft.rfftn(x, self.shape, self.axes)
        # A slice fits in the cache, where a whole volume does not.
        spectrum = np.empty((*x.shape[:-1], x.shape[-1] // 2 + 1), np.result_type(x, np.complex64))
        for index in np.ndindex(x.shape[:-2]):
            spectrum[index] = fft.rfft2(x[index])
        return fft.fft(spectrum, axis=-3, overwrite_x=True)

    def inverse(self, spectrum: Array) -> Array:
        """Return the pixels of a half spectrum, which is used as scratch space."""
        self._count(spectrum)
        # irfftn would copy its input first; the leading axes can be done in place.
        for axis in self.axes[:-1]:
            spectrum = fft.ifft(spectrum, axis=axis, overwrite_x=True)
        return fft.irfft(spectrum, self.shape[-1])

    def frequencies(self) -> list[Array]:
        """Return the frequencies along each axis. Those of the last are not negative."""
        *first, last = self.shape
        return [2 * np.pi * f for f in (*map(fft.fftfreq, first), fft.rfftfreq(last))]


class Cosine(Basis):
    """The orthonormal DCT-II, which diagonalises a symmetric blur with reflective borders."""

    periodic = False

    def forward(self, x: Array) -> Array:
        """Return the cosine coefficients of x."""
        self._count(x)
        return fft.dctn(x, axes=self.axes, norm="ortho")

    def inverse(self, spectrum: Array) -> Array:
        """Return the pixels of cosine coefficients, which are used as scratch space."""
        self._count(spectrum)
        return fft.idctn(spectrum, axes=self.axes, norm="ortho", overwrite_x=True)

    def frequencies(self) -> list[Array]:
        """Return the frequencies along each axis, from 0 towards π."""
        return [np.pi * np.arange(size) / size for size in self.shape]
