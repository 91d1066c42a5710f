"""One tile, from its pixels through the driver and back."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.tiles.glow import above_glow
from deblur_cli.engine.tiles.grain import grain_of
from deblur_cli.engine.tiles.guard import guard
from deblur_cli.engine.tiles.highlights import limit_ringing
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.engine.tiles.problems import build_problem, file_values
from deblur_cli.engine.tiles.reduction import is_reducible, reduce_tile
from deblur_cli.image.hot_pixels import remove_hot_pixels
from deblur_cli.methods.driver import SolverStats, drive
from deblur_cli.methods.parts.saturation import subtract_highlights
from deblur_cli.methods.problem import Step
from deblur_cli.operators.varying import SegmentedBlur

Snapshot = Callable[[], tuple[Array, float | None]]
Observer = Callable[[int, float, Snapshot], None]
"""Called with the iteration, the seconds so far, and a way to get the pixels and the objective."""


def solve_patch(recipe: Recipe, patch: Patch, observe: Observer | None = None) -> tuple[Array, SolverStats]:
    """Restore one tile, and return its pixels in the file's units with the solver's statistics."""
    if _is_its_own_solution(recipe, patch):
        return patch.values[0].clip(*recipe.bounds), SolverStats()
    if is_reducible(recipe, patch):
        return _solve_reduced(recipe, patch, observe)
    if recipe.mends_hot_pixels:
        sigma, kernel = recipe.degradation.sigma, recipe.degradation.blurs[0].typical
        patch = replace(patch, values=[remove_hot_pixels(patch.values[0], sigma, kernel, patch.missing[0])])
    with np.errstate(all="ignore"):
        problem, lamps = above_glow(recipe, build_problem(recipe, patch)), None
        # Growing lamps needs a PSF that is nearly exact, which a field's are not.
        if not (recipe.method.recovers_highlights or recipe.degradation.blurs[0].field):
            problem, lamps = subtract_highlights(problem)

        def pixels(x: Array, grain: Array | None = None) -> Array:
            return file_values(recipe, patch, x if lamps is None else np.maximum(x, lamps), grain)

        def snapshot(step: Step) -> tuple[Array, float | None]:
            scene = step.scene()
            return pixels(scene), step.objective(scene) if step.objective else None

        def watch(count: int, seconds: float, step: Step) -> None:
            if observe:
                observe(count, seconds, partial(snapshot, step))

        x, effort = drive(recipe.method, problem, recipe.options, watch if observe else None)
        values = pixels(x, grain_of(recipe, problem, x))
        values = limit_ringing(recipe, patch, values) if _may_ring(recipe) else values
        if recipe.is_guarded:
            # Where the result misses the data, the guard takes the input, so no fallback is needed.
            values, effort = guard(recipe, patch, values), replace(effort, missed_by=0)
    if isinstance(problem.operator, SegmentedBlur):
        given, missing = patch.values[0], patch.missing[0]
        blend = given + patch.layout.crop(problem.operator.shares) * (values - given)
        values = blend if missing is None else np.where(missing, values, blend)
    return values, effort


def _may_ring(recipe: Recipe) -> bool:
    """Say whether the PSF is too inexact for lamps. A varying one is never exact at any one place."""
    degradation, method = recipe.degradation, recipe.method
    is_picture = len(degradation.blurs) == 1 and len(degradation.kernel_shape) == 2
    is_inexact = degradation.blurs[0].varies and bool(
        degradation.doubt or degradation.curve or method.is_scored
    )
    return is_picture and not method.recovers_highlights and (recipe.is_guarded or is_inexact)


def _solve_reduced(recipe: Recipe, patch: Patch, observe: Observer | None) -> tuple[Array, SolverStats]:
    recipe, patch, enlarged = reduce_tile(recipe, patch)

    def watch(count: int, seconds: float, snapshot: Snapshot) -> None:
        if observe:
            observe(count, seconds, lambda: (enlarged(snapshot()[0]), None))

    values, effort = solve_patch(recipe, patch, watch)
    return enlarged(values), effort


def _is_its_own_solution(recipe: Recipe, patch: Patch) -> bool:
    """A flat tile, or one with nothing to see, needs no solver, and would only pick up rounding."""
    values, missing = patch.values[0], patch.missing[0]
    if len(patch.values) > 1 or patch.per_pixel:
        return False
    if missing is not None:
        return bool(missing.all())
    corner = values[(slice(None), *[slice(0, 1)] * (values.ndim - 1))]
    flat = bool((values[..., 0, :] == corner[..., 0]).all() and (values == corner).all())
    stays = recipe.options.keeps_flat and recipe.degradation.boundary != "zero"
    return flat and (stays or values[0].size == 1 or not corner.any())
