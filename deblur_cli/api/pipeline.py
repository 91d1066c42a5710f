"""Plan a task, carry the plan out, and report. The API and the command line both come through here."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from deblur_cli.api.reporting import build_report, quality
from deblur_cli.api.task import Task
from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Progress, Shape
from deblur_cli.execute.run import Observer, execute
from deblur_cli.image.encoding import Encoder
from deblur_cli.image.source import Sink, Source
from deblur_cli.methods.driver import Outcome
from deblur_cli.planning import budget
from deblur_cli.planning.plan import Frame, Planned, make_plan
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.options import Settings

# What a method's choice may differ in from the task's settings.
_METHOD_FIELDS = ("method", "lambda_", "strength", "bounds", "set")


@dataclass(frozen=True)
class Context:
    workers: Workers = field(default_factory=Workers)
    progress: Progress = lambda _share: None
    allocate: Callable[[Shape, np.dtype[Any]], Sink] = np.empty
    observe: Observer | None = None


@dataclass(frozen=True)
class Restored:
    source: Source
    white: float
    blur: Blur
    report: dict[str, Any]


def restore_task(task: Task, context: Context, choice: Settings | None = None) -> Restored:
    began, own = (
        time.perf_counter(),
        {name: getattr(choice or task.settings, name) for name in _METHOD_FIELDS},
    )
    encoder = Encoder.to(task.settings.depth, task.source, task.full_scale)
    shape, total, parts = task.source.pixels.shape, Outcome(), []
    sink = context.allocate(shape, encoder.dtype)
    held = sum(
        each.nbytes
        for each in (sink, *(source.pixels for source in task.observed))
        if isinstance(each, np.ndarray)
    )
    memory = budget.Memory(budget.allowed_bytes(task.settings), held)

    def attempt(number: int, frames: list[Frame], **changes: Any) -> tuple[Planned, Encoder, Outcome]:
        frames = [replace(frame, settings=replace(frame.settings, **own | changes)) for frame in frames]
        planned = make_plan(frames, task.originals[number], memory, task.reference, task.extras)
        stack = list(zip(*(frame.survey.planes for frame in frames), strict=True))
        workers = budget.affordable(context.workers, planned.plan, stack[0][0], memory)
        counted, started = replace(encoder), time.perf_counter()
        outcome = execute(
            planned.plan,
            stack,
            sink,
            counted,
            workers,
            lambda share: context.progress((number + share) / len(task.groups)),
            context.observe,
            task.extras,
        )
        if not context.observe:
            outcome.seconds = time.perf_counter() - started
        return planned, counted, outcome

    for number, frames in enumerate(task.groups):
        planned, counted, outcome = attempt(number, frames)
        if planned.plan.method == "learned" and _fits_badly(planned, outcome):
            ratio = outcome.misfit / planned.plan.sigma
            planned, counted, outcome = attempt(number, frames, method="tv", set={})
            planned.reason = "the learned result did not fit the data"
            planned.warnings.append(
                f"the learned result missed the data by {ratio:.1f} times the noise, so tv was used; "
                "check the blur and the noise"
            )
        encoder = counted
        total.add(outcome)
        parts.append(planned)
    output = replace(
        task.source,
        pixels=sink,
        white=encoder.white,
        mask=None,
        blank=task.source.blank if encoder.dtype.kind != "f" else None,
    )
    white = task.full_scale * encoder.factor
    report = build_report(task, replace(task.settings, **own), parts, total, encoder)
    report["seconds"] = task.seconds + time.perf_counter() - began
    return Restored(output, white, parts[0].plan.blurs[0], report | quality(task, output, white))


def _fits_badly(planned: Planned, outcome: Outcome) -> bool:
    plan = planned.plan
    expected = plan.sigma / min(plan.strength, 1)
    return outcome.misfit > 3 * expected + 0.01 * plan.full_scale * (plan.span[1] - plan.span[0])
