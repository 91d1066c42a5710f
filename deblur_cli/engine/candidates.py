"""Ranges of blurs, and a crop restored under them, for choosing by eye."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.decisions.blurs import blur_for
from deblur_cli.engine.preview import Preview
from deblur_cli.engine.render import Context, render
from deblur_cli.image.planes import telling_windows
from deblur_cli.image.source import Source
from deblur_cli.psf.kernels import likeness, spread
from deblur_cli.settings.blur import USUAL, BlurSpec
from deblur_cli.settings.options import Settings

# The sizes that are worth trying, in pixels, on a picture of up to `_USUAL_SIDE`.
_SIZES = {"defocus": (1.0, 24.0), "motion": (3.0, 80.0), "gaussian": (0.6, 10.0), "moffat": (1.5, 16.0)}
_SIZES |= {"airy": (1.5, 16.0), "box": (2, 24)}
_USUAL_SIDE, _LEAST_SIDE = 2400, 480
_TILES, _DISK = 15, BlurSpec("defocus", {"radius": 3})
# Kernels more alike than this give tiles that nobody can tell apart.
_ALIKE = 0.93


@dataclass(frozen=True)
class Tile:
    label: str
    crop: Source
    kernel: Array | None


def size_key(family: str) -> str:
    return next(iter(USUAL[family]))


def size_ranges(source: Source) -> dict[str, tuple[float, float]]:
    """A blur spans more pixels in a large picture, and cannot fill a small one."""
    side = max(source.length("X"), source.length("Y"))
    scale = min(max(side / _USUAL_SIDE, 1), 2.5) * min(max(side / _LEAST_SIDE, 0.25), 1)
    return {family: (low, round(high * scale)) for family, (low, high) in _SIZES.items()}


def sweep(spec: BlurSpec, key: str, source: Source, count: int, depth: int = 0) -> list[BlurSpec]:
    """The blur with its size or angle over the whole range; each `depth` closes in on its own value."""
    places = (np.arange(count) - (count - 1) // 2) * (2 / (count - 2)) ** depth
    if key == "angle":
        step = 180 / count
        values = (spec.params.get(key, 0) + step * places) % 180 if depth else step * np.arange(count)
    else:
        values = np.geomspace(*size_ranges(source)[spec.family], count)
        values = spec.params[key] * (values[1] / values[0]) ** places if depth else values
    return [_with(spec, key, value) for value in dict.fromkeys(_rounded(spec, each) for each in values)]


def candidate_tiles(analysis: Analysis, asked: Settings, context: Context) -> list[Tile]:
    """A telling crop, as it is and restored under the best blur, its rivals, and others far from it."""
    exposure = analysis.leading
    plane, best, finding = exposure.survey.planes[0], exposure.blur, exposure.finding
    found = {each.label: each.spec for each in finding.candidates} if finding else {str(best): best}
    blurs = _unlike(found, plane.source, analysis.is_measurement)
    rim = max(blur_for(best, plane.source).shape)
    crop = plane.cropped(
        telling_windows([plane], 256 + min(rim, 128), 1, asked.region or exposure.survey.box)[0][1]
    ).source
    light = exposure.lit(asked)
    settings = Settings(
        blur=best, full_scale=analysis.full_scale, doubt=0.6, light=light.light, curve=light.curve
    )
    cropped, shown = analyse(Inputs((crop,)), settings), [Tile("input", crop, None)]
    for label, spec in blurs.items():
        plan = Preview(cropped, decide(cropped, replace(settings, blur=spec))).unguarded().plan
        kernel = plan.leading.degradation.blurs[0].typical
        shown.append(Tile(label, render(cropped, plan, context).image, kernel))
    return shown


def _unlike(found: dict[str, BlurSpec], source: Source, is_measurement: bool) -> dict[str, BlurSpec]:
    """The first of the blurs that were found, then by kind and size those that differ from each other."""
    first, *rivals = found.items()
    base = next((spec for spec in found.values() if spec.family in _SIZES), _DISK)
    key = size_key(base.family)
    others = [_with(base, key, _rounded(base, base.params[key] * factor)) for factor in (0.8, 1.25)]
    if base.family == "motion":
        others += sweep(base, "angle", source, 6) + sweep(base, key, source, 6)
    else:
        # A photograph's estimate that is merely soft has often missed a lens's disk.
        wide = base if is_measurement or base.family == "defocus" else _DISK
        others += sweep(wide, size_key(wide.family), source, 12)[2:]
    tried = [first, *rivals[:2], *((str(spec), spec) for spec in others), *rivals[2:]]
    kept: list[tuple[str, BlurSpec, Array]] = []
    for label, spec in tried:
        kernel = blur_for(spec, source).typical
        kernel = kernel.reshape(-1, *kernel.shape[-2:]).sum(0)
        is_input = spec.family == "none" and kept
        if len(kept) < _TILES and not is_input and all(likeness(kernel, own) < _ALIKE for *_, own in kept):
            kept.append((label, spec, kernel))
    kept[1:] = sorted(kept[1:], key=lambda each: (each[1].family, spread(each[2])))
    return {label: spec for label, spec, _ in kept}


def _rounded(spec: BlurSpec, value: float) -> float:
    return max(round(value), 1) if spec.family == "box" else round(float(value), 2 if value < 10 else 1)


def _with(spec: BlurSpec, key: str, value: float) -> BlurSpec:
    return replace(spec, params={**spec.params, key: value})
