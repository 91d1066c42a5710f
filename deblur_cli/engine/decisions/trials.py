"""Decisions that take trial runs: the best λ, and how long early-stopping methods go on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.engine.analysis import PerPixel
from deblur_cli.engine.decisions.noise import rounded
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.tiles.cutting import read_patch
from deblur_cli.engine.tiles.solve import solve_patch
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.image.part import Box
from deblur_cli.image.planes import Plane, spread_windows


def best_lambda(recipe: Recipe, frames: Sequence[Plane], reference: Scaled, per_pixel: PerPixel) -> float:
    """Search from the recipe's λ for the one with the highest PSNR on the middle of the picture."""
    from scipy.optimize import minimize_scalar

    window = spread_windows(frames[0].shape, max(recipe.tile or (1024,)), 1, _box(recipe))[0]
    patch = read_patch(recipe, frames, window, per_pixel)
    truth, lacking = replace(frames[0], source=reference.source).read(window)
    truth *= recipe.degradation.full_scale / reference.white
    if recipe.scope and (unused := patch.missing[0]) is not None and not unused.all():
        lacking = unused if lacking is None else lacking | unused
    errors: dict[float, float] = {}

    def error(log_lambda: float) -> float:
        value = rounded(math.exp(log_lambda))
        if value not in errors:
            miss = solve_patch(replace(recipe, lambda_=value), patch)[0] - truth
            errors[value] = float(np.mean((miss if lacking is None else miss[:, ~lacking]) ** 2, dtype=float))
        return errors[value]

    centre = math.log(recipe.lambda_ or 1e-3)
    for stride in (0.7, -0.7):
        for _ in range(12):
            if not error(centre + stride) < 0.9995 * error(centre):
                break
            centre += stride
    minimize_scalar(error, bounds=(centre - 0.7, centre + 0.7), method="bounded", options={"xatol": 0.1})
    return min(errors, key=errors.__getitem__)


def _box(recipe: Recipe) -> Box | None:
    return recipe.scope.core() if recipe.scope else None


def shared_stop(recipe: Recipe, frames: Sequence[Plane]) -> Mapping[str, Any]:
    """Return options that make every tile and time point stop where one busy window did."""
    windows = spread_windows(frames[0].shape, min((512, *(recipe.tile or ())[-2:])), 9, _box(recipe))
    windows.sort(key=lambda window: float(frames[0].read(window)[0].std()))
    patch = read_patch(recipe, frames, windows[len(windows) * 2 // 3], PerPixel())
    return solve_patch(recipe, patch)[1].replay
