"""Measure a spatially varying PSF for each colour from the stars.

One profile is stretched by an ellipse that changes smoothly with the place. That takes a few numbers for the
frame, where a PSF for each cell takes a few stars in each, so a dozen stars will do.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.analysis.point_sources import cut_out, find_peaks, radii, robust_sigma
from deblur_cli.analysis.stars import stack_stars
from deblur_cli.base.types import Array
from deblur_cli.image.planes import Plane, fill_missing, spread_windows
from deblur_cli.image.region import Box
from deblur_cli.psf import kernels
from deblur_cli.psf.spec import BlurSpec

# A median of fewer stars cannot reject a pair or a galaxy.
_FEWEST = 3
# Fewer stars cannot show that the PSF varies.
_FEWEST_TO_VARY = 8
# More stars only cost time.
_MOST_STARS = 400
# Stars, or colours, whose widths differ by less than this share have one PSF.
_ALIKE = 0.03
# A config holds this many values with room to spare.
_MOST_VALUES = 400_000
_POWERS = np.array([(across, degree - across) for degree in range(5) for across in range(degree + 1)])
# How large the terms of each degree usually are. Astigmatism and field curvature are quadratic.
_USUAL = np.array([1e3, 1, 1, 0.15, 0.3])[_POWERS.sum(1)]


@dataclass(frozen=True)
class _Sample:
    cutouts: Array
    """(stars, colours, rows, columns), less their sky."""
    places: Array
    """Down and across, from −1 to 1 over the frame."""
    snr: Array
    """Each star's signal over the sky's noise."""


def fit_star_psf(
    plane: Plane, ceiling: float | None, fwhm: float, vary: str, region: Box | None
) -> tuple[BlurSpec, Array] | None:
    """Return the stars' PSF as a spec and as one typical kernel, or None if there are too few stars.

    `fwhm` need only be rough. `vary` is yes, no or auto, and a `region` limits the search and gives one PSF.
    """
    sample = _isolated_stars(plane, ceiling or np.inf, fwhm, region)
    if sample is None:
        return None
    centres, shapes = _ellipses(sample.cutouts.mean(1), fwhm)
    weights = 1 / (0.015**2 + (3 / sample.snr) ** 2)
    terms, weights, varies = _select_polynomial(sample.places, shapes, weights, "no" if region else vary)
    used = weights > 0
    if used.sum() < _FEWEST:
        return None
    cutouts, places, centres, weights = (
        each[used] for each in (sample.cutouts, sample.places, centres, weights)
    )
    colours = [(each, *_ellipses(each, fwhm)) for each in cutouts.swapaxes(0, 1)]
    sizes, offsets = (np.array([np.median(each[part], 0) for each in colours]) for part in (2, 1))
    if np.ptp(sizes[:, 0]) < _ALIKE and np.ptp(offsets, axis=0).max() < 0.1:
        colours = [(cutouts.mean(1), centres, shapes[used])]
    profiles = [
        _Profile.of(each, centres, places, _ridge_fit(places, own, weights, terms)[0], varies)
        for each, _, own in colours
    ]
    each_cell = len(profiles) * profiles[0].base.size
    count = max(2, min(7, int((_MOST_VALUES / each_cell) ** 0.5))) if varies else 1
    nodes = np.linspace(-1, 1, count) if varies else np.zeros(1)
    cells = [
        _stack_colours([each.at(np.array([down, across])) for each in profiles])
        for down in nodes
        for across in nodes
    ]
    specs = tuple(BlurSpec("psf", values=cell[None, None] if len(cell) > 1 else cell[0]) for cell in cells)
    layout = {"columns": count, "layout": "sources", "measured": "stars"}
    return BlurSpec("grid", layout, cells=specs) if varies else specs[0], cells[len(cells) // 2].mean(0)


def _stack_colours(colours: list[Array]) -> Array:
    side = max(map(len, colours))
    return np.stack([kernels.crop_or_pad(kernel, (side, side)) for kernel in colours]).round(7)


def _isolated_stars(plane: Plane, ceiling: float, fwhm: float, region: Box | None) -> _Sample | None:
    from scipy import ndimage
    from scipy.spatial import KDTree

    reach, found = int(np.clip(3.2 * fwhm + 3, 7, 50)), dict[tuple[int, int], tuple[Array, float]]()
    windows = spread_windows(plane.shape, 512, 20, region)
    for window in windows:
        values, missing = plane.read(window)
        unusable = (values.max(0) >= 0.97 * ceiling) | (False if missing is None else missing)
        values = fill_missing(values, missing)
        sharp = ndimage.gaussian_filter(values.mean(0), 0.35 * fwhm)
        # A nebula is smooth at this scale.
        sharp -= ndimage.gaussian_filter(sharp, 0.8 * fwhm)
        noise = max(robust_sigma(sharp), 1e-5 * float(sharp.max()), 1e-30)
        peaks = find_peaks(sharp, 6 * noise, 2)
        heights, before = sharp[tuple(peaks.T)], len(found)
        for (row, col), height, near in zip(
            peaks, heights, KDTree(peaks.reshape(-1, 2)).query_ball_point(peaks, 3 * fwhm), strict=True
        ):
            core = tuple(slice(max(at - round(fwhm), 0), at + round(fwhm) + 1) for at in (row, col))
            is_inside = min(row, col, len(sharp) - 1 - row, sharp.shape[1] - 1 - col) > 2 * fwhm
            is_alone = np.count_nonzero(heights[near] > 0.05 * height) == 1
            if height > 15 * noise and is_inside and is_alone and not unusable[core].any():
                place = row + window[0].start, col + window[1].start
                found[place] = _subtract_sky(cut_out(values, (row, col), [reach] * 2)[0]), height / noise
            if len(found) - before >= _MOST_STARS // len(windows):
                break
    if len(found) < _FEWEST:
        return None
    cutouts, snr = map(np.array, zip(*found.values(), strict=True))
    return _Sample(cutouts, (2 * np.array(list(found)) + 1) / plane.shape - 1, snr)


def _subtract_sky(cutout: Array) -> Array:
    """Subtract a plane through the cutout's rim, fitted again without the neighbours that lie there."""
    offsets = _offsets(cutout.shape[-1] // 2)
    terms, radius = np.vstack([np.ones(offsets.shape[1]), offsets]).T, np.hypot(*offsets)
    values, rim = cutout.reshape(len(cutout), -1).T, abs(radius / offsets.max() - 1) < 0.2
    residuals = values.mean(1) - np.median(values.mean(1)[rim])
    for _ in range(3):
        clear = rim & (abs(residuals) <= 4 * np.median(abs(residuals[rim])))
        rest = values - terms @ np.linalg.lstsq(terms[clear], values[clear])[0]
        residuals = rest.mean(1)
    return np.asarray(rest.T.reshape(cutout.shape))


def _offsets(half: int) -> Array:
    return np.indices((2 * half + 1,) * 2).reshape(2, -1) - half


def _ellipses(cutouts: Array, fwhm: float) -> tuple[Array, Array]:
    """Each star's centre, and the logarithm of its ellipse: a size and two stretches.

    The moments are weighted by the Gaussian that fits best (Bernstein and Jarvis, 2002).
    """
    half = min(cutouts.shape[-1] // 2, round(2.2 * fwhm))
    offsets, light = (
        _offsets(half).T,
        kernels.crop_or_pad(cutouts, (2 * half + 1,) * 2).reshape(len(cutouts), -1),
    )
    centres, spreads = np.zeros((len(light), 2)), np.tile(np.eye(2) * (fwhm / 2.2) ** 2, (len(light), 1, 1))
    for _ in range(15):
        apart = offsets - centres[:, None]
        weights = light * np.exp(-0.5 * np.sum(apart @ np.linalg.inv(spreads) * apart, -1))
        weights /= np.maximum(weights.sum(1, keepdims=True), 1e-30)
        centres = (centres + np.einsum("sp,spa->sa", weights, apart)).clip(-fwhm, fwhm)
        sizes, axes = np.linalg.eigh(2 * (apart * weights[..., None]).swapaxes(1, 2) @ apart)
        sizes = sizes.clip(0.15, 2 * fwhm**2)
        spreads = axes * sizes[:, None] @ axes.swapaxes(1, 2)
    (down, skew), (_, across) = (axes * np.log(sizes)[:, None] / 2 @ axes.swapaxes(1, 2)).transpose(1, 2, 0)
    return centres, np.column_stack([(down + across) / 2, (down - across) / 2, skew])


def _features(places: Array) -> Array:
    return np.prod(places[..., None, :] ** _POWERS, -1)


def _ridge_fit(places: Array, shapes: Array, weights: Array, sizes: Array) -> tuple[Array, Array]:
    """Fit a polynomial whose terms have about these sizes. Also return its leave-one-out residuals."""
    features = _features(places) * sizes
    gain = np.linalg.solve(features.T * weights @ features + np.eye(len(sizes)), features.T * weights)
    own = np.einsum("st,ts->s", features, gain)[:, None]
    return sizes[:, None] * (gain @ shapes), (shapes - features @ gain @ shapes) / np.maximum(1 - own, 1e-9)


def _select_polynomial(places: Array, shapes: Array, weights: Array, vary: str) -> tuple[Array, Array, bool]:
    """Choose the sizes of the polynomial's terms by cross-validation.

    Also return the stars' weights, with 0 for galaxies and pairs, and whether the PSF varies.
    """

    def robust(sizes: Array) -> tuple[float, Array, Array]:
        reliability = np.ones(len(weights))
        for _ in range(6):
            residuals = (
                np.sum(_ridge_fit(places, shapes, weights * reliability, sizes)[1] ** 2, 1) * weights / 3
            )
            reliability = 1 / (1 + (residuals / max(4 * np.median(residuals), 2)) ** 2)
        return (
            float(np.mean(np.log1p(residuals / 2))),
            sizes,
            np.where(reliability > 0.2, weights * reliability, 0),
        )

    cost, constant, kept = robust(_USUAL * (_POWERS.sum(1) == 0))
    if vary == "no" or len(places) < (_FEWEST if vary == "yes" else _FEWEST_TO_VARY):
        return constant, kept, False
    tried = (robust(np.maximum(_USUAL * scale, constant)) for scale in (0.01, 0.03, 0.1, 0.3))
    least, sizes, robust_weights = min(tried, key=lambda each: each[0])
    change = np.ptp(_features(places) @ _ridge_fit(places, shapes, robust_weights, sizes)[0], axis=0).max()
    if vary == "yes" or (least < 0.8 * cost and change > _ALIKE):
        return sizes, robust_weights, True
    return constant, kept, False


@dataclass(frozen=True)
class _Profile:
    """One colour's PSF with its ellipse made a circle, and how to put that back at any place."""

    base: Array
    coma: Array
    """What is added for each unit down and across the field."""
    field: Array
    size: float

    @classmethod
    def of(cls, cutouts: Array, centres: Array, places: Array, field: Array, varies: bool) -> _Profile:
        """Undo each star's ellipse, average the stars, and fit the coma if the PSF varies."""
        size = float(np.median(_features(places) @ field[:, 0]))
        fwhm, half = 2.2 * np.exp(size), int(0.8 * (cutouts.shape[-1] // 2))
        stars = np.array(
            [
                _warp(cutout, _stretch(field, place, size), centre, half)
                for cutout, centre, place in zip(cutouts, centres, places, strict=True)
            ]
        )
        core = radii(half) <= 1.3 * fwhm + 0.5
        fluxes = np.maximum(stars[:, core].sum(1), 1e-30)
        stars /= fluxes[:, None, None]
        base = stack_stars(stars, fluxes, fwhm)
        coma = np.zeros((2, *core.shape))
        if varies:
            weights = np.minimum(fluxes, np.quantile(fluxes, 0.7))[:, None]
            lopsided = (stars - stars[:, ::-1, ::-1])[:, core] / 2 * weights
            terms = np.column_stack([places, np.ones(len(places))]) * weights
            fit = np.linalg.lstsq(terms, lopsided)[0]
            explained, left = np.sum((terms[:, :2] @ fit[:2]) ** 2), np.sum((lopsided - terms @ fit) ** 2)
            reliability = max(0, 1 - 6 * left / max(len(places) - 3, 1) / max(explained, 1e-30))
            coma[:, core] = reliability * fit[:2] * kernels.crop_or_pad(base, core.shape)[core].sum()
        return cls(base, kernels.crop_or_pad(coma, base.shape), field, size)

    def at(self, place: Array) -> Array:
        """Return the PSF at a place, given down and across from −1 to 1."""
        shrink = np.linalg.inv(_stretch(self.field, place, self.size))
        kernel = _warp(
            self.base + np.tensordot(place, self.coma, 1), shrink, np.zeros(2), len(self.base) // 2
        )
        return np.asarray(kernel.clip(0) / kernel.clip(0).sum())


def _stretch(field: Array, place: Array, size: float) -> Array:
    from scipy.linalg import expm

    own, along, skew = _features(place) @ field
    own, along, skew = np.clip([own - size, along, skew], -0.7, 0.7)
    return np.asarray(expm([[own + along, skew], [skew, own - along]]))


def _warp(image: Array, matrix: Array, centre: Array, half: int) -> Array:
    from scipy.ndimage import map_coordinates

    places = matrix @ _offsets(half) + centre[:, None] + len(image) // 2
    return np.asarray(map_coordinates(image, places, order=5, mode="nearest").reshape(2 * half + 1, -1))
