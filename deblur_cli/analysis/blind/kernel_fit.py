"""Least-squares fit of a PSF to a sharp and a blurred picture, on their gradients (Cho and Lee, 2009)."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from deblur_cli.base.types import Array, Shape, trailing
from deblur_cli.operators.bases import Basis, Fourier
from deblur_cli.psf import kernels

_FISTA_STEPS = 40
# The weight of the PSF's own gradients in its penalty.
_SMOOTHNESS = 2
# A camera's path fills up to about this many pixels for each pixel of its σ.
_PATH_AREA = 16
# A connected piece with less than this share of the largest piece's mass is noise.
_LEAST_PIECE = 0.05


class KernelFit:
    """The error ‖∇(k ∗ sharp − blurred)‖² as a function of a PSF k of this odd shape.

    `residual` is what the present PSF leaves, and is 0 where the data say nothing.
    """

    def __init__(self, basis: Basis, sharp: Array, residual: Array, shape: Shape) -> None:
        spectrum = basis.forward(sharp)
        probe = spectrum.conj() * basis.laplacian
        auto, cross = basis.inverse(probe * spectrum), basis.inverse(probe * basis.forward(residual))
        self.autocorrelation = central_lags(auto, [side - 1 for side in shape])
        self.cross_correlation = central_lags(cross, [side // 2 for side in shape])
        self.basis = Fourier(tuple(next_fast_len(2 * side, real=True) for side in shape), np.float32)
        self._inner = tuple(map(slice, shape))
        self._padded = np.zeros(self.basis.shape, np.float32)

    def solve(self, kernel: Array, weight: float) -> Array:
        """Minimise the error plus weight·(‖k‖² + 2‖∇k‖²) over k ≥ 0, from the present PSF."""
        hessian = self.basis.response(self.autocorrelation).real
        target = self._filter(kernel, hessian) + self.cross_correlation
        hessian = hessian + kernel_penalty(self.basis, weight)
        return fit_density(lambda guess: self._filter(guess, hessian) - target, kernel, hessian.max())

    def newton_step(self, kernel: Array, weight: float) -> tuple[Array, Array]:
        """Return the step that heeds no bounds, and the part of the PSF that the picture leaves open."""
        # The taper keeps the Hessian positive.
        taper = np.outer(*(np.bartlett(side) for side in self.autocorrelation.shape)).astype(np.float32)
        penalty = kernel_penalty(self.basis, weight)
        inverse = 1 / (self.basis.response(self.autocorrelation * taper).real.clip(0) + penalty)
        return self._filter(self.cross_correlation, inverse), self._filter(kernel, penalty * inverse)

    def _filter(self, values: Array, gain: Array) -> Array:
        self._padded[self._inner] = values
        return self.basis.filter(self._padded, gain)[self._inner]


def kernel_penalty(basis: Basis, weight: Array | float) -> Array:
    """Give the spectrum of the penalty weight·(‖k‖² + 2‖∇k‖²)."""
    return weight * (1 + _SMOOTHNESS * basis.laplacian)


def fit_density(
    gradient: Callable[[Array], Array], start: Array, lipschitz_constant: float, steps: int = _FISTA_STEPS
) -> Array:
    """Minimise a quadratic over non-negative arrays by FISTA, and scale the minimiser to sum 1."""
    step_size = 1 / max(float(lipschitz_constant), 1e-30)
    best = extrapolated = start
    for count in range(steps):
        previous = best
        best = np.maximum(extrapolated - step_size * gradient(extrapolated), 0)
        extrapolated = best + count / (count + 3) * (best - previous)
    return best / best.sum() if best.any() else start


def remove_noise_floor(kernel: Array, level: float) -> Array:
    """Zero a PSF where it is fainter than this share of its typical brightness, and drop stray specks."""
    smooth = ndimage.gaussian_filter(kernel, 0.8, mode="constant")
    # The typical brightness, not the peak: a pause of the camera must not hide the faint stretches.
    labels, count = ndimage.label(smooth > level * np.sum(smooth**2), np.ones((3,) * kernel.ndim))
    masses = ndimage.sum_labels(kernel, labels, np.arange(count + 1))
    masses[0] = 0
    kernel = kernel * (masses >= _LEAST_PIECE * masses.max())[labels]
    return kernels.trim(kernel / kernel.sum(), kernel.ndim)


def diffuseness(kernel: Array) -> float:
    """Give the log of how many times more pixels a PSF fills than a path would, or 0 if it fills fewer.

    A failed search leaves a diffuse PSF.
    """
    shares = kernel[kernel > 0]
    area = float(np.exp(-shares @ np.log(shares)))
    return max(float(np.log(area / (_PATH_AREA * (kernels.major_sigma(kernel) + 2)))), 0)


def central_lags(correlation: Array, reach: Sequence[int]) -> Array:
    """Cut the lags of up to `reach` pixels out of circular correlations, with lag 0 in the middle."""
    sides = zip(reach, correlation.shape[-2:], strict=True)
    return correlation[trailing(np.ix_(*(np.arange(-most, most + 1) % side for most, side in sides)))]
