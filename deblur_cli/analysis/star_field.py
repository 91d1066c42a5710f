"""Measure a spatially varying PSF for each colour from the stars.

One profile is stretched by an ellipse that is a polynomial of the place, and has a linear term for coma.
That takes a few numbers for the frame, where a PSF for each cell takes a few stars in each, so a dozen stars
will do. Places run down and across from −1 to 1. An ellipse is the logarithm of its matrix, as three numbers:
its size, its stretch along the rows, and its stretch along the diagonal.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable, Iterator

import numpy as np
from scipy import linalg, ndimage

from deblur_cli.analysis.point_sources import SPLINE_ORDER, cut_out, find_sources, offsets, robust_sigma
from deblur_cli.analysis.stars import BRIGHT, UNSATURATED, core_of, stack_stars
from deblur_cli.base.types import Array, Window
from deblur_cli.image.planes import Plane, fill_missing, spread_windows
from deblur_cli.image.region import Box
from deblur_cli.psf.kernels import crop_or_pad
from deblur_cli.psf.spec import BlurSpec

# A median of fewer stars cannot reject a pair or a galaxy.
_FEWEST = 3
# Fewer stars cannot show that the PSF varies.
_FEWEST_TO_VARY = 8
# More stars, or more peaks in one window, only cost time.
_MOST_STARS = 400
_MOST_PEAKS = 2000
# Stars are found by a difference of Gaussians with these widths in FWHMs, which a nebula does not pass.
_DETECTION_WIDTH = 0.35
_NEBULA_WIDTH = 0.8
# A neighbour stands this many σ above the sky, and has this share of a star's height, within this many FWHMs.
_DETECTION = 6
_NEIGHBOUR_HEIGHT = 0.05
_NEIGHBOUR_REACH = 3
# A cutout reaches this many FWHMs, and its sky is fitted within this share of its rim.
_CUTOUT_RADIUS = 3.2
_RIM = 0.2
# The FWHM of a star over the σ of the Gaussian that fits it best.
_FWHM_PER_SIGMA = 2.2
_MOMENT_STEPS = 15
# The error of a star's ellipse has this floor, and a part of this size over its signal-to-noise ratio.
_LEAST_ERROR = 0.015
_NOISE_ERROR = 3
# Stars, or colours, have one PSF if their widths agree to this share and their centres to this many pixels.
_ALIKE = 0.03
_ALIGNED = 0.1
# The PSF varies if that leaves less than this share of the cross-validated cost of a constant one.
_WORTHWHILE = 0.8
# A star whose Cauchy weight falls under this is a galaxy or a pair.
_OUTLIER = 0.2
# No ellipse is stretched by more than this logarithm, however far the polynomial is extrapolated.
_MOST_STRETCH = 0.7
# A grid has at most this many PSFs a side, and this many values, which a config holds with room to spare.
_MOST_CELLS = 7
_MOST_VALUES = 400_000
_POWERS = np.array([(across, degree - across) for degree in range(5) for across in range(degree + 1)])
# How large the terms of each degree usually are. Astigmatism and field curvature are quadratic.
_TERM_SIZES = np.array([0, 1, 1, 0.15, 0.3])[_POWERS.sum(1)]
# Those sizes are tried at these scales. The constant term is always free.
_SCALES = (0.01, 0.03, 0.1, 0.3)
_CONSTANT = 1e3 * (_TERM_SIZES == 0)


def fit_star_psf(
    plane: Plane, saturation: float | None, fwhm: float, vary: str, region: Box | None
) -> tuple[BlurSpec, Array] | None:
    """Return the stars' PSF as a spec and as one typical kernel, or None if there are too few stars.

    `fwhm` need only be rough. `vary` is yes, no or auto, and a `region` limits the search and gives one PSF.
    """
    windows = spread_windows(plane.shape, 512, 20, region)
    found = (_isolated_stars(plane, window, saturation or np.inf, fwhm) for window in windows)
    # Windows overlap, so a star is known by its pixel.
    stars = dict(star for each in found for star in itertools.islice(each, _MOST_STARS // len(windows)))
    if len(stars) < _FEWEST:
        return None
    places = (2 * np.array(list(stars)) + 1) / plane.shape - 1
    cutouts, snr = map(np.array, zip(*stars.values(), strict=True))
    centres, ellipses = _adaptive_moments(cutouts.mean(1), fwhm)
    weights = 1 / (_LEAST_ERROR**2 + (_NOISE_ERROR / snr) ** 2)
    sizes, weights = _select_polynomial(places, ellipses, weights, "no" if region else vary)
    if np.count_nonzero(weights) < _FEWEST:
        return None
    cutouts, places, centres, weights = (each[weights > 0] for each in (cutouts, places, centres, weights))
    colours, varies = cutouts.swapaxes(0, 1), sizes is not _CONSTANT
    moments = (np.hstack(_adaptive_moments(colour, fwhm)) for colour in colours)
    down, across, size, *_ = np.ptp([np.median(each, 0) for each in moments], axis=0)
    if size < _ALIKE and max(down, across) < _ALIGNED:
        colours = colours.mean(0, keepdims=True)
    models = []
    for colour in colours:
        polynomial, _ = _ridge_fit(places, _adaptive_moments(colour, fwhm)[1], weights, sizes)
        models.append(_psf_model(colour, centres, places, polynomial, varies))
    shape = max(model(0, 0).shape for model in models)

    def psf_at(down: float, across: float) -> BlurSpec:
        cell = np.array([crop_or_pad(model(down, across), shape) for model in models]).round(7)
        return BlurSpec("psf", values=cell[None, None] if models[1:] else cell[0])

    count = int(np.clip((_MOST_VALUES / len(models)) ** 0.5 / shape[0], 2, _MOST_CELLS))
    nodes = np.linspace(-1, 1, count) if varies else [0]
    cells = tuple(itertools.starmap(psf_at, itertools.product(nodes, nodes)))
    grid = BlurSpec("grid", {"columns": count, "layout": "sources", "measured": "stars"}, cells=cells)
    return grid if varies else cells[0], cells[len(cells) // 2].values.reshape(-1, *shape).mean(0)


def _isolated_stars(
    plane: Plane, window: Window, saturation: float, fwhm: float
) -> Iterator[tuple[tuple[int, ...], tuple[Array, float]]]:
    """Yield each star's pixel, with its cutout in colour and its signal-to-noise ratio, brightest first."""
    values, missing = plane.read(window)
    unusable = (values.max(0) >= UNSATURATED * saturation) | (False if missing is None else missing)
    values = fill_missing(values, missing)
    detail = ndimage.gaussian_filter(values.mean(0), _DETECTION_WIDTH * fwhm)
    detail -= ndimage.gaussian_filter(detail, _NEBULA_WIDTH * fwhm)
    noise = max(robust_sigma(detail), 1e-5 * float(detail.max()), 1e-30)
    found = find_sources(detail, _DETECTION * noise, 2, _MOST_PEAKS)
    is_alone = (found.margins > 2 * fwhm) & (found.clearances(_NEIGHBOUR_HEIGHT) > _NEIGHBOUR_REACH * fwhm)
    reach = int(np.clip(_CUTOUT_RADIUS * fwhm + 3, 7, 50))
    for place in found.places[is_alone & (found.heights > BRIGHT * noise)]:
        if not cut_out(unusable, place, [round(fwhm)] * 2)[0].any():
            cutout = _subtract_sky(cut_out(values, place, [reach] * 2)[0])
            yield tuple(place + [span.start for span in window]), (cutout, detail[*place] / noise)


