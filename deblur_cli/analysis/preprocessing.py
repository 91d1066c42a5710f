"""Before anything is measured, set aside the pixels, the offset and the header facts that would mislead."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.bad_pixels import find_bad_pixels
from deblur_cli.analysis.noise import photon_noise
from deblur_cli.analysis.statistics import ImageStatistics, Range, is_plain_copy
from deblur_cli.base.errors import InputError
from deblur_cli.image.planes import depth_axis, fill_missing, planes_of, spread_windows
from deblur_cli.image.source import Source
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

# An offset of this many times the values' spread leaves them only 14 of single precision's 24 bits.
_LARGE_OFFSET = 1000
# Stuck pixels are at most this share of a picture. More are an area with no data.
_FEW = 0.002
# The gain that is fitted to the data may be off by up to this factor.
_GAIN_TOLERANCE = 3
# The variance fits the gain within this factor, and is beyond any doubt at odds with it from this one on.
_VARIANCE_TOLERANCE = 2
_GROSS_VARIANCE = 20
# A level under this many σ may be a subtracted sky.
_ZERO_LEVEL = 5
# A border of padding up to this many pixels wide gets no warning.
_HAIRLINE = 2
# Beside its saturated core, a well-sampled star has over this share of the saturation level.
_FAINT_RIM = 0.1
# Pages of one channel differ by less than this share of the mean square difference between channels.
_INTERLEAVED = 0.5


def preprocess(
    sources: Sequence[Source], settings: Settings, has_levels: bool = False
) -> tuple[list[Source], list[str]]:
    """Return the frames as they are to be analysed and solved, and warnings of what was set aside.

    A simulation's input is sharp, so steps in it are real, and it passes unchanged. So does a plain copy.
    `has_levels` says that the caller holds bounds or targets in the file's units, so no offset is taken off.
    """
    if settings.simulate or is_plain_copy(settings):
        return list(sources), []
    frames, warnings = [], []
    for source in sources:
        source = _mask_bleed_trails(_mask_bad_pixels(source))
        warnings += _bad_pixel_warnings(source)
        if "gain" in source.facts and _takes_header_gain(settings.noise) and _contradicts_gain(source):
            warnings.append(
                f"the header's gain of {source.facts['gain']:g} e⁻/ADU does not fit the data's noise, "
                "which was measured instead; --noise poisson:gain=G sets it"
            )
            kept = {key: value for key, value in source.facts.items() if key not in ("gain", "read")}
            source = replace(source, facts=kept)
        frames.append(source)
    pedestal = 0 if has_levels else _pedestal(frames, settings)
    return [replace(frame, pedestal=pedestal) for frame in frames], list(dict.fromkeys(warnings))


def _mask_bad_pixels(source: Source) -> Source:
    flaws, dtype = find_bad_pixels(source), source.pixels.dtype
    # As with any hot pixel, a photograph's is mended, and a measurement's is left for its owner to see.
    is_photograph = dtype.kind == "u" and dtype.itemsize <= 2 and not source.measurement
    if flaws.stuck and is_photograph and not set("ZC") & set(source.axes):
        parts = (plane.samples(window) for plane in planes_of(source) for window in plane.bands())
        count = sum(np.count_nonzero(np.isin(part, flaws.stuck)) for part in parts)
        flaws = replace(flaws, mends_stuck=bool(count <= _FEW * math.prod(source.pixels.shape)))
    return replace(source, bad_pixels=flaws)


def _mask_bleed_trails(source: Source) -> Source:
    """Mask the charge that saturated stars have spilt along a CCD's columns.

    It never passed through the optics, so it meets the sky in one step, where a star's core has a bright rim.
    """
    if not source.is_deep or source.camera or source.is_micrograph or source.mosaic:
        return source
    stats = ImageStatistics(planes_of(source), source.nominal_white or 1)
    # One mask serves all planes, which suits a telescope's but not the slices of a specimen.
    if (stats.planes[1:] and not source.measurement) or stats.saturation is None or not stats.instrument:
        return source
    trails, level = np.zeros(stats.planes[0].shape, bool), stats.saturation
    for plane in stats.planes:
        for window in plane.bands():
            values = fill_missing(*plane.read(window)).max(0)
            if (saturated := values >= level).any():
                sky = np.median(values)
                is_abrupt = ndimage.minimum_filter(values, 3) - sky < _FAINT_RIM * (level - sky)
                spilt = ndimage.binary_propagation(saturated & is_abrupt, mask=saturated)
                # The pixel at each end of a column is only partly filled.
                trails[window] |= ndimage.binary_dilation(spilt)
    return source.with_mask(trails) if trails.any() else source


def check_not_interleaved(source: Source) -> None:
    """Refuse unlabelled pages as a volume if each is far more like a later page than like the next."""
    if depth_axis(source) not in ("I", "Q") or len(planes := planes_of(source)) < 6:
        return
    window = spread_windows(planes[0].shape, 128, 1)[0]
    pages = np.array([plane.read(window)[0] for plane in planes[:48]], float)
    changes = {lag: np.mean((pages[lag:] - pages[:-lag]) ** 2) for lag in range(1, min(len(pages) // 2, 6))}
    period = min(changes, key=changes.__getitem__)
    if changes[period] < _INTERLEAVED * changes[1]:
        raise InputError(
            f"its pages have no labels, and seem to alternate between {period} channels; "
            f"add --axes ZC{period}YX if they do, or --axes ZYX if they are all slices"
        )


def missing_optics(stats: ImageStatistics) -> str | None:
    """Return what to ask for, if the picture is a specimen from which no PSF can be estimated."""
    source = stats.source
    optics = "--blur widefield:na=1.4,wavelength=520" + ",pixel=0.065" * ("pixel" not in source.facts)
    axis = depth_axis(source)
    is_unlabelled = axis and not source.measurement and stats.is_series and not stats.is_star_field
    if axis == "Z" or is_unlabelled:
        optics += ",step=0.2" * ("step" not in source.facts)
        others = "; if the pages are not slices, add --axes TYX or --frames" * (axis != "Z")
        cause = "a stack's PSF cannot be estimated from the specimen"
    elif stats.shows_cells:
        others = "; if the spots are true points, add --blur stars"
        cause = "it seems to show cells, whose own softness cannot be told from the blur"
    else:
        return None
    return (
        f"{cause}, so it was left as it is; give the objective's NA and the emission wavelength, "
        f"as in {optics} (nm and µm), or a measured --psf{others}"
    )


def _bad_pixel_warnings(source: Source) -> list[str]:
    flaws, warnings = source.bad_pixels, []
    kept = "were left out of the fit and keep their values; --fill restores them too"
    if flaws.padding is not None and not _is_hairline(source):
        warnings.append(
            f"the pixels at exactly {flaws.padding:g} look like padding or lost data, so they {kept}"
        )
    if flaws.stuck:
        values = ", ".join(f"{value:g}" for value in flaws.stuck[:3]) + ", ..." * (len(flaws.stuck) > 3)
        fate = "were replaced from their surroundings" if flaws.mends_stuck else kept
        warnings.append(f"the pixels at {values} look stuck, or like a no-data code, so they {fate}")
    return warnings


def _is_hairline(source: Source) -> bool:
    """Return whether the padding is a thin border, such as cropping leaves on many photographs."""
    if source.bad_pixels.scene is None or source.measurement:
        return False
    top, bottom, left, right = source.bad_pixels.scene
    return max(top, left, source.length("Y") - bottom, source.length("X") - right) <= _HAIRLINE


def _takes_header_gain(noise: NoiseSpec) -> bool:
    return noise.kind == "auto" or (noise.kind == "poisson" and "gain" not in noise.params)


def _contradicts_gain(source: Source) -> bool:
    """Return whether the gain predicts neither the background's noise nor its rise with the signal."""
    planes, gain = planes_of(source), source.facts["gain"]
    stats = ImageStatistics(planes, Range.of(planes).size or 1)
    blocks, unit = stats.blocks, stats.full_scale
    measured = (blocks.white_level() * unit) ** 2
    if not measured:
        return False
    level = float(np.median(blocks.levels[: len(blocks.levels) // 2 + 1])) * unit
    expected = max(level, 0) / gain + (source.facts.get("read", 0) / gain) ** 2
    if 1 / _VARIANCE_TOLERANCE < expected / measured < _VARIANCE_TOLERANCE:
        return False
    slope = photon_noise(blocks).slope * unit
    if measured > expected:
        # A subtracted sky leaves its noise behind, but then the level is about zero.
        return level > _ZERO_LEVEL * measured**0.5 and (
            slope * gain > _GAIN_TOLERANCE or measured > _GROSS_VARIANCE * expected
        )
    # A bias level has no noise, but then the noise still rises with the signal as predicted.
    rise = float(np.quantile(blocks.levels, 0.99) * unit - level) / gain
    return slope * gain < 1 / _GAIN_TOLERANCE and rise > _GAIN_TOLERANCE * measured


def _pedestal(frames: Sequence[Source], settings: Settings) -> float:
    """Return the offset to take off: zero, unless it is large and no setting refers to a level on it."""
    first = frames[0]
    if first.pixels.dtype.itemsize <= 2 or first.alpha or "saturation" in first.facts:
        return 0
    found = Range.of([plane for frame in frames for plane in planes_of(frame)])
    lower, upper = (-math.inf, math.inf) if isinstance(settings.bounds, str) else settings.bounds
    refers_to_levels = (
        lower not in (0, -math.inf)
        or upper < math.inf
        or not isinstance(settings.background, str)
        or abs(settings.noise.params.get("offset", 0)) > found.size / 2
        or settings.boundary == "zero"
        or settings.curve_for(first.camera)
    )
    # The restoration is left room to undershoot.
    return 0 if refers_to_levels or found.offset < _LARGE_OFFSET else found.low - (found.high - found.low)
