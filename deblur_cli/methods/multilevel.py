"""LSQR from coarse to fine, with edge-preserving smoothing (Morigi et al., 2011)."""

from __future__ import annotations

from deblur_cli.methods.method import Method
from deblur_cli.methods.parts.cascade import CascadeOptions, Schedule, cascade, diffused
from deblur_cli.methods.parts.discrepancy import Fit
from deblur_cli.methods.problem import Problem, Step, Steps


def solve(problem: Problem, options: CascadeOptions) -> Steps:
    schedule = Schedule(options)
    x = problem.project(diffused(cascade(problem, options, schedule), problem, options))
    yield Step(x, objective=Fit(problem, options).value, replay=schedule.replay)


METHOD = Method(
    solve,
    "LSQR from coarse to fine, stopped at the noise level",
    source="Morigi, Plemmons, Reichel and Sgallari (2011)",
    options=CascadeOptions,
    stops_early=True,
    strength_keys=("schedule",),
    slope_power=-2,
)
