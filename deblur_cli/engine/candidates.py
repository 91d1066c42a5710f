"""Offer blurs to choose from by eye: a range of sizes or angles, and the few that are most likely."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Exposure, Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.decisions.blurs import blur_for
from deblur_cli.engine.naming import name_blur
from deblur_cli.engine.preview import Cut, Preview
from deblur_cli.engine.render import Context
from deblur_cli.image.planes import salient_windows
from deblur_cli.image.region import Box, box_of
from deblur_cli.image.resampling import bin_source
from deblur_cli.image.source import Source
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.families import PARAMETRIC
from deblur_cli.psf.kernels import correlation
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings, parse_layer

Flags = dict[str, str]
"""Options of `deblur restore`, as they are typed."""
# A family's own sizes suit a picture of up to this side.
_USUAL_SIDE = 2400
_LEAST_SIDE = 480
# They shrink with a picture under the second side and grow with one over the first, within these factors.
_SCALES = (0.25, 2.5)
# Under a shorter streak than this, all angles look alike.
_LEAST_STREAK = 9
_CANDIDATES = 4
# Kernels with a higher normalised cross-correlation than this give much the same picture.
_ALIKE = 0.85
# Each further estimate costs as much as the first, so only this many other regions are tried.
_REGIONS = 2
# An estimate from a highlight or a region is offered only above this confidence.
_LEAST_CONFIDENCE = 0.3
# A blur of a guessed size has this model mismatch.
_DOUBT = "0.6"
# The likeliest blur is also offered at these multiples of its size.
_OTHER_SIZES = (1.4, 0.7, 2, 2.8)
_CROP_SIDE = 400
# A highlight is sought on a copy of about this side, as a spot narrower than the second figure that stands
# out of its surroundings by the third, as a share of white.
_HIGHLIGHT_SEARCH_SIDE = 1000
_HIGHLIGHT_WIDTH = 25
_HIGHLIGHT_CONTRAST = 0.6


@dataclass(frozen=True)
class Tile:
    """A crop for the sheet of candidates, as (colours, Y, X) in shares of white."""

    name: str
    flags: Flags
    crop: Array
    kernel: Array | None


def size_ranges(source: Source) -> dict[str, tuple[float, float]]:
    """Return the least and greatest size worth trying for each family. They grow with the picture."""
    side = max(source.length("X"), source.length("Y"))
    scale = float(np.clip(side / np.clip(side, _LEAST_SIDE, _USUAL_SIDE), *_SCALES))
    return {name: (each.sizes[0], round(each.sizes[1] * scale)) for name, each in PARAMETRIC.items()}


def sweep(spec: BlurSpec, key: str, source: Source, count: int, depth: int = 0) -> list[BlurSpec]:
    """Return the blur at `count` sizes or angles: over the whole range, or nearer its own at each `depth`."""
    places = (np.arange(count) - (count - 1) // 2) * (2 / (count - 2)) ** depth
    if key == "angle":
        step = 180 / count
        if not depth and spec.family == "motion":
            spec = _with(spec, "length", max(spec.params["length"], _LEAST_STREAK))
        values = (spec.params.get(key, 0) + step * places) % 180 if depth else step * np.arange(count)
    else:
        values = np.geomspace(*size_ranges(source)[spec.family], count)
        values = spec.params[key] * (values[1] / values[0]) ** places if depth else values
    return [_with(spec, key, value) for value in dict.fromkeys(_round_size(spec, each) for each in values)]


def likely_blurs(analyse_with: Callable[[Flags], Analysis]) -> Iterator[tuple[Flags, str]]:
    """Yield the flags and the plain names of up to four blurs that differ from each other, likeliest first.

    `analyse_with` analyses the picture under flags that are laid over the user's own.
    """
    first = analyse_with({})
    kept: list[Blur] = []
    for flags in _alternatives(first):
        try:
            exposure = analyse_with(flags).leading
        except InputError:
            continue
        if ":" in flags.get("blur", ""):
            # One analysis may serve every blur that is given.
            exposure = replace(exposure, blur=parse_layer(flags)["blur"], estimate=None)
        blur = blur_for(exposure.blur, first.source)
        # A guess at a lamp or a region may hold nothing to go by.
        guess = exposure.estimate if {"streak", "region"} & flags.keys() else None
        is_likely = guess is None or guess.confidence > _LEAST_CONFIDENCE
        if is_likely and not blur.is_point and not any(_are_alike(blur, other) for other in kept):
            kept.append(blur)
            yield flags, name_blur(exposure)
        if len(kept) == _CANDIDATES:
            return


def candidate_tiles(first: Analysis, inputs: Inputs, asked: Settings, context: Context) -> list[Tile]:
    """Return a salient crop as it is, and as `restore` would give it under each of the likely blurs."""
    source, stats, previews = first.source, first.leading.stats, {}

    def analyse_with(flags: Flags) -> Analysis:
        # Another blur takes the place of whatever steered the first estimate.
        settings = (
            replace(asked, **{"streak": None, "vary": "auto", **parse_layer(flags)}) if flags else asked
        )
        previews[str(flags)] = (analyse(inputs, settings) if flags else first), settings
        return previews[str(flags)][0]

    plane, window = salient_windows(stats.planes, _CROP_SIDE, 1, asked.region or stats.box)[0]
    at = tuple(
        plane.index(axis) if axis not in plane.space else plane.shape[0] // 2
        for axis in source.axes
        if axis not in "YXS"
    )
    cut = Cut(at, box_of(window))
    tiles = [Tile("input", {}, cut.of(source, first.full_scale), None)]
    for flags, name in likely_blurs(analyse_with):
        analysis, settings = previews[str(flags)]
        preview = Preview(analysis, decide(analysis, settings)).without_fallback()
        kernel = preview.plan.leading.degradation.blur.typical
        tiles.append(Tile(name, flags, preview.restore(cut, context)[0], kernel))
    return tiles


def _alternatives(first: Analysis) -> Iterator[Flags]:
    """Yield other ways to find the blur, and other readings of it, the most promising first."""
    exposure, estimate = first.leading, first.leading.estimate
    found = [each.spec for each in estimate.candidates] if estimate else [exposure.blur]
    sized = [spec for spec in found if spec.family in PARAMETRIC]
    yield {}
    if not first.is_measurement and exposure.stats.saturation:
        yield from ({"blur": "auto", "streak": place} for place in _highlights(exposure))
    if exposure.blur.family == "field":
        yield {"blur": "auto", "vary": "no"}
    if estimate and not estimate.leaves_alone:
        # A score is the predicted error in dB against the input. These gain half as much as the best.
        close = [each.spec for each in estimate.candidates if each.score <= estimate.candidates[0].score / 2]
        yield from (_given(spec, exposure) for spec in sized[:2] if spec in close)
    if not first.is_measurement:
        is_moved = exposure.blur.family not in ("defocus", "gaussian", "moffat")
        yield from ({"blur": "shake", "region": box} for box in _regions(exposure) if is_moved)
        yield {"blur": "auto", "vary": "yes"}
        families = ("shake", "motion", "defocus") if is_moved else ("defocus", "motion", "shake")
        yield from ({"blur": family, "vary": "no"} for family in families)
    spec = sized[0] if sized else BlurSpec("gaussian", PARAMETRIC["gaussian"].usual)
    key = spec.kind.size_key
    for factor in _OTHER_SIZES:
        yield _given(_with(spec, key, _round_size(spec, factor * spec.params[key])), exposure)


def _given(spec: BlurSpec, exposure: Exposure) -> Flags:
    """Return the flags for a blur of known size, which is not exact, under the estimated camera response."""
    found = exposure.with_curve(Settings()).curve
    curve = {} if isinstance(found, str) else {"curve": f"{found.gamma:g},{found.shoulder:g}"}
    return {"blur": str(spec), "doubt": _DOUBT, **curve}


def _highlights(exposure: Exposure) -> Iterator[str]:
    """Yield the place of the brightest small highlight, if any. Its streak is an image of the PSF."""
    plane = exposure.stats.planes[0]
    factor = max(max(plane.shape) // _HIGHLIGHT_SEARCH_SIDE, 1)
    small = replace(plane, source=bin_source(plane.source, factor))
    contrast = ndimage.white_tophat(small.read(small.whole)[0].mean(0), _HIGHLIGHT_WIDTH)
    if contrast.ndim == 2 and contrast.max() > _HIGHLIGHT_CONTRAST * exposure.stats.full_scale:
        row, col = ndimage.maximum_position(ndimage.uniform_filter(contrast, _HIGHLIGHT_WIDTH // 3))
        yield f"{col * factor},{row * factor}"


def _regions(exposure: Exposure) -> Iterator[str]:
    """Yield separate boxes, of half the frame's side, that have the strongest edges."""
    stats = exposure.stats
    area = stats.box or box_of(stats.planes[0].whole)
    side = min(area[2:]) // 2
    boxes: list[Box] = []
    for _, window in salient_windows(stats.planes, side, None, area):
        box = box_of(window)
        if len(boxes) < _REGIONS and all(abs(np.subtract(box, other)).max() >= side for other in boxes):
            boxes.append(box)
            yield ",".join(map(str, box))


def _are_alike(one: Blur, other: Blur) -> bool:
    flat = (blur.typical.reshape(-1, *blur.shape[-2:]).sum(0) for blur in (one, other))
    # A map that is mostly one kernel acts as that kernel does.
    is_mixed = [bool(blur.field and blur.field.areas[1:].max(initial=0) < 0.5) for blur in (one, other)]
    return is_mixed[0] == is_mixed[1] and correlation(*flat) > _ALIKE


def _round_size(spec: BlurSpec, value: float) -> float:
    return max(round(value), 1) if spec.family == "box" else round(float(value), 2 if value < 10 else 1)


def _with(spec: BlurSpec, key: str, value: float) -> BlurSpec:
    return replace(spec, params={**spec.params, key: value})
