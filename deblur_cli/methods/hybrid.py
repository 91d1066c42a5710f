"""The multilevel result, brought to the noise level by active-set steps (Morigi et al., 2011)."""

from __future__ import annotations

import math
from dataclasses import dataclass

from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, step_limit
from deblur_cli.methods.parts.cascade import CascadeOptions, Schedule, cascade, diffused
from deblur_cli.methods.parts.discrepancy import Fit
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.settings.values import integer


@dataclass(frozen=True)
class Options(CascadeOptions, Stopping):
    max_iterations: int = step_limit(50)
    active_limit: int = key(30, integer(1, 10**5), "Most LSQR steps in one active-set round.")


def solve(problem: Problem, options: Options) -> Steps:
    fit, schedule = Fit(problem, options), Schedule(options)
    x = problem.project(diffused(cascade(problem, options, schedule), problem, options))
    residual = fit.residual(x)

    def step(warning: str | None = None) -> Step:
        excess = math.inf if options.schedule else fit.rms(residual) - fit.goal
        return Step(x, excess, fit.value, warning, replay=schedule.replay)

    yield step()
    while not schedule.finished if options.schedule else fit.rms(residual) > fit.goal:
        g, before = fit.adjoint(residual), fit.rms(residual)
        free = 1.0 - (((x <= problem.lower) & (g >= 0)) | ((x >= problem.upper) & (g <= 0)))
        change = schedule.solve(fit, residual, free, fit.goal, options.active_limit)
        x, residual = _descend(fit, x, residual, change)
        if not options.schedule and fit.rms(residual) > max(0.999 * before, 1.01 * fit.goal):
            yield step(
                "hybrid stalled above the noise level; the noise may be higher, so try a larger --noise"
            )
            return
        yield step()
        if not options.schedule and fit.rms(residual) > 0.999 * before:
            return


def _descend(fit: Fit, x: Array, residual: Array, change: Array) -> tuple[Array, Array]:
    """The longest projected step that lowers the residual."""
    for halvings in range(12):
        trial = fit.problem.project(x + 0.5**halvings * change)
        if fit.rms(left := fit.residual(trial)) < fit.rms(residual):
            return trial, left
    return x, residual


METHOD = Method(
    solve,
    "multilevel, then active-set steps inside the bounds",
    source="Morigi, Plemmons, Reichel and Sgallari (2011)",
    options=Options,
    stops_early=True,
    strength_keys=("schedule",),
    slope_power=-2,
)
