"""LSQR from coarse to fine, with edge-preserving smoothing (Morigi et al., 2011)."""

from __future__ import annotations

from dataclasses import dataclass

from deblur_cli.methods.method import Method
from deblur_cli.methods.options import key
from deblur_cli.methods.parts.cascade import CascadeOptions, Schedule, cascade, diffused
from deblur_cli.methods.parts.discrepancy import Fit
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.settings.values import integer, number

_IGNORED = "Ignored: the noise level or `schedule` ends each solve."


@dataclass(frozen=True)
class Options(CascadeOptions):
    """Version 0.1.0 took these three keys, and scripts that give them must still run."""

    tolerance: float = key(0.0, number(0), _IGNORED)
    max_iterations: int = key(100, integer(1, 10**7), _IGNORED)
    iterations: int = key(0, integer(0, 10**7), _IGNORED)


def solve(problem: Problem, options: Options) -> Steps:
    schedule = Schedule(options)
    x = problem.project(diffused(cascade(problem, options, schedule), problem, options))
    yield Step(x, objective=Fit(problem, options).value, replay=schedule.replay)


METHOD = Method(
    solve,
    "LSQR from coarse to fine, stopped at the noise level",
    source="Morigi, Plemmons, Reichel and Sgallari (2011)",
    options=Options,
    stops_early=True,
    slope_power=-2,
)
