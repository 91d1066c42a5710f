"""The kernel that best turns a sharp picture into the blurred one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from deblur_cli.base.types import Array, Shape
from deblur_cli.operators.bases import Basis, Fourier
from deblur_cli.psf import kernels

_STEPS, _SMOOTHNESS = 40, 2
# A path fills up to about this many pixels for each pixel of its spread.
_PATH_AREA = 16
# A piece of the kernel with less than this share of the largest piece's mass is noise.
_LEAST_PIECE = 0.05


class Match:
    """‖∇(k ∗ sharp − blurred)‖² as a function of a kernel of this odd shape.

    `residual` is what the present kernel leaves unexplained, and 0 where the data say nothing.
    """

    def __init__(self, basis: Basis, sharp: Array, residual: Array, shape: Shape) -> None:
        spectrum = basis.forward(sharp)
        probe = spectrum.conj() * basis.laplacian
        auto, cross = (basis.inverse(probe * other) for other in (spectrum, basis.forward(residual)))
        self.auto = _around_origin(auto, [side - 1 for side in shape])
        self.cross = _around_origin(cross, [side // 2 for side in shape])
        self.basis = Fourier(tuple(next_fast_len(2 * side, real=True) for side in shape), np.float32)
        self._inner, self._padded = tuple(map(slice, shape)), np.zeros(self.basis.shape, np.float32)

    def fitted(self, kernel: Array, ridge: float) -> Array:
        """The least of it plus ridge·(‖k‖² + 2‖∇k‖²) over k ≥ 0, from the present kernel."""
        curvature = self.basis.response(self.auto).real
        pull = self._filtered(kernel, curvature) + self.cross
        curvature = curvature + self._penalty(ridge)
        pace, best, ahead = 1 / max(float(curvature.max()), 1e-30), kernel, kernel
        for count in range(_STEPS):
            previous, best = best, np.maximum(ahead - pace * (self._filtered(ahead, curvature) - pull), 0)
            ahead = best + count / (count + 3) * (best - previous)
        return best / best.sum() if best.any() else kernel

    def free_step(self, kernel: Array, ridge: float) -> tuple[Array, Array]:
        """The step that heeds no bounds, and the part of the kernel that the picture says nothing about."""
        # The taper keeps the curvature positive.
        taper = np.outer(*(np.bartlett(side) for side in self.auto.shape)).astype(np.float32)
        inverse = 1 / (self.basis.response(self.auto * taper).real.clip(0) + self._penalty(ridge))
        return self._filtered(self.cross, inverse), self._filtered(kernel, self._penalty(ridge) * inverse)

    def _penalty(self, ridge: float) -> Array:
        return ridge * (1 + _SMOOTHNESS * self.basis.laplacian)

    def _filtered(self, values: Array, gain: Array) -> Array:
        self._padded[self._inner] = values
        return self.basis.filter(self._padded, gain)[self._inner]


def cleaned(kernel: Array, haze: float) -> Array:
    """Without the faint haze and the stray specks that noise leaves."""
    smooth = ndimage.gaussian_filter(kernel, 0.8, mode="constant")
    # The typical brightness of the path, not its peak: a pause must not hide the faint stretches.
    labels, count = ndimage.label(smooth > haze * np.sum(smooth**2), np.ones((3, 3)))
    masses = ndimage.sum_labels(kernel, labels, np.arange(count + 1))
    masses[0] = 0
    kernel = kernel * (masses >= _LEAST_PIECE * masses.max())[labels]
    return kernels.trimmed(kernel / kernel.sum(), 2)


def haziness(kernel: Array) -> float:
    """0 for a path, and the log of the excess for a kernel that fills far more pixels than a path would."""
    shares = kernel[kernel > 0]
    filled = float(np.exp(-shares @ np.log(shares)))
    return max(float(np.log(filled / (_PATH_AREA * (kernels.spread(kernel) + 2)))), 0)


def _around_origin(image: Array, reach: Sequence[int]) -> Array:
    return image[np.ix_(*(np.arange(-r, r + 1) % size for r, size in zip(reach, image.shape, strict=True)))]
