"""Find the parts of a picture that lack a blur: they have fine detail that it would have removed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array, Window
from deblur_cli.image.noise import Noise
from deblur_cli.image.planes import Plane, fill_missing
from deblur_cli.image.region import resize_box, window_of
from deblur_cli.operators.bases import Fourier

CELL = 4
"""The side of the squares that are judged."""
# The filters are this short, so that a sharp edge does not show in its neighbours.
_SIDE = 5
# Of the filters of that size, this many respond little under a blur.
_FILTERS = 11
# The noise that they are designed for, relative to a sharp picture's gradients.
_DESIGN_NOISE = 0.004
# The thresholds are set by hand. Detail for each unit of contrast is about 1 in a sharp picture.
# Plain detail exceeds this ratio, this many times the ratio under the blur, and this many σ.
_PLAIN = 0.2
_MARGIN = 5
_PLAIN_SIGMAS = 3.0
# A sharp part needs this many cells of plain detail.
_PLAIN_CELLS = 40
# Where sharp parts are expected, fewer σ and fewer cells will do.
_EXPECTED_SIGMAS = 2.0
_EXPECTED_CELLS = 10
# The part then reaches as far as there is likely detail, which has these lower thresholds.
_LIKELY = 0.05
_LIKELY_MARGIN = 1.3
_LIKELY_SIGMAS = 1.3
# Gaps of up to twice this many cells, between sharp edges, are sharp too.
_BRIDGE = 2
# Contrast is taken over the first of these distances at which the blur leaves little detail beside it.
_LAGS = (1, 2, 4, 8, 16)
_MOST_USUAL = 0.05
# However clean a picture is, detail under this share of its range may be the kernel's own error.
_LEAST_NOISE = 0.005
# A blurred island that is under this many kernels wide is only a gap in the evidence.
_ISLAND = 2
# The measures of neighbouring cells are averaged by a Gaussian of this σ, which reaches this many cells.
_SMOOTHING = 0.8
_SMOOTHING_REACH = 3
# A band is held in about ten arrays of doubles, which must stay small beside the program itself.
_BAND_PIXELS = 2**18
# From this lag on, a finding must be borne out by the spectrum of a window of at least this side.
_WEAK_LAG = 8
_LEAST_WINDOW = 96
# The kernel's spectrum has a trough where it falls under this share of its surroundings.
_TROUGH = 0.15
# A picture that has over this share of its usual power there lacks the blur.
_FILLED = 0.55


def sharp_cells(
    plane: Plane, area: Window, kernel: Array, noise: Noise, ceiling: float | None, is_expected: bool
) -> Array:
    """Return two maps of the area's cells: those that lack the blur, and those of them where that is plain.

    If some are expected to lack it, less evidence will do.
    """
    from scipy import ndimage

    probe = _Probe.of(kernel)
    is_plain, is_likely = _detail_in_cells(
        plane, area, probe, noise, ceiling, _EXPECTED_SIGMAS if is_expected else _PLAIN_SIGMAS
    )
    is_likely = ndimage.grey_closing(is_likely, 2 * _BRIDGE + 1)
    parts, count = ndimage.label(is_likely)
    plain_cells = np.bincount(parts[is_plain], minlength=count + 1)
    if plain_cells.max() < (_EXPECTED_CELLS if is_expected else _PLAIN_CELLS):
        return np.zeros((2, *is_likely.shape), bool)
    if probe.lag >= _WEAK_LAG and not _fills_the_troughs(plane, area, is_plain, kernel, noise.sigma):
        return np.zeros((2, *is_likely.shape), bool)
    # The picture is not under one blur, so less evidence will do for its other parts.
    is_sharp = (plain_cells > 0)[parts]
    ndimage.label(~is_sharp, output=parts)
    is_small = np.bincount(parts.ravel()) * CELL**2 < (_ISLAND * max(kernel.shape)) ** 2
    return np.stack([is_sharp | is_small[parts], is_sharp & ndimage.grey_closing(is_plain, 2 * _BRIDGE + 1)])


def _detail_in_cells(
    plane: Plane, area: Window, probe: _Probe, noise: Noise, ceiling: float | None, sigmas: float
) -> tuple[Array, Array]:
    """Return the cells with plain detail, and those with likely detail. It works a band at a time."""
    from scipy import ndimage

    down, across = area
    shape = [-(-(span.stop - span.start) // CELL) for span in area]
    surplus, is_likely = np.empty(shape, np.float32), np.empty(shape, bool)
    gain = (probe.filters**2).sum() / _FILTERS
    rows = max(_BAND_PIXELS // CELL**2 // shape[1], 2 * _SMOOTHING_REACH)
    levels = []
    for first in range(0, shape[0], rows):
        above = min(first, _SMOOTHING_REACH)
        bottom = min(down.start + CELL * (first + rows + _SMOOTHING_REACH), down.stop)
        band = slice(down.start + CELL * (first - above), bottom), across
        detail, contrast, level, is_clipped = _cell_means(plane, band, probe, ceiling)
        detail, contrast = ndimage.gaussian_filter([detail, contrast], _SMOOTHING, axes=(1, 2))
        variance = np.maximum(noise.slope * level + noise.floor, noise.sigma**2)
        plain = detail - max(_PLAIN, _MARGIN * probe.usual) * (contrast + variance)
        likely = detail - max(_LIKELY, _LIKELY_MARGIN * probe.usual) * (contrast + variance)
        # Clipping gives a blurred lamp a hard edge.
        plain *= (plain > sigmas**2 * gain * variance) & (ndimage.maximum_filter(is_clipped, 3) == 0)
        surplus[first : first + rows] = (plain / noise.sigma**2)[above : above + rows]
        is_likely[first : first + rows] = (likely > _LIKELY_SIGMAS**2 * gain * variance)[above : above + rows]
        levels += [level.min(), level.max()]
    return surplus > gain * (sigmas * _LEAST_NOISE * np.ptp(levels) / noise.sigma) ** 2, is_likely


def _fills_the_troughs(plane: Plane, area: Window, suspects: Array, kernel: Array, sigma: float) -> bool:
    """Whether the spectrum, where the suspects are thickest, lacks the dips that the kernel's has.

    A thin or small kernel passes so much of a fine texture that detail alone proves nothing.
    """
    from scipy import ndimage

    side = max(_LEAST_WINDOW, 4 * max(kernel.shape))
    crowd = ndimage.gaussian_filter(suspects, side / CELL / 6, output=np.float32, mode="constant")
    cell = np.unravel_index(crowd.argmax(), crowd.shape)
    row, col = (span.start + CELL * int(at) for span, at in zip(area, cell, strict=True))
    box = resize_box((col, row, 0, 0), 1, side, plane.shape)
    grey = fill_missing(*plane.read(window_of(box), float)).mean(0)
    taper = np.outer(*map(np.hanning, grey.shape))
    power = abs(np.fft.fft2((grey - grey.mean()) * taper)) ** 2 / (taper**2).sum() - sigma**2
    transfer = abs(np.fft.fft2(kernel, grey.shape)) ** 2
    width = np.divide(grey.shape, max(*kernel.shape, 8)) / 2
    around, usual = (ndimage.gaussian_filter(each, width, mode="wrap") for each in (power, transfer))
    is_clear = around > sigma**2
    dips = (transfer < _TROUGH * usual) & is_clear
    if not dips.any():
        return False
    filling = np.mean(power[dips] / around[dips]) / np.mean(power[is_clear] / around[is_clear])
    return bool(filling > _FILLED)


@dataclass(frozen=True)
class _Probe:
    """Measures detail and contrast. Both are 1 for a sharp picture whose power falls as 1/f²."""

    filters: Array
    """Those that respond least under the blur."""
    lag: int
    """Contrast is taken over this many pixels: enough that the blur leaves most of it."""
    contrast: float
    usual: float
    """Detail for each unit of contrast, under the blur."""

    @classmethod
    def of(cls, kernel: Array) -> _Probe:
        """Design a kernel's filters: the generalised eigenvectors of blurred against sharp covariance."""
        from scipy.linalg import eigh, null_space

        basis, (y, x) = Fourier((256, 256)), np.indices((_SIDE, _SIDE)).reshape(2, -1)
        scene = np.where(basis.laplacian > 0, 1 / basis.laplacian.clip(1e-9), 0)
        sharp, blurred = (
            basis.inverse(power + 0j) for power in (scene, scene * abs(basis.response(kernel)) ** 2)
        )
        curved = null_space(np.array([np.ones_like(y), y, x]))
        of_sharp, of_blurred = (
            curved.T @ each[y[:, None] - y, x[:, None] - x] @ curved for each in (sharp, blurred)
        )
        chosen = eigh(of_blurred + _DESIGN_NOISE * np.eye(len(of_sharp)), of_sharp)[1][:, :_FILTERS]
        detail = np.trace(chosen.T @ of_blurred @ chosen) / _FILTERS
        for lag in _LAGS:
            full, left = (2 * (2 * each[0, 0] - each[lag, 0] - each[0, lag]) for each in (sharp, blurred))
            if (usual := detail * full / left) < _MOST_USUAL:
                break
        return cls((curved @ chosen).T.reshape(_FILTERS, _SIDE, _SIDE), lag, full, usual)


