"""Solve each tile through the driver, and hand the results to one writer."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Array, Progress, trailing
from deblur_cli.execute.glow import above_glow
from deblur_cli.execute.grain import with_grain
from deblur_cli.execute.highlights import without_highlights
from deblur_cli.execute.plan import Plan
from deblur_cli.execute.problems import Patch, build_problem, file_values
from deblur_cli.execute.tiles import read_patch, tiles_of
from deblur_cli.image.encoding import Encoder
from deblur_cli.image.hot_pixels import without_hot_pixels
from deblur_cli.image.planes import Plane
from deblur_cli.image.source import Sink
from deblur_cli.methods.driver import Outcome, drive
from deblur_cli.methods.problem import Step
from deblur_cli.methods.registry import METHODS

Observer = Callable[[int, float, Callable[[], tuple[Array, float | None]]], None]
"""Called with the iteration, the seconds so far, and a way to get the pixels and the objective."""


def solve_patch(plan: Plan, patch: Patch, observe: Observer | None = None) -> tuple[Array, Outcome]:
    if _is_its_own_solution(plan, patch):
        return patch.values[0].clip(*plan.bounds), Outcome()
    if plan.mends_hot_pixels:
        patch = replace(
            patch, values=[without_hot_pixels(patch.values[0], plan.sigma, plan.blurs[0].typical)]
        )
    with np.errstate(all="ignore"):
        problem, lamps = without_highlights(plan, above_glow(plan, build_problem(plan, patch)))

        def pixels(x: Array) -> Array:
            return file_values(plan, patch, x if lamps is None else np.maximum(x, lamps))

        def snapshot(step: Step) -> tuple[Array, float | None]:
            return pixels(step.x), step.objective(step.x) if step.objective else None

        def watch(count: int, seconds: float, step: Step) -> None:
            if observe:
                observe(count, seconds, partial(snapshot, step))

        x, outcome = drive(METHODS[plan.method], problem, plan.options, watch if observe else None)
        outcome.misfit *= plan.full_scale / METHODS[plan.method].scale
        return pixels(with_grain(plan, problem, x)), outcome


def execute(
    plan: Plan,
    stack: Sequence[Sequence[Plane]],
    sink: Sink,
    encoder: Encoder,
    workers: Workers,
    progress: Progress,
    observe: Observer | None = None,
    extras: Mapping[str, Array] | None = None,
) -> Outcome:
    """`stack` holds the frames of each plane. Only a lone tile can be observed step by step."""
    total = Outcome()
    if plan.untouched:
        for plane, *_ in stack:
            for window in plane.bands():
                plane.write(sink, window, encoder.encode(plane.samples(window)))
        return total
    tiles = tiles_of(stack[0][0].shape, plan)
    work = [(frames, tile) for frames in stack for tile in tiles]
    patches = (read_patch(plan, frames, tile.outer, extras) for frames, tile in work)

    def creep(count: int, *_: object) -> None:
        """The number of iterations is not known ahead, so the bar closes in on its end."""
        progress(count / (count + 6))

    if len(work) == 1 and workers.client is None:
        solved = iter([solve_patch(plan, next(patches), observe or creep)])
    else:
        solved = workers.map(partial(solve_patch, plan), patches)
    for number, (((plane, *others), tile), (values, outcome)) in enumerate(zip(work, solved, strict=True), 1):
        values = values[trailing(tile.inner)]
        before, missing = plane.read(tile.core)
        encoder.account(before, values, missing)
        keep = None if (plan.fill or others) and not plane.source.alpha else missing
        plane.write(sink, tile.core, encoder.encode(plane.stored(tile.core, values, keep)))
        total.add(outcome)
        progress(number / len(work))
    if len(tiles) > 1:
        total.objective = None
    return total


def _is_its_own_solution(plan: Plan, patch: Patch) -> bool:
    """A flat tile, or one with nothing to see, needs no solver, and would only pick up rounding."""
    values, missing = patch.values[0], patch.missing[0]
    if len(patch.values) > 1 or patch.extras:
        return False
    if missing is not None:
        return bool(missing.all())
    corner = values[(slice(None), *[slice(0, 1)] * (values.ndim - 1))]
    flat = bool((values[..., 0, :] == corner[..., 0]).all() and (values == corner).all())
    pulled = getattr(plan.options, "penalty", "") == "identity" or plan.boundary == "zero"
    return flat and (not pulled or values[0].size == 1 or not corner.any())
