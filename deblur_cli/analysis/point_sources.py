"""Find, cut out and centre stars or beads. Every PSF that is measured from point sources starts here."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.base.types import Array, trailing
from deblur_cli.psf.kernels import centroid


def robust_sigma(deviations: Array) -> float:
    """Return the standard deviation of noise around zero, from its median size. Sources barely change it."""
    return 1.48 * float(np.median(abs(deviations)))


def find_peaks(image: Array, threshold: float, separation: int, most: float = np.inf) -> Array:
    """Return the (row, column) of local maxima above a threshold, brightest first."""
    from skimage.feature import peak_local_max

    return np.asarray(peak_local_max(image, separation, threshold, exclude_border=False, num_peaks=most))


def cut_out(image: Array, place: Sequence[int] | Array, half: Sequence[int]) -> tuple[Array, Array]:
    """Return the box around a place in the last axes, and where it is inside. Beyond, the edge repeats."""
    lines = np.ix_(*(np.arange(at - reach, at + reach + 1) for at, reach in zip(place, half, strict=True)))
    held = [line.clip(0, size - 1) for line, size in zip(lines, image.shape[-len(half) :], strict=True)]
    return image[trailing(held)].astype(float), np.equal(sum(map(np.not_equal, lines, held)), 0)


def centre(cutout: Array, core: Array, level: float) -> Array:
    """Move a cutout so that the centroid of its `core`, above this share of the peak, lies on the middle."""
    from scipy import ndimage

    weights = np.maximum(core - level * core.max(), 0)
    return np.asarray(ndimage.shift(cutout, -centroid(weights), order=5, mode="nearest"))


def radii(half: int) -> Array:
    """Return each pixel's distance from the middle of a square that reaches `half` pixels each way."""
    return np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])
