"""Recognise a planet, the Moon or the Sun by its limb: a bright elliptical edge on a dark, even sky."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array, Window
from deblur_cli.image.planes import Plane, fill_missing

PROFILE_STEP = 0.5
"""The distance, in pixels, between the samples of a profile across the limb."""

# A larger picture is searched in a thinned copy, and then measured in a window of this side.
_SIDE = 1024
_LEAST_SIDE = 32
_SMOOTHING = 1.5
# The outline is traced at this share of the disc's brightness, which is low enough to take in dim rings.
_OUTLINE_LEVEL = 0.25
# On an even sky, half the pixels outside the outline are under this share of the disc's brightness.
_EVEN_SKY = 0.06
_LEAST_SKY_AREA = 0.1
# A terminator is softer than the limb, so only places with this share of the steepest slope count.
_STEEP = 0.5
# The cosine of the angle within which a point's slope must face along the ellipse's normal.
_ALIGNED = 0.985
_TRIALS = 200
_FEWEST_POINTS = 30
# Where a limb is expected, any arc of this many points will do.
_LONG_ARC = 100
# Unless the picture is known to be a planet's, one ellipse must hold this share of the steep outline
# and turn through this many degrees.
_LEAST_SHARE = 0.3
_LEAST_TURN = 60
# A galaxy or a star is all slope. A disc's radius is at least this many widths of its edge.
_LEAST_RADIUS = 2.2
# Inside a vignette, detail is steeper than the rim by more than this factor. On a planet it is not.
_STEEPER_DETAIL = 1.5
SHARP_EDGE = 1.9
"""A field stop or a mask has an edge narrower than this many pixels."""
# Under shake, the edge in some direction is less than this share as sharp as in another.
_ROUND = 0.8
# An arc is flat if its depth is under this share of its length.
_FLAT = 0.15
# The conics that are circles: y² + x², y, x and 1.
_CIRCLES = np.array([[1, 0, 1, 0, 0, 0], *np.eye(6)[3:]])
_SMALLEST_DISC = 5
# A profile reaches at most this many pixels to either side.
_MOST_REACH = 64
# And at most this share of the radius.
_REACH_SHARE = 0.7
# Beyond this radius the curvature makes no difference to a profile.
_MOST_RADIUS = 400
# The darkest sky is this percentile of the picture.
_SKY_PERCENTILE = 0.5
# A point lies on an ellipse within one pixel and this share of the outline's size.
_TOLERANCE = 0.005
# Two straight edges also make a conic, but not one this round: 4ac − b² over (a + c)² for axes of 1 to 5.
_LEAST_ROUNDNESS = 0.15
# A pixel is on the disc's edge where its slope has this share of the greatest.
_EDGE_SLOPE = 0.3
# The limb is placed by the slopes above this share of the steepest, smoothed over this share of its width.
_CREST = 0.7
_CREST_SMOOTHING = 0.15


@dataclass(frozen=True)
class Limb:
    """Points on the limb, in one window of the picture."""

    window: Window
    points: Array
    """Their rows and columns in the window, as (2, n)."""
    normals: Array
    """Unit vectors that point into the disc, as (2, n)."""
    radius: float
    """The typical radius of curvature."""
    width: float = 0
    """The FWHM of the slope across the limb."""

    @property
    def depths(self) -> Array:
        """The distances from the limb at which a profile is sampled. They are positive inside the disc."""
        reach = min(round(_REACH_SHARE * self.radius), _MOST_REACH)
        return np.arange(-reach, reach + PROFILE_STEP, PROFILE_STEP)

    @property
    def lines(self) -> Array:
        """The places at those depths on the normal through each point, as (2, n, depths)."""
        return self.points[..., None] + self.normals[..., None] * self.depths

    def profile(self, image: Array) -> Array:
        """Return the mean brightness across the limb, with NaN where the window does not reach."""
        samples = ndimage.map_coordinates(image, self.lines, cval=np.nan)
        return np.ma.masked_invalid(samples).mean(0).filled(np.nan)


def find_limb(plane: Plane, is_expected: bool) -> Limb | None:
    """Find the limb in a 2-D picture. Where one `is_expected`, a short arc of it will do."""
    if len(plane.shape) != 2 or min(plane.shape) < _LEAST_SIDE:
        return None
    window, step = plane.whole, math.ceil(max(plane.shape) / _SIDE)
    if step > 1:
        rows = [
            _grey(plane, (slice(top, top + 1), window[1]))[0, ::step]
            for top in range(0, plane.shape[0], step)
        ]
        if not (rough := _fit_outline(np.array(rows), window, is_expected)):
            return None
        middle = rough.points[:, np.hypot(*(rough.points - np.median(rough.points, 1)[:, None])).argmin()]
        starts = np.minimum(step * middle - _SIDE // 2, np.subtract(plane.shape, _SIDE)).clip(0).astype(int)
        window = tuple(map(slice, starts, np.minimum(starts + _SIDE, plane.shape)))
    grey = _grey(plane, window)
    limb = _fit_outline(grey, window, is_expected or step > 1)
    return limb and _fit_steepest_slope(limb, grey)


def is_round(limb: Limb, plane: Plane) -> bool:
    """Return whether the disc's edge is about equally sharp in all directions, as it is not under shake."""
    grey = _grey(plane, limb.window)
    down, across = (ndimage.gaussian_filter(grey, _SMOOTHING, order) for order in ((1, 0), (0, 1)))
    slope, sector = np.hypot(down, across), np.degrees(np.arctan2(down, across)) // 30 % 6
    coarse = ndimage.gaussian_gradient_magnitude(grey, 2 * _SMOOTHING)
    on_edge = np.minimum(coarse / coarse.max(), slope / slope.max()) > _EDGE_SLOPE
    groups = ((slope / (coarse + 1e-30))[on_edge & (sector == each)] for each in range(6))
    sharpness = [np.percentile(group, 80) for group in groups if len(group) > _FEWEST_POINTS]
    return bool(min(sharpness, default=1) > _ROUND * max(sharpness, default=0))


