"""Recognise a star field, and stack isolated, unsaturated stars into a point-spread function (PSF).

The stack is a robust mean whose wings follow a fitted profile of Moffat (1969).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.point_sources import centre, cut_out, find_sources, radii, robust_sigma
from deblur_cli.base.types import Array
from deblur_cli.image.background import sky_level, smooth_background
from deblur_cli.psf.kernels import crop_or_pad, fwhms

UNSATURATED = 0.97
"""A sensor is linear up to this share of its saturation level."""
BRIGHT = 15
"""A star that shows the PSF's shape stands this many σ above the sky."""
# Any star stands this many σ above the sky once it is smoothed, and the sky stays within this many.
_DETECTION = 8
_SKY = 3
# The brightest peaks of a window are enough to find the typical star.
_MOST_PEAKS = 120
# A peak's width is measured within this many pixels of it.
_WIDTH_REACH = 20
# Wider spots, in pixels of FWHM, are discs and not stars.
_WIDEST = 25
# Light that is wider than this many pixels is a nebula's. On one, this many stars make a field.
_NEBULA_SIDE = 15
_FEWEST_ON_NEBULA = 6
# A star's width is between these multiples of the typical one.
_NARROWEST_RATIO = 0.7
_WIDEST_RATIO = 1.35
# Saturated stars, galaxies and blends are all too wide, so the typical width is taken near this quantile.
_NARROW_QUANTILE = 0.3
_NEAR = 1.3
# The radii of a star's core and of its cutout, in FWHMs.
_CORE_RADIUS = 1.3
_CUTOUT_RADIUS = 2.5
# A few stars are all there is if they hold this share of the light, and the sky this share of the picture.
_MOST_LIGHT = 0.65
_MOSTLY_SKY = 0.85
# A star's core differs from the median star's by less than this share of its norm.
_ALIKE = 0.25
# A spot with more than this many times its core's light around it is a part of something larger.
_MOST_HALO = 1.5
# A star that saturates softly is this many times too wide, and has this share of the greatest height.
_BLOATED = 1.6
_PLATEAU = 0.85
# A star is centred on its light above this share of its peak.
_CENTRING_LEVEL = 0.15
# A profile is interpolated this many times more finely to read its FWHM.
_OVERSAMPLING = 5
# A narrower spot, in pixels, has too few of them to show the shape of its top.
_LEAST_CELL = 5
# The area at 20% of the peak over that at 70% is 4.6 for a Gaussian, 4.1 for an Airy disk, 3.4 for cells.
_FLAT_TOP = 3.8
# Under this share of the peak, a stack is mostly noise, and gives way to round wings.
_WINGS = 0.01
# The wings are the measured rings where those stand this many errors above zero, and else the fitted profile.
_SIGNIFICANT = 5
# Wings that hold a smaller share of the light are cut off at the cutouts' rim.
_NEGLIGIBLE = 1e-3
# Real wings depart from a Moffat profile by about this share.
_MOFFAT_ERROR = 0.02
# Those wings begin at this many FWHMs from the middle.
_WINGS_START = 0.6
# No star weighs more than the one at this quantile of the fluxes.
_TOP_FLUX = 0.85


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
    sky_share: float
    """The share of the picture that is plain sky."""
    light_share: float
    """The share of the light above the sky that these stars' cores hold."""
    soft_saturation: float | None
    """The level at which the brightest stars flatten, as on a plate, if they do."""

    @property
    def are_all_there_is(self) -> bool:
        """Whether a few narrow stars hold most of the light on an empty sky."""
        return self.light_share > _MOST_LIGHT and self.sky_share > _MOSTLY_SKY and self.fwhm < 10

    @property
    def make_a_field(self) -> bool:
        """Whether several stars, most of them alike, stand on a mostly empty sky."""
        return len(self.fluxes) >= 4 and min(self.alike_share, self.sky_share) >= 0.5

    @property
    def widths(self) -> tuple[float, ...]:
        """The FWHM of the median star along each axis, in pixels."""
        fine = ndimage.zoom(np.median(self.cutouts, 0), _OVERSAMPLING, grid_mode=True, mode="nearest")
        return tuple(width / _OVERSAMPLING for width in fwhms(fine))

    @property
    def are_flat_topped(self) -> bool:
        """Whether the spots are wide, round and less peaked than a Gaussian, as cells and nuclei are."""
        typical = np.median(self.cutouts, 0)
        foot, top = (np.clip(typical / typical.max() - level, 0, 0.2).sum() for level in (0.1, 0.6))
        return self.fwhm > _LEAST_CELL and foot < _FLAT_TOP * top and np.ptp(self.widths) < 0.2 * self.fwhm


