"""Decisions that take trial runs: the best λ, and how long early-stopping methods go on."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.execute.plan import Plan
from deblur_cli.execute.run import solve_patch
from deblur_cli.execute.tiles import read_patch
from deblur_cli.image.planes import Plane, spread_windows
from deblur_cli.planning.noise import rounded


def best_lambda(
    plan: Plan, frames: Sequence[Plane], reference: Scaled, extras: Mapping[str, Array] | None = None
) -> float:
    """The λ with the highest PSNR on the middle of the picture, searched from the plan's."""
    from scipy.optimize import minimize_scalar

    window = spread_windows(frames[0].shape, min(plan.tile or (1024,), key=lambda side: -side), 1)[0]
    patch = read_patch(plan, frames, window, extras)
    truth, lacking = replace(frames[0], source=reference.source).read(window)
    truth *= plan.full_scale / reference.white
    errors: dict[float, float] = {}

    def error(log_lambda: float) -> float:
        value = rounded(math.exp(log_lambda))
        if value not in errors:
            miss = solve_patch(replace(plan, lambda_=value), patch)[0] - truth
            errors[value] = float(np.mean((miss if lacking is None else miss[:, ~lacking]) ** 2, dtype=float))
        return errors[value]

    centre = math.log(plan.lambda_ or 1e-3)
    for stride in (0.7, -0.7):
        for _ in range(12):
            if not error(centre + stride) < 0.9995 * error(centre):
                break
            centre += stride
    minimize_scalar(error, bounds=(centre - 0.7, centre + 0.7), method="bounded", options={"xatol": 0.1})
    return min(errors, key=errors.__getitem__)


def shared_stop(plan: Plan, frames: Sequence[Plane]) -> dict[str, Any]:
    """Options that make every tile stop where a busy window did, so that no seam shows."""
    windows = spread_windows(frames[0].shape, min(512, *(plan.tile or ())[-2:]), 9)
    windows.sort(key=lambda window: float(frames[0].read(window)[0].std()))
    return solve_patch(plan, read_patch(plan, frames, windows[len(windows) * 2 // 3]))[1].replay