def darkest_sky(plane: Plane, limb: Limb) -> float:
    """Return the level of the darkest sky, in the darkest colour."""
    colours = ndimage.uniform_filter(fill_missing(*plane.read(limb.window)), 5, axes=(1, 2))
    return float(np.percentile(colours, _SKY_PERCENTILE, axis=(1, 2)).min())


def _grey(plane: Plane, window: Window) -> Array:
    return fill_missing(*plane.read(window)).mean(0)


def _fit_outline(grey: Array, window: Window, is_expected: bool) -> Limb | None:
    """Fit an ellipse to the steep parts of the bright object's outline, and test whether it is a limb."""
    sample = ndimage.uniform_filter(grey[::2, ::2], 3)
    sky, peak = np.percentile(sample, _SKY_PERCENTILE), sample.max()
    dark = sample[sample < sky + _OUTLINE_LEVEL * (peak - sky)]
    has_sky = dark.size > _LEAST_SKY_AREA * sample.size and np.median(dark) < sky + _EVEN_SKY * (peak - sky)
    if not (dark.size and (has_sky or is_expected)):
        return None
    from skimage.measure import find_contours

    smooth = ndimage.gaussian_filter((grey - sky) / (peak - sky), _SMOOTHING)
    outlines = find_contours(smooth, _OUTLINE_LEVEL * np.median(smooth[smooth > 0.5 * smooth.max()]))
    if not outlines:
        return None
    points, slopes = np.concatenate(outlines).T, np.gradient(smooth)
    inwards = np.array([ndimage.map_coordinates(each, points, order=1) for each in slopes])
    steepness = np.hypot(*inwards)
    steep = steepness > _STEEP * np.percentile(steepness, 90)
    points, inwards = points[:, steep], inwards[:, steep] / steepness[steep]
    if len(points.T) < _FEWEST_POINTS or (fits := _ransac(points, inwards)).sum() < _FEWEST_POINTS:
        return None
    slope = np.hypot(*slopes)
    rim = ndimage.maximum_filter(slope, 9)[*points.round().astype(int)]
    detail = np.percentile(slope[smooth > _OUTLINE_LEVEL], 99) / np.percentile(rim, 90)
    limb = _project_on_conic(window, points[:, fits])
    is_long = fits.sum() > _LONG_ARC
    turn = 10 * len(np.unique(np.degrees(np.arctan2(*limb.normals)) // 10))
    is_plain = has_sky and fits.mean() > _LEAST_SHARE and turn >= _LEAST_TURN and detail < _STEEPER_DETAIL
    return limb if limb.radius > _SMALLEST_DISC and (is_plain or (is_expected and is_long)) else None


def _ransac(points: Array, inwards: Array) -> Array:
    """Return the points on the ellipse that holds most and is bright inside (Fischler and Bolles, 1981)."""
    tolerance, rng = 1 + _TOLERANCE * points.std(1).max(), np.random.default_rng(0)

    def inliers(chosen: Array) -> Array:
        depths, normals, _, is_ellipse = _conic(points, chosen)
        return (abs(depths) < tolerance) & ((normals * inwards).sum(0) > _ALIGNED) & is_ellipse

    best = max((inliers(rng.choice(points.shape[1], 6, replace=False)) for _ in range(_TRIALS)), key=np.sum)
    return max(inliers(best), best, key=np.sum) if best.sum() > _FEWEST_POINTS else best


def _conic(points: Array, chosen: Array | slice) -> tuple[Array, Array, Array, bool]:
    """Fit a conic to the chosen points, and say whether it is an ellipse.

    Also return, for all the points, their depth inside it, its inward normals and its curvatures.
    """
    scale = points.std(1).max() or 1
    y, x = (points - points.mean(1, keepdims=True)) / scale
    terms = np.array([y * y, y * x, x * x, y, x, np.ones_like(x)])
    scatter = terms[:, chosen] @ terms[:, chosen].T
    narrow, wide = np.linalg.eigvalsh(np.cov(points[:, chosen]))
    # A flat arc does not determine an ellipse, so it gets a circle.
    free = _CIRCLES if narrow < _FLAT**2 * wide else np.eye(6)
    conic = np.linalg.eigh(free @ scatter @ free.T)[1][:, 0] @ free
    a, b, c, d, e, _ = conic = -conic * np.sign(conic[0] + conic[2])
    gradient = np.array([2 * a * y + b * x + d, b * y + 2 * c * x + e])
    length = np.hypot(*gradient) + 1e-12
    down, across = normals = gradient / length
    curvatures = -2 * (a * across**2 - b * down * across + c * down**2) / length / scale
    is_ellipse = 4 * a * c - b * b > _LEAST_ROUNDNESS * (a + c) ** 2
    return conic @ terms / length * scale, normals, curvatures, is_ellipse


def _project_on_conic(window: Window, points: Array) -> Limb:
    depths, normals, curvatures, _ = _conic(points, slice(None))
    radius = 1 / max(float(np.median(curvatures)), 1 / _MOST_RADIUS)
    return Limb(window, points - depths * normals, normals, radius)


def _fit_steepest_slope(limb: Limb, grey: Array) -> Limb | None:
    """Fit the ellipse again where the slope is steepest, since an outline moves with the brightness."""
    depths = limb.depths
    profiles = ndimage.map_coordinates(grey, limb.lines, order=1, mode="nearest")
    rough = _slope_width(profiles.mean(0)) or 1
    slopes = ndimage.gaussian_filter(
        profiles, (4, _CREST_SMOOTHING * rough / PROFILE_STEP), (0, 1), mode="nearest"
    )
    slopes *= abs(depths) < 1.5 * rough
    weights = (slopes - _CREST * slopes.max(1, keepdims=True)).clip(0) + 1e-30
    limb = _project_on_conic(limb.window, limb.points + limb.normals * (weights @ depths / weights.sum(1)))
    if limb.radius < _SMALLEST_DISC:
        return None
    profile = limb.profile(grey) - np.percentile(grey, _SKY_PERCENTILE)
    width, beyond = _slope_width(profile), profile[np.isfinite(profile) & (limb.depths < 0)]
    # The rim of a crater has more ground beyond it, where the limb has the sky.
    has_sky = beyond[: len(beyond) // 3].max(initial=0) < 2 * _EVEN_SKY * np.nanmax(profile)
    return replace(limb, width=width) if has_sky and limb.radius > _LEAST_RADIUS * width else None


def _slope_width(profile: Array) -> float:
    """Return the FWHM of a profile's slope in pixels, averaged from 40% to 60% of its height."""
    slope = np.nan_to_num(np.diff(profile))
    return PROFILE_STEP * float((slope / (slope.max() or 1) * 5 - 2).clip(0, 1).sum())