def find_stars(windows: Sequence[Array], saturation: float, may_have_nebula: bool) -> Stars | None:
    """Find the stars below the saturation level in grey windows, or return None.

    With `may_have_nebula`, stars that do not stand on a plain sky are sought again above the diffuse light.
    """
    stars = _measure_stars(windows, windows, saturation)
    if not may_have_nebula or (stars and stars.make_a_field):
        return stars
    starlight = [each - smooth_background(ndimage.uniform_filter(each, 3), _NEBULA_SIDE) for each in windows]
    again = _measure_stars(windows, starlight, saturation)
    return again if again and again.make_a_field and len(again.fluxes) >= _FEWEST_ON_NEBULA else stars


def core_of(half: int, fwhm: float) -> Array:
    """Return which pixels of a cutout hold a star's core, by whose flux it is scaled."""
    return radii(half) <= _CORE_RADIUS * fwhm + 0.5


def _measure_stars(windows: Sequence[Array], starlight: Sequence[Array], saturation: float) -> Stars | None:
    """Measure the stars in `starlight`, which is the windows less any diffuse light."""
    peaks, sky_shares, light = [], [], 1e-30
    for window, image in zip(windows, starlight, strict=True):
        image = image - sky_level(image[::2, ::2])
        sigma = max(robust_sigma(image[::2, ::2]), 1e-4 * float(image.max()))
        sky_shares.append(np.mean(abs(image) <= _SKY * sigma))
        if not 0 < BRIGHT * sigma <= image.max():
            continue
        light += float(image[image > _SKY * sigma].sum())
        found = find_sources(ndimage.gaussian_filter(image, 1), _DETECTION * sigma, 3, _MOST_PEAKS)
        peaks += [
            (image, place, _width(image, place), window[*place])
            for place in found.places[found.margins >= 3]
            if window[*place] < UNSATURATED * saturation and image[*place] > _DETECTION / 2 * sigma
        ]
    if not peaks:
        return None
    widths, heights = np.transpose([peak[2:] for peak in peaks])
    fwhm = float(np.median(widths[widths <= _NEAR * np.quantile(widths, _NARROW_QUANTILE)]))
    half = int(np.clip(_CUTOUT_RADIUS * fwhm + 1, 4, 40))
    cut = [
        _centred_star(image, place, half, fwhm)
        for image, place, width, _ in peaks
        if _NARROWEST_RATIO < width / fwhm < _WIDEST_RATIO
    ]
    cutouts, core = np.array([each for each in cut if each is not None]), core_of(half, fwhm)
    if not len(cutouts) or fwhm > _WIDEST:
        return None
    fluxes = cutouts[:, core].sum(1)
    cutouts /= fluxes[:, None, None]
    typical = np.median(cutouts, axis=0)
    alike = np.linalg.norm((cutouts - typical)[:, core], axis=1) < _ALIKE * np.linalg.norm(typical[core])
    if not alike.any() or typical[~core].sum() > _MOST_HALO:
        return None
    plateaus = heights[(widths > _BLOATED * fwhm) & (heights > _PLATEAU * heights.max())]
    return Stars(
        cutouts[alike],
        fluxes[alike],
        fwhm,
        # Even in a star field, over half of the peaks may be of another width.
        alike.mean() * min(1, 2.5 * len(cut) / len(peaks)),
        float(np.mean(sky_shares)),
        fluxes[alike].sum() / light,
        _PLATEAU * float(np.median(plateaus)) if len(plateaus) >= 3 else None,
    )


