"""A crop restored under the likely blurs, for choosing among them by eye."""

from __future__ import annotations

from dataclasses import dataclass, replace

from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.decisions.blurs import blur_for
from deblur_cli.engine.render import Context, render
from deblur_cli.image.planes import telling_windows
from deblur_cli.image.source import Source
from deblur_cli.settings.blur import USUAL, BlurSpec
from deblur_cli.settings.options import Settings


@dataclass(frozen=True)
class Preview:
    label: str
    crop: Source
    kernel: Array | None


def previews(analysis: Analysis, asked: Settings, context: Context) -> list[Preview]:
    """A telling crop, as it is and restored under the best blurs and under near misses of the best."""
    exposure = analysis.leading
    plane, best, finding = exposure.survey.planes[0], exposure.blur, exposure.finding
    found = [(each.label, each.spec) for each in finding.candidates] if finding else [(str(best), best)]
    blurs = dict([found[0], *((str(spec), spec) for spec in _near(best)), *found[1:]][:11])
    rim = max(blur_for(best, plane.source).shape)
    crop = plane.cropped(
        telling_windows([plane], 256 + min(rim, 128), 1, asked.region or exposure.survey.box)[0][1]
    ).source
    light = exposure.lit(asked)
    settings = Settings(
        blur=best, full_scale=analysis.full_scale, doubt=0.6, light=light.light, curve=light.curve
    )
    cropped, shown = analyse(Inputs((crop,)), settings), [Preview("input", crop, None)]
    for label, spec in blurs.items():
        plan = decide(cropped, replace(settings, blur=spec))
        shown.append(
            Preview(label, render(cropped, plan, context).image, plan.leading.degradation.blurs[0].typical)
        )
    return shown


def _near(spec: BlurSpec) -> list[BlurSpec]:
    if spec.family not in USUAL or not spec.params:
        return []
    main = next(iter(USUAL[spec.family]))
    size = spec.params[main]
    changes = [
        {main: max(round(size * factor), 1) if spec.family == "box" else round(size * factor, 2)}
        for factor in (0.8, 0.9, 1.1, 1.2)
    ]
    if spec.family == "motion":
        changes += [{"angle": round(spec.params.get("angle", 0) + turn, 1)} for turn in (-4, 4)]
    return [replace(spec, params={**spec.params, **change}) for change in changes]
