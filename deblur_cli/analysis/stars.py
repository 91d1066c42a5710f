"""Measure the point-spread function from isolated, unsaturated stars."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from deblur_cli.analysis.point_sources import centre, cut_out, find_peaks, radii, robust_sigma
from deblur_cli.base.types import Array
from deblur_cli.image.background import sky_level, smooth_background
from deblur_cli.psf.kernels import crop_or_pad, fwhms

# A star stands this many σ above the sky once it is smoothed.
_DETECTION = 8
# The brightest peaks of a window are enough to find the typical star.
_MOST_PEAKS = 120
# A peak's width is measured within this many pixels of it.
_WIDTH_REACH = 20
# Wider spots, in pixels of FWHM, are discs and not stars.
_WIDEST = 25
# Light that is wider than this many pixels is a nebula's.
_NEBULA_SIDE = 15
# A star's core differs from the median star's by less than this share of its norm.
_ALIKE = 0.25
# A profile is interpolated this many times more finely to read its FWHM.
_OVERSAMPLING = 5
# A narrower spot, in pixels, has too few of them to show the shape of its top.
_LEAST_CELL = 5
# The area at 20% of the peak over that at 70% is 4.6 for a Gaussian, 4.1 for an Airy disk, 3.4 for cells.
_FLAT_TOP = 3.8


@dataclass(frozen=True)
class Stars:
    """The stars of a picture that look alike, with the statistics that say whether it is a star field."""

    cutouts: Array
    """Each star centred, less its sky, and scaled so that its core sums to 1."""
    fluxes: Array
    fwhm: float
    """A rough width in pixels, which sets the size of the cutouts."""
    alike_share: float
    """From 0 to 1: how many of the bright peaks look like the typical star."""
    empty: float
    """The share of the picture that is plain sky."""
    light: float
    """The share of the light above the sky that these stars' cores hold."""
    soft_saturation: float | None
    """The level at which the brightest stars saturate softly, as on a plate, if they do."""

    @property
    def are_all_there_is(self) -> bool:
        """Whether a few narrow stars hold most of the light on an empty sky."""
        return self.light > 0.65 and self.empty > 0.85 and self.fwhm < 10

    @property
    def make_a_field(self) -> bool:
        """Whether several stars, most of them alike, stand on a mostly empty sky."""
        return len(self.fluxes) >= 4 and self.alike_share >= 0.5 and self.empty >= 0.5

    @property
    def widths(self) -> tuple[float, ...]:
        """The FWHM of the median star along each axis, in pixels."""
        from scipy.ndimage import zoom

        fine = zoom(np.median(self.cutouts, 0), _OVERSAMPLING, grid_mode=True, mode="nearest")
        return tuple(width / _OVERSAMPLING for width in fwhms(fine))

    @property
    def are_flat_topped(self) -> bool:
        """Whether the spots are wide, round and less peaked than a Gaussian, as cells and nuclei are."""
        typical = np.median(self.cutouts, 0)
        foot, top = (np.clip(typical / typical.max() - level, 0, 0.2).sum() for level in (0.1, 0.6))
        return self.fwhm > _LEAST_CELL and foot < _FLAT_TOP * top and np.ptp(self.widths) < 0.2 * self.fwhm


def find_stars(
    windows: Sequence[Array], ceiling: float = np.inf, may_have_nebula: bool = False
) -> Stars | None:
    """Find the stars below the saturation level `ceiling` in grey windows, or return None.

    With `may_have_nebula`, stars that do not stand on a plain sky are sought again above the diffuse light.
    """
    stars = _measure_stars(windows, ceiling, False)
    if not may_have_nebula or (stars and stars.make_a_field):
        return stars
    on_nebula = _measure_stars(windows, ceiling, True)
    return on_nebula if on_nebula and on_nebula.make_a_field and len(on_nebula.fluxes) >= 6 else stars


def _measure_stars(windows: Sequence[Array], ceiling: float, on_nebula: bool) -> Stars | None:
    from scipy import ndimage

    peaks: list[tuple[Array, Array, float]] = []
    empty, heights, light = [], [], 1e-30
    for window in windows:
        image = (
            window - smooth_background(ndimage.uniform_filter(window, 3), _NEBULA_SIDE)
            if on_nebula
            else window
        )
        image = image - sky_level(image[::2, ::2])
        sigma = max(robust_sigma(image[::2, ::2]), 1e-4 * float(image.max()))
        empty.append(np.mean(abs(image) <= 3 * sigma))
        if sigma <= 0 or image.max() < 15 * sigma:
            continue
        light += float(image[image > 3 * sigma].sum())
        found = find_peaks(ndimage.gaussian_filter(image, 1), _DETECTION * sigma, 3, _MOST_PEAKS)
        found = found[((found >= 3) & (found < np.subtract(image.shape, 3))).all(1)]
        found = found[(window[tuple(found.T)] < 0.97 * ceiling) & (image[tuple(found.T)] > 4 * sigma)]
        peaks += [(image, place, _width(image, place)) for place in found]
        heights += list(window[tuple(found.T)])
    if not peaks:
        return None
    # Saturated stars, galaxies and blends are all wider than the PSF.
    widths = np.array([peak[2] for peak in peaks])
    fwhm = float(np.median(widths[widths <= 1.3 * np.quantile(widths, 0.3)]))
    half = int(np.clip(2.5 * fwhm + 1, 4, 40))
    cut = [
        _centred_star(image, place, half, fwhm)
        for image, place, width in peaks
        if 0.7 * fwhm < width < 1.35 * fwhm
    ]
    cutouts = np.array([each for each in cut if each is not None])
    if not len(cutouts) or fwhm > _WIDEST:
        return None
    core = radii(half) <= 1.3 * fwhm + 0.5
    fluxes = cutouts[:, core].sum(1)
    cutouts /= fluxes[:, None, None]
    typical = np.median(cutouts, axis=0)
    alike = np.linalg.norm((cutouts - typical)[:, core], axis=1) < _ALIKE * np.linalg.norm(typical[core])
    if not alike.any() or typical[~core].sum() > 1.5:
        return None
    flat_topped = np.array(heights)[(widths > 1.6 * fwhm) & (np.array(heights) > 0.85 * max(heights))]
    soft_saturation = 0.85 * float(np.median(flat_topped)) if len(flat_topped) >= 3 else None
    return Stars(
        cutouts[alike],
        fluxes[alike],
        fwhm,
        alike.mean() * min(1, 2.5 * len(cut) / len(peaks)),
        float(np.mean(empty)),
        float(fluxes[alike].sum() / light),
        soft_saturation,
    )