def _subtract_sky(cutout: Array) -> Array:
    """Subtract a plane through the cutout's rim, fitted again without the neighbours that lie there."""
    down, across = offsets(cutout.shape[-1] // 2)
    terms, rim = (
        np.dstack([np.ones_like(down), down, across]),
        abs(np.hypot(down, across) / down.max() - 1) < _RIM,
    )
    rest = cutout - np.median(cutout.mean(0)[rim])
    for _ in range(3):
        misses = abs(rest.mean(0))
        clear = rim & (misses <= 4 * np.median(misses[rim]))
        rest = cutout - np.moveaxis(terms @ np.linalg.lstsq(terms[clear], cutout[:, clear].T)[0], -1, 0)
    return rest


def _adaptive_moments(cutouts: Array, fwhm: float) -> tuple[Array, Array]:
    """Return each star's centre and ellipse, weighted by its best Gaussian (Bernstein and Jarvis, 2002)."""
    grid = offsets(min(cutouts.shape[-1] // 2, round(_FWHM_PER_SIGMA * fwhm)))
    light, pixels = crop_or_pad(cutouts, grid[0].shape).reshape(len(cutouts), -1), grid.reshape(2, -1).T
    centres, covariances = np.zeros((len(light), 2)), np.eye(2) * (fwhm / _FWHM_PER_SIGMA) ** 2
    for _ in range(_MOMENT_STEPS):
        apart = pixels - centres[:, None]
        weights = light * np.exp(-0.5 * np.sum(apart @ np.linalg.inv(covariances) * apart, -1))
        weighted = apart * (weights / np.maximum(weights.sum(1, keepdims=True), 1e-30))[..., None]
        centres = (centres + weighted.sum(1)).clip(-fwhm, fwhm)
        variances, axes = np.linalg.eigh(2 * weighted.mT @ apart)
        # Under this variance, in pixels squared, the weights would shrink onto a single pixel.
        variances = variances.clip(0.15, 2 * fwhm**2)[:, None]
        covariances = axes * variances @ axes.mT
    (down, skew), (_, across) = (axes * np.log(variances) / 2 @ axes.mT).T
    return centres, np.column_stack([(down + across) / 2, (down - across) / 2, skew])


def _monomials(places: Array) -> Array:
    return np.prod(places[..., None, :] ** _POWERS, -1)


def _ridge_fit(places: Array, ellipses: Array, weights: Array, sizes: Array) -> tuple[Array, Array]:
    """Fit a polynomial whose terms have about these sizes. Also return its leave-one-out residuals."""
    design = _monomials(places) * sizes
    gain = np.linalg.solve(design.T * weights @ design + np.eye(len(sizes)), design.T * weights)
    fit, leverage = gain @ ellipses, np.sum(design * gain.T, 1, keepdims=True)
    return sizes[:, None] * fit, (ellipses - design @ fit) / np.maximum(1 - leverage, 1e-9)


def _select_polynomial(places: Array, ellipses: Array, weights: Array, vary: str) -> tuple[Array, Array]:
    """Choose the sizes of the polynomial's terms by cross-validation, which is `_CONSTANT` for one PSF.

    Also return the stars' weights, with 0 for galaxies and pairs.
    """

    def cross_validate(sizes: Array) -> tuple[float, Array, Array]:
        """Return the cost of a fit that is reweighted after Cauchy, its sizes and its weights."""
        cauchy = np.ones_like(weights)
        for _ in range(6):
            squares = weights * np.mean(_ridge_fit(places, ellipses, weights * cauchy, sizes)[1] ** 2, 1)
            cauchy = 1 / (1 + (squares / max(4 * np.median(squares), 2)) ** 2)
        return np.log1p(squares / 2).mean(), sizes, weights * cauchy * (cauchy > _OUTLIER)

    constant = cross_validate(_CONSTANT)
    if vary == "no" or len(places) < (_FEWEST if vary == "yes" else _FEWEST_TO_VARY):
        return constant[1:]
    tried = (cross_validate(_CONSTANT + scale * _TERM_SIZES) for scale in _SCALES)
    cost, sizes, kept = min(tried, key=lambda each: each[0])
    change = np.ptp(_monomials(places) @ _ridge_fit(places, ellipses, kept, sizes)[0], axis=0).max()
    varies = vary == "yes" or (cost < _WORTHWHILE * constant[0] and change > _ALIKE)
    return (sizes, kept) if varies else constant[1:]


def _psf_model(
    cutouts: Array, centres: Array, places: Array, polynomial: Array, varies: bool
) -> Callable[[float, float], Array]:
    """Stack one colour's stars with their ellipses made circles. Return its PSF as a function of place."""
    size = np.median(_monomials(places) @ polynomial[:, 0])
    # The warped cutouts are smaller, so that they reach past the originals only in their corners.
    fwhm, half = _FWHM_PER_SIGMA * np.exp(size), int(0.8 * (cutouts.shape[-1] // 2))

    def stretch(place: Array) -> Array:
        own, along, skew = (_monomials(place) @ polynomial - [size, 0, 0]).clip(-_MOST_STRETCH, _MOST_STRETCH)
        return linalg.expm([[own + along, skew], [skew, own - along]])

    stars = np.array(list(map(_warp, cutouts, map(stretch, places), centres, itertools.repeat(half))))
    core = core_of(half, fwhm)
    fluxes = np.maximum(stars[:, core].sum(1), 1e-30)
    stars /= fluxes[:, None, None]
    base, coma = stack_stars(stars, fluxes, fwhm), np.zeros((2, *core.shape))
    if varies:
        lopsided = (stars - stars[:, ::-1, ::-1])[:, core] / 2
        coma[:, core] = _fit_coma(lopsided, fluxes, places) * crop_or_pad(base, core.shape)[core].sum()

    def psf_at(down: float, across: float) -> Array:
        place = np.array([down, across])
        circular = base + np.tensordot(place, crop_or_pad(coma, base.shape), 1)
        kernel = _warp(circular, np.linalg.inv(stretch(place)), 0, len(base) // 2).clip(0)
        return kernel / kernel.sum()

    return psf_at


def _fit_coma(lopsided: Array, fluxes: Array, places: Array) -> Array:
    """Return how the stars' odd part grows down and across the frame, shrunk unless it is significant."""
    weights = np.minimum(fluxes, np.quantile(fluxes, 0.7))[:, None]
    terms, lopsided = np.column_stack([places, np.ones(len(places))]) * weights, lopsided * weights
    fit = np.linalg.lstsq(terms, lopsided)[0]
    explained, left = np.sum((terms[:, :2] @ fit[:2]) ** 2), np.sum((lopsided - terms @ fit) ** 2)
    return fit[:2] * max(0, 1 - 6 * left / max(len(places) - 3, 1) / max(explained, 1e-30))


def _warp(image: Array, matrix: Array, centre: Array | float, half: int) -> Array:
    """Sample a square around a centre near the image's middle, with its offsets mapped by a matrix."""
    corner = len(image) // 2 + centre - half * matrix.sum(1)
    shape = (2 * half + 1,) * 2
    return ndimage.affine_transform(image, matrix, corner, shape, order=SPLINE_ORDER, mode="nearest")
