"""Several methods on one task, on equal terms."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from deblur_cli.api.pipeline import Context, Restored, restore_task
from deblur_cli.api.reporting import REPORT_VERSION, strict
from deblur_cli.api.task import Task, prepare
from deblur_cli.base.errors import DeblurError
from deblur_cli.base.types import Array, Progress, trailing
from deblur_cli.evaluate.metrics import psnr_of
from deblur_cli.evaluate.simulate import reblurred
from deblur_cli.image.planes import planes_of, spread_windows
from deblur_cli.image.source import Source
from deblur_cli.settings.blur import BlurSpec
from deblur_cli.settings.options import Settings

AVERAGED = (
    "psnr",
    "psnr_input",
    "isnr",
    "ssim",
    "error_variation",
    "residual",
    "seconds",
    "solve_seconds",
    "iterations",
    "objective",
    "transforms",
    "products",
    "newton_steps",
    "cg_steps",
)
SHARP_NOTE = "no blur was found in the picture, so the default blur was simulated on it"


@dataclass
class Entry:
    """One method's result. Its report has `error` in place of figures if it failed."""

    label: str
    report: dict[str, Any]
    restored: Restored | None = None
    history: list[dict[str, float | None]] = field(default_factory=list)
    residual: Array | None = None


def comparison_task(
    sources: Sequence[Source], settings: Sequence[Settings], reference: Source | None
) -> tuple[Task, list[str]]:
    """A sharp picture with no blur given has nothing to compare on, so it is blurred first."""
    task = prepare(sources, settings, reference)
    if not task.has_no_blur:
        return task, []
    return prepare(sources, [replace(each, simulate=True, blur=BlurSpec("auto")) for each in settings]), [
        SHARP_NOTE
    ]


def compare_methods(
    task: Task, choices: Sequence[tuple[str, Settings]], whole: Context, notes: Sequence[str] = ()
) -> Iterator[Entry]:
    """Further draws of noise are averaged into the figures; the pictures are the first draw's."""
    draws = range(1, task.settings.draws if task.settings.simulate else 1)
    frames = [frame.settings for frame in task.groups[0]]
    others = [
        replace(
            prepare([task.source], [replace(each, seed=each.seed + draw) for each in frames]),
            extras=task.extras,
        )
        for draw in draws
    ]
    for number, (label, choice) in enumerate(choices):
        context = replace(whole, progress=partial(_part_of, whole.progress, number, len(choices)))
        try:
            entry = traced(label, task, context, choice)
            reports = [
                entry.report,
                *(traced(label, other, context, choice, False).report for other in others),
            ]
            entry.report |= averaged(reports) | {
                "label": label,
                "draws": len(reports),
                "history": strict(entry.history),
            }
            entry.report["warnings"] = list(
                dict.fromkeys([*notes, *(text for report in reports for text in report["warnings"])])
            )
        except DeblurError as error:
            entry = Entry(
                label,
                {
                    "version": REPORT_VERSION,
                    "input": None,
                    "method": choice.method,
                    "label": label,
                    "error": str(error),
                },
            )
        context.progress(1)
        yield entry


def _part_of(progress: Progress, number: int, count: int, share: float) -> None:
    progress((number + share) / count)


def averaged(reports: Sequence[dict[str, Any]]) -> dict[str, Any]:
    columns: dict[str, list[Any]] = {key: [report.get(key) for report in reports] for key in AVERAGED}
    return {
        key: None if None in column else column[0] if len(column) == 1 else float(np.mean(column))
        for key, column in columns.items()
    }


def traced(
    label: str, task: Task, context: Context, choice: Settings | None = None, trace: bool = True
) -> Entry:
    """A restoration with its residual, and with PSNR and objective noted along the way."""
    history: list[dict[str, float | None]] = []
    truth, lone = None, len(task.groups) == 1 and math.prod(task.originals[0].planes[0].shape) <= 2**25
    if task.reference and lone:
        plane = replace(task.originals[0].planes[0], source=task.reference.source)
        truth = plane.read(plane.whole)[0] / task.reference.white
    last = 0

    def observe(count: int, seconds: float, snapshot: Callable[[], tuple[Array, float | None]]) -> None:
        nonlocal last
        if trace and lone and count >= 1.15 * last:
            (pixels, objective), last = snapshot(), count
            psnr = None if truth is None else psnr_of(float(np.mean((pixels / task.full_scale - truth) ** 2)))
            history.append({"iteration": count, "seconds": seconds, "psnr": psnr, "objective": objective})

    restored = restore_task(task, replace(context, observe=observe), choice)
    report = restored.report
    if not history or history[-1]["iteration"] != report["iterations"]:
        history.append(
            {
                "iteration": report["iterations"],
                "seconds": report["solve_seconds"],
                "psnr": report["psnr"],
                "objective": report["objective"],
            }
        )
    residual = _residual(task, restored)
    report["residual"] = float(np.sqrt(np.mean(residual**2)))
    return Entry(label, report, restored, history, residual if trace else None)


def _residual(task: Task, restored: Restored) -> Array:
    """The data less the result blurred again, on the first plane or its middle. An unknown rim is cut off."""
    volume = len(restored.blur.shape) == 3
    ours, theirs = (planes_of(source, volume)[0] for source in (restored.source, task.observed[0]))
    if math.prod(ours.shape) > 2**22 and not restored.blur.varies:
        window = spread_windows(ours.shape, 1024, 1)[0]
        ours, theirs = ours.cropped(window), theirs.cropped(window)
    data, missing = theirs.read(theirs.whole)
    settings = replace(task.settings, light=restored.report["settings"]["light"])
    residual = data - reblurred(ours, restored.blur, settings, restored.white)[0] * (
        task.full_scale / restored.white
    )
    if missing is not None:
        residual[:, missing] = 0
    if settings.boundary != "unknown":
        return residual.astype(np.float32)
    rims = (
        min(width // 2, (size - 1) // 4) for width, size in zip(restored.blur.shape, ours.shape, strict=True)
    )
    return residual[
        trailing(slice(rim, size - rim) for rim, size in zip(rims, ours.shape, strict=True))
    ].astype(np.float32)
