"""Measure the PSF from isolated, unsaturated stars."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.background import sky_level
from deblur_cli.psf.kernels import centroid, resized, widths

_OVERSAMPLING = 5
# A narrower spot, in pixels, has too few of them to show the shape of its top.
_LEAST_CELL = 5
# The area at 20% of the peak over that at 70% is 4.6 for a Gaussian, 4.1 for an Airy disk, 3.4 for cells.
_FLAT_TOP = 3.8


@dataclass(frozen=True)
class Stars:
    cutouts: Array
    """Each star centred, less its sky, and scaled so that its core sums to 1."""
    fluxes: Array
    fwhm: float
    likeness: float
    """From 0 to 1: how many of the bright peaks look like the typical star."""
    empty: float
    """The share of the picture that is plain sky."""
    light: float
    """The share of the light above the sky that these stars' cores hold."""
    burnt_out: float | None

    @property
    def are_all_there_is(self) -> bool:
        return self.light > 0.65 and self.empty > 0.85 and self.fwhm < 10

    @property
    def fill_the_field(self) -> bool:
        return len(self.fluxes) >= 4 and self.likeness >= 0.5 and self.empty >= 0.5

    @property
    def widths(self) -> tuple[float, ...]:
        """The FWHM of the median star along each axis, in pixels."""
        from scipy.ndimage import zoom

        fine = zoom(np.median(self.cutouts, 0), _OVERSAMPLING, grid_mode=True, mode="nearest")
        return tuple(width / _OVERSAMPLING for width in widths(fine))

    @property
    def are_flat_topped(self) -> bool:
        """Whether the spots are wide, round and less peaked than a Gaussian, as cells and nuclei are."""
        typical = np.median(self.cutouts, 0)
        foot, top = (np.clip(typical / typical.max() - level, 0, 0.2).sum() for level in (0.1, 0.6))
        return self.fwhm > _LEAST_CELL and foot < _FLAT_TOP * top and np.ptp(self.widths) < 0.2 * self.fwhm


def find_stars(windows: Sequence[Array], ceiling: float = np.inf, may_glow: bool = False) -> Stars | None:
    """With `may_glow`, stars that do not stand on a plain sky are sought again on a nebula."""
    stars = _stars(windows, ceiling, False)
    if not may_glow or (stars and stars.fill_the_field):
        return stars
    on_glow = _stars(windows, ceiling, True)
    return on_glow if on_glow and on_glow.fill_the_field and len(on_glow.fluxes) >= 6 else stars


def _glow(window: Array) -> Array:
    from scipy import ndimage

    return np.asarray(ndimage.uniform_filter(ndimage.grey_opening(ndimage.uniform_filter(window, 3), 15), 9))


def _stars(windows: Sequence[Array], ceiling: float, on_glow: bool) -> Stars | None:
    from scipy import ndimage
    from skimage.feature import peak_local_max

    peaks: list[tuple[Array, int, int, float]] = []
    empty, heights, light = [], [], 1e-30
    for window in windows:
        image = window - _glow(window) if on_glow else window
        image = image - sky_level(image[::2, ::2])
        grain = max(1.48 * float(np.median(abs(image[::2, ::2]))), 1e-4 * float(image.max()))
        empty.append(np.mean(abs(image) <= 3 * grain))
        if grain <= 0 or image.max() < 15 * grain:
            continue
        light += float(image[image > 3 * grain].sum())
        smooth = ndimage.gaussian_filter(image, 1)
        found = peak_local_max(smooth, min_distance=3, threshold_abs=8 * grain, num_peaks=120)
        found = found[(window[tuple(found.T)] < 0.97 * ceiling) & (image[tuple(found.T)] > 4 * grain)]
        peaks += [(image, row, col, _width(image, row, col)) for row, col in found]
        heights += list(window[tuple(found.T)])
    if not peaks:
        return None
    # Saturated stars, galaxies and blends are all wider than the PSF.
    widths = np.array([peak[3] for peak in peaks])
    fwhm = float(np.median(widths[widths <= 1.3 * np.quantile(widths, 0.3)]))
    half = int(np.clip(2.5 * fwhm + 1, 4, 40))
    cut = [
        _cutout(image, row, col, half, fwhm)
        for image, row, col, width in peaks
        if 0.7 * fwhm < width < 1.35 * fwhm
    ]
    cutouts = np.array([each for each in cut if each is not None])
    if not len(cutouts) or fwhm > 25:
        return None
    core = _radius(half) <= 1.3 * fwhm + 0.5
    fluxes = cutouts[:, core].sum(1)
    cutouts /= fluxes[:, None, None]
    typical = np.median(cutouts, axis=0)
    alike = np.linalg.norm((cutouts - typical)[:, core], axis=1) < 0.25 * np.linalg.norm(typical[core])
    if not alike.any() or typical[~core].sum() > 1.5:
        return None
    flat_topped = np.array(heights)[(widths > 1.6 * fwhm) & (np.array(heights) > 0.85 * max(heights))]
    burnt_out = 0.85 * float(np.median(flat_topped)) if len(flat_topped) >= 3 else None
    return Stars(
        cutouts[alike],
        fluxes[alike],
        fwhm,
        alike.mean() * min(1, 2.5 * len(cut) / len(peaks)),
        float(np.mean(empty)),
        float(fluxes[alike].sum() / light),
        burnt_out,
    )