def _cell_means(plane: Plane, band: Window, probe: _Probe, ceiling: float | None) -> Array:
    """Of the squared detail, the squared contrast, the level, and whether pixels are clipped."""
    from scipy import ndimage

    outer = tuple(
        slice(max(span.start - _SIDE - probe.lag, 0), min(span.stop + _SIDE + probe.lag, size))
        for span, size in zip(band, plane.shape, strict=True)
    )
    values, missing = plane.read(outer, float)
    grey = fill_missing(values, missing).mean(0)
    detail = sum(ndimage.correlate(grey, each, mode="nearest") ** 2 for each in probe.filters) / _FILTERS
    # Neither the frame's edge nor a hole's is detail.
    is_unknown = np.zeros(grey.shape, bool) if missing is None else missing
    detail *= ~ndimage.maximum_filter(is_unknown, _SIDE, mode="constant", cval=True)
    step = np.r_[-1, np.zeros(probe.lag - 1), 1] / probe.contrast**0.5
    contrast = sum(ndimage.correlate1d(grey, step, axis, mode="nearest") ** 2 for axis in (0, 1))
    maps = np.array([detail, contrast, grey, values.max(0) >= (ceiling or np.inf)])
    for axis, (span, around) in enumerate(zip(band, outer, strict=True), 1):
        lines = np.arange(span.start, span.stop + (span.start - span.stop) % CELL).clip(max=span.stop - 1)
        maps = maps.take(lines - around.start, axis)
    return maps.reshape(4, maps.shape[1] // CELL, CELL, -1, CELL).mean((2, 4))