def stack_stars(cutouts: Array, fluxes: Array, fwhm: float) -> Array:
    """Return the PSF of centred stars: their flux-weighted interquartile mean, with smooth round wings."""
    from scipy.ndimage import binary_propagation

    # Five stars share the top weight, so that none can bring its neighbour into the middle half.
    weights = np.minimum(fluxes, min(np.quantile(fluxes, 0.85), np.sort(fluxes)[-5:][0])) ** 2
    order = np.argsort(cutouts, axis=0)
    shares = np.cumsum(weights[order], axis=0) / weights.sum()
    # The middle half by weight: as robust to neighbours as a median, with less noise.
    middle = np.diff(shares.clip(0.25, 0.75), axis=0, prepend=0.25)
    kernel = 2 * np.sum(middle * np.take_along_axis(cutouts, order, 0), axis=0)
    half = len(kernel) // 2
    radius, wide = radii(half), radii(2 * half)
    rings = radius.round().astype(int).ravel()
    counts = np.bincount(rings)
    distances, profile = (
        np.bincount(rings, each.ravel())[: half + 1] / counts[: half + 1] for each in (radius, kernel)
    )
    # A nebula, or a neighbour, gives each star another pedestal.
    pedestals = cutouts[:, abs(radius - 0.6 * half) < 1].mean(1)
    scatter = np.average(abs(pedestals - np.average(pedestals, weights=weights)), weights=weights)
    error = scatter * np.linalg.norm(weights) / weights.sum() + 1e-5 * kernel.max()
    moffat, lost = _fit_wings(distances, profile, error, fwhm, 1.25 * half + 1)
    seen, model = np.interp(wide, distances, profile + lost), moffat(wide)
    share = (model / (5 * error) - 1).clip(0, 1) * (half - wide).clip(0, 1)
    wings = share * seen + (1 - share) * model
    kernel = np.pad(kernel + lost, half)
    share = np.clip(np.maximum(kernel, wings) / (0.01 * kernel.max()) - 0.3, 0, 1) * (wide <= half)
    # Light that is cut off from the core is a neighbour's.
    share *= binary_propagation(wide == 0, mask=share > 0)
    kernel = np.maximum(share * kernel + (1 - share) * wings, 0) * (wide <= 2 * half)
    if kernel[wide > half].sum() < 1e-3 * kernel.sum():
        kernel = crop_or_pad(kernel * (wide <= half + 0.5), radius.shape)
    return kernel / kernel.sum()


def _fit_wings(
    distances: Array, profile: Array, error: float, fwhm: float, sky_radius: float
) -> tuple[Callable[[Array], Array], float]:
    """Fit a Moffat profile to the outer rings. Also return the star's own light that was taken for sky.

    The cutouts lack both the light past their rim and that level. Together they are about 2% of a star.
    """
    from scipy.optimize import least_squares

    outer, peak = distances >= 0.6 * fwhm, profile[0]

    def moffat(shape: Array, distance: Any) -> Any:
        height, width, beta, _ = shape
        return height * peak * (1 + (distance / (width * fwhm)) ** 2 / beta) ** -beta

    def lost(shape: Array) -> float:
        return float(moffat(shape, sky_radius) + shape[3] * error)

    def residuals(shape: Array) -> Array:
        model = moffat(shape, distances[outer]) - lost(shape)
        return np.r_[(model - profile[outer]) / (0.02 * abs(profile[outer]) + error), shape[3] / 2]

    shape = least_squares(residuals, [1, 0.6, 4, 0], bounds=([0.1, 0.1, 2, -10], [10, 2, 50, 10])).x
    return partial(moffat, shape), lost(shape)


def _width(image: Array, place: Array) -> float:
    """Return a peak's FWHM: the diameter of a disk as large as the patch above half its height."""
    from scipy import ndimage

    near, is_inside = cut_out(image, place, [_WIDTH_REACH] * 2)
    near *= is_inside / image[tuple(place)]
    labels, _ = ndimage.label(near > 0.3)
    area = np.clip((near[labels == labels[_WIDTH_REACH, _WIDTH_REACH]] - 0.3) / 0.4, 0, 1).sum()
    return 2 * float(area / np.pi) ** 0.5


def _centred_star(image: Array, place: Array, half: int, fwhm: float) -> Array | None:
    """Cut out a star, less the sky around it and centred. Return None if it is too near the border."""
    (patch, is_inside), radius = cut_out(image, place, [half + 2] * 2), radii(half + 2)
    patch -= np.median(patch[radius > half])
    if not is_inside.all() or patch[half + 2, half + 2] <= 0:
        return None
    return centre(patch, patch * (radius <= 1.2 * fwhm + 0.5), 0.15)[2:-2, 2:-2]