def stack_stars(cutouts: Array, fluxes: Array, fwhm: float) -> Array:
    """Return the PSF of centred stars: their flux-weighted interquartile mean, with smooth round wings."""
    # Five stars share the top weight, so that none can bring its neighbour into the middle half.
    weights = np.minimum(fluxes, min(np.quantile(fluxes, _TOP_FLUX), np.sort(fluxes)[-5:][0])) ** 2
    weights /= weights.sum()
    order = np.argsort(cutouts, axis=0)
    # The middle half by weight is as robust to neighbours as a median, with less noise.
    middle = np.diff(np.cumsum(weights[order], axis=0).clip(0.25, 0.75), axis=0, prepend=0.25)
    kernel = 2 * np.sum(middle * np.take_along_axis(cutouts, order, 0), axis=0)
    half = len(kernel) // 2
    # A nebula, or a neighbour, gives each star another pedestal. Their scatter is the error of the wings.
    pedestals = cutouts[:, abs(radii(half) - 0.6 * half) < 1].mean(1)
    error = abs(pedestals - pedestals @ weights) @ weights * np.linalg.norm(weights) + 1e-5 * kernel.max()
    wings, lost = _fit_wings(kernel, error, fwhm)
    kernel, radius = np.pad(kernel + lost, half), radii(2 * half)
    share = np.clip(np.maximum(kernel, wings) / (_WINGS * kernel.max()) - 0.3, 0, 1) * (radius <= half)
    # Light that is cut off from the core is a neighbour's.
    share *= ndimage.binary_propagation(radius == 0, mask=share > 0)
    kernel = np.maximum(wings + share * (kernel - wings), 0) * (radius <= 2 * half)
    if kernel[radius > half].sum() < _NEGLIGIBLE * kernel.sum():
        kernel = crop_or_pad(kernel * (radius <= half + 0.5), cutouts.shape[1:])
    return kernel / kernel.sum()


def _fit_wings(star: Array, error: float, fwhm: float) -> tuple[Array, float]:
    """Return a star's round wings out to twice its radius, and its own light that was taken for sky.

    The cutouts lack both the light past their rim and that level. Together they are about 2% of a star.
    """
    from scipy.optimize import least_squares

    half = len(star) // 2
    rings, radius = radii(half).round(), radii(2 * half)
    distances, profile = (ndimage.mean(each, rings, range(half + 1)) for each in (radii(half), star))

    def moffat(shape: Array, distance: Any) -> Any:
        height, width, beta, _ = shape
        return height * profile[0] * (1 + (distance / (width * fwhm)) ** 2 / beta) ** -beta

    def lost(shape: Array) -> float:
        """Return the profile's level where the sky was measured, plus a fitted multiple of the error."""
        return moffat(shape, 1.25 * half + 1) + shape[3] * error

    def residuals(shape: Array) -> Array:
        misses = (moffat(shape, distances) - lost(shape) - profile) / (_MOFFAT_ERROR * abs(profile) + error)
        return np.append(misses[distances >= _WINGS_START * fwhm], shape[3] / 2)

    shape = least_squares(residuals, [1, 0.6, 4, 0], bounds=([0.1, 0.1, 2, -10], [10, 2, 50, 10])).x
    measured, fitted = np.interp(radius, distances, profile + lost(shape)), moffat(shape, radius)
    share = (fitted / (_SIGNIFICANT * error) - 1).clip(0, 1) * (half - radius).clip(0, 1)
    return fitted + share * (measured - fitted), lost(shape)


def _width(image: Array, place: Array) -> float:
    """Return a peak's FWHM: the diameter of a disk with its mean area from 30% to 70% of its height."""
    near, is_inside = cut_out(image, place, [_WIDTH_REACH] * 2)
    cover = ((near * is_inside / image[*place] - 0.3) / 0.4).clip(0, 1)
    labels, _ = ndimage.label(cover)
    return 2 * (cover[labels == labels[_WIDTH_REACH, _WIDTH_REACH]].sum() / np.pi) ** 0.5


def _centred_star(image: Array, place: Array, half: int, fwhm: float) -> Array | None:
    """Cut out a star, less the sky around it and centred. Return None if it is too near the border."""
    (patch, is_inside), radius = cut_out(image, place, [half + 2] * 2), radii(half + 2)
    patch -= np.median(patch[radius > half])
    if not is_inside.all() or patch[radius == 0] <= 0:
        return None
    return centre(patch, patch * (radius <= 1.2 * fwhm + 0.5), _CENTRING_LEVEL)[2:-2, 2:-2]
