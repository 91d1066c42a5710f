"""The report of `estimate`."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from deblur_cli.api.pipeline import Context, restore_task
from deblur_cli.api.reporting import REPORT_VERSION, blur_text, strict
from deblur_cli.api.task import Task, prepare
from deblur_cli.base.types import Array
from deblur_cli.base.version import __version__
from deblur_cli.image.planes import planes_of, telling_windows
from deblur_cli.image.source import Source
from deblur_cli.planning.blurs import blur_for
from deblur_cli.planning.noise import noise_of, resolve_noise
from deblur_cli.settings.blur import USUAL, BlurSpec
from deblur_cli.settings.options import CONFIG_VERSION, Settings


@dataclass(frozen=True)
class Trial:
    label: str
    crop: Source
    kernel: Array | None


def estimate_report(source: Source, settings: Settings) -> tuple[Task, dict[str, Any]]:
    task = prepare([source], [replace(settings, simulate=False, lambda_="auto").for_frame(0, 1)])
    survey, finding = task.originals[0], task.findings[0] if task.findings else None
    noise = resolve_noise(settings.noise, survey)
    report = {
        "version": REPORT_VERSION,
        "input": None,
        "output": None,
        "blur": blur_text(task),
        "noise": noise_of(noise, survey).sigma,
        "noise_model": str(noise),
        "full_scale": task.full_scale,
        **(finding.summary() if finding else {}),
        "seconds": task.seconds,
        "warnings": list(finding.warnings) if finding else [],
        # The noise is left out, so that these settings suit every picture of a folder.
        "settings": {
            "version": CONFIG_VERSION,
            "blur": task.settings.blur.to_config(),
            **{
                key: value
                for key, value in task.settings.to_config().items()
                if key in ("light", "curve") and value != "auto"
            },
            "program": __version__,
        },
    }
    return task, strict(report)


def candidate_trials(task: Task, context: Context) -> list[Trial]:
    """A telling crop, as it is and restored under the best blurs and under near misses of the best."""
    plane, own, best = planes_of(task.observed[0])[0], task.settings, task.settings.blur
    found = (
        [(each.label, each.spec) for each in task.findings[0].candidates]
        if task.findings
        else [(str(best), best)]
    )
    blurs = dict([found[0], *((str(spec), spec) for spec in _near(best)), *found[1:]][:11])
    rim = max(blur_for(best, plane.source).shape)
    crop = plane.cropped(telling_windows([plane], 256 + min(rim, 128), 1, task.settings.region)[0][1])
    trials = [Trial("input", crop.source, None)]
    for label, spec in blurs.items():
        settings = Settings(
            blur=spec, full_scale=task.full_scale, doubt=0.6, light=own.light, curve=own.curve
        )
        restored = restore_task(prepare([crop.source], [settings]), context)
        trials.append(Trial(label, restored.source, restored.blur.typical))
    return trials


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
