"""The kernel that best turns a sharp picture into the blurred one."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Basis, Fourier
from deblur_cli.psf import kernels

_STEPS, _SMOOTHNESS = 40, 2
# A path fills up to about this many pixels for each pixel of its spread.
_PATH_AREA = 16
# A piece of the kernel with less than this share of the largest piece's mass is noise.
_LEAST_PIECE = 0.05


def fitted(basis: Basis, sharp: Array, residual: Array, kernel: Array, ridge: float) -> Array:
    """min ‖∇(k ∗ sharp − blurred)‖² + ridge·(‖k‖² + 2‖∇k‖²) over k ≥ 0.

    `residual` is what `kernel` leaves unexplained, and 0 where the data say nothing.
    """
    spectrum = basis.forward(sharp)
    probe = spectrum.conj() * basis.laplacian
    auto, cross = (basis.inverse(probe * other) for other in (spectrum, basis.forward(residual)))
    small = Fourier(tuple(next_fast_len(2 * side, real=True) for side in kernel.shape), np.float32)
    inner, padded = tuple(map(slice, kernel.shape)), np.zeros(small.shape, np.float32)

    def applied(values: Array, gain: Array) -> Array:
        padded[inner] = values
        return small.filter(padded, gain)[inner]

    curvature = small.response(_around_origin(auto, [side - 1 for side in kernel.shape])).real
    pull = applied(kernel, curvature) + _around_origin(cross, [side // 2 for side in kernel.shape])
    curvature = curvature + ridge * (1 + _SMOOTHNESS * small.laplacian)
    pace, best, ahead = 1 / max(float(curvature.max()), 1e-30), kernel, kernel
    for count in range(_STEPS):
        previous, best = best, np.maximum(ahead - pace * (applied(ahead, curvature) - pull), 0)
        ahead = best + count / (count + 3) * (best - previous)
    return best / best.sum() if best.any() else kernel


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
