"""Find, cut out and centre stars or beads. Every PSF that is measured from point sources starts here."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array, trailing
from deblur_cli.psf.kernels import centroid

# A normal distribution's standard deviation over its median absolute deviation.
_SIGMA_PER_MAD = 1.48
# Stars are hardly wider than a pixel, so lower orders of spline would widen them.
SPLINE_ORDER = 5


@dataclass(frozen=True)
class Sources:
    """The local maxima of a picture, brightest first."""

    places: Array
    """Their rows and columns, as (sources, 2)."""
    heights: Array
    margins: Array
    """Their distances from the picture's border, in pixels."""

    def clearances(self, share: float) -> Array:
        """Return each one's distance in pixels from the nearest other with over this share of its height."""
        from scipy.spatial.distance import cdist

        distances = cdist(self.places, self.places)
        counts = (distances > 0) & (self.heights > share * self.heights[:, None])
        return distances.min(1, where=counts, initial=np.inf)


def find_sources(smoothed: Array, threshold: float, separation: int, most: int) -> Sources:
    """Find the peaks above a threshold in a smoothed 2-D picture, at least `separation` pixels apart."""
    from skimage.feature import peak_local_max

    places = peak_local_max(smoothed, separation, threshold, exclude_border=False, num_peaks=most)
    return Sources(places, smoothed[*places.T], np.minimum(places, smoothed.shape - places - 1).min(1))


def robust_sigma(deviations: Array) -> float:
    """Return the standard deviation of noise around zero, from its median size. Sources barely change it."""
    return _SIGMA_PER_MAD * float(np.median(abs(deviations)))


def cut_out(image: Array, place: Array, half: Sequence[int]) -> tuple[Array, Array]:
    """Return the box around a place in the last axes, and where it is inside. Beyond, the edge repeats."""
    lines = np.ix_(*(np.arange(at - reach, at + reach + 1) for at, reach in zip(place, half, strict=True)))
    held = [line.clip(0, size - 1) for line, size in zip(lines, image.shape[-len(half) :], strict=True)]
    return image[trailing(held)].astype(float), np.asarray(sum(map(np.not_equal, lines, held)) == 0)


def centre(cutout: Array, core: Array, level: float) -> Array:
    """Move a cutout so that the centroid of its `core`, above this share of the peak, lies on the middle."""
    weights = np.maximum(core - level * core.max(), 0)
    return ndimage.shift(cutout, -centroid(weights), order=SPLINE_ORDER, mode="nearest")


def offsets(half: int) -> Array:
    """Return each pixel's row and column from the middle of a square that reaches `half` pixels each way."""
    return np.indices((2 * half + 1,) * 2) - half


def radii(half: int) -> Array:
    """Return each pixel's distance from the middle of such a square."""
    return np.hypot(*offsets(half))