def star_kernel(cutouts: Array, fluxes: Array, fwhm: float) -> Array:
    """The stars' flux-weighted median; rings of equal value in the wings, where it is noisy."""
    from scipy.ndimage import binary_propagation

    # Five stars share the top weight, so that none can bring its neighbour into the middle half.
    weights = np.minimum(fluxes, min(np.quantile(fluxes, 0.85), np.sort(fluxes)[-5:][0])) ** 2
    order = np.argsort(cutouts, axis=0)
    shares = np.cumsum(weights[order], axis=0) / weights.sum()
    # The middle half by weight: as robust to neighbours as a median, with less noise.
    middle = np.diff(shares.clip(0.25, 0.75), axis=0, prepend=0.25)
    kernel = 2 * np.sum(middle * np.take_along_axis(cutouts, order, 0), axis=0)
    half = len(kernel) // 2
    radius, wide = _radius(half), _radius(2 * half)
    rings = radius.round().astype(int).ravel()
    counts = np.bincount(rings)
    distances, profile = (
        np.bincount(rings, each.ravel())[: half + 1] / counts[: half + 1] for each in (radius, kernel)
    )
    # A nebula, or a neighbour, gives each star another pedestal.
    pedestals = cutouts[:, abs(radius - 0.6 * half) < 1].mean(1)
    scatter = np.average(abs(pedestals - np.average(pedestals, weights=weights)), weights=weights)
    error = scatter * np.linalg.norm(weights) / weights.sum() + 1e-5 * kernel.max()
    moffat, lost = _fitted_wings(distances, profile, error, fwhm, 1.25 * half + 1)
    seen, model = np.interp(wide, distances, profile + lost), moffat(wide)
    trust = (model / (5 * error) - 1).clip(0, 1) * (half - wide).clip(0, 1)
    wings = trust * seen + (1 - trust) * model
    kernel = np.pad(kernel + lost, half)
    trust = np.clip(np.maximum(kernel, wings) / (0.01 * kernel.max()) - 0.3, 0, 1) * (wide <= half)
    # Light that is cut off from the core is a neighbour's.
    trust *= binary_propagation(wide == 0, mask=trust > 0)
    kernel = np.maximum(trust * kernel + (1 - trust) * wings, 0) * (wide <= 2 * half)
    if kernel[wide > half].sum() < 1e-3 * kernel.sum():
        kernel = resized(kernel * (wide <= half + 0.5), radius.shape)
    return kernel / kernel.sum()


def _fitted_wings(
    distances: Array, profile: Array, error: float, fwhm: float, sky_radius: float
) -> tuple[Callable[[Array], Array], float]:
    """A Moffat profile through the outer rings, and the level that was taken for sky and was the star's.

    The cutouts lack both the light past their rim and that level. Together they are about 2% of a star.
    """
    from scipy.optimize import least_squares

    outer, peak = distances >= 0.6 * fwhm, profile[0]

    def moffat(shape: Array, distance: Any) -> Any:
        height, width, beta, _ = shape
        return height * peak * (1 + (distance / (width * fwhm)) ** 2 / beta) ** -beta

    def lost(shape: Array) -> float:
        return float(moffat(shape, sky_radius) + shape[3] * error)

    def misses(shape: Array) -> Array:
        model = moffat(shape, distances[outer]) - lost(shape)
        return np.r_[(model - profile[outer]) / (0.02 * abs(profile[outer]) + error), shape[3] / 2]

    shape = least_squares(misses, [1, 0.6, 4, 0], bounds=([0.1, 0.1, 2, -10], [10, 2, 50, 10])).x
    return partial(moffat, shape), lost(shape)


def _radius(half: int) -> Array:
    return np.hypot(*np.ogrid[-half : half + 1, -half : half + 1])


def _width(image: Array, row: int, col: int) -> float:
    """The diameter of a disk as large as the patch above half the peak."""
    from scipy import ndimage

    top, left = max(row - 20, 0), max(col - 20, 0)
    near = image[top : row + 21, left : col + 21] / image[row, col]
    labels, _ = ndimage.label(near > 0.3)
    area = np.clip((near[labels == labels[row - top, col - left]] - 0.3) / 0.4, 0, 1).sum()
    return 2 * float(area / np.pi) ** 0.5


def _cutout(image: Array, row: int, col: int, half: int, fwhm: float) -> Array | None:
    from scipy import ndimage

    reach = half + 2
    if min(row, col) < reach or row + reach >= image.shape[0] or col + reach >= image.shape[1]:
        return None
    patch, radius = (
        image[row - reach : row + reach + 1, col - reach : col + reach + 1].astype(float),
        _radius(reach),
    )
    patch = patch - np.median(patch[radius > half])
    core = np.maximum(patch - 0.15 * patch[reach, reach], 0) * (radius <= 1.2 * fwhm + 0.5)
    if patch[reach, reach] <= 0 or not core.any():
        return None
    return ndimage.shift(patch, -centroid(core), order=5, mode="nearest")[2:-2, 2:-2]
