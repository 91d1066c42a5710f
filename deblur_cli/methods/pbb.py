"""Projected Barzilai-Borwein (Dai and Fletcher, 2005), stopped at the noise level."""

from __future__ import annotations

from dataclasses import dataclass

from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, step_limit
from deblur_cli.methods.parts.cg import dot
from deblur_cli.methods.parts.discrepancy import Discrepancy, Fit
from deblur_cli.methods.problem import Problem, Step, Steps


@dataclass(frozen=True)
class Options(Discrepancy, Stopping):
    """The `--set` keys of `pbb`."""

    max_iterations: int = step_limit(500)


def solve(problem: Problem, options: Options) -> Steps:
    """Yield projected gradient steps of the Barzilai-Borwein length, with their excess misfit."""
    fit = Fit(problem, options)
    x = problem.project(fit.start(1))
    residual = fit.residual(x)
    g = step = fit.adjoint(residual)
    blurred = fit.forward(g)
    while (curvature := dot(blurred, blurred)) > 0:
        previous, x = x, problem.project(x - dot(step, step) / curvature * g)
        step = x - previous
        blurred = fit.forward(step)
        residual += blurred
        yield Step(x, fit.rms(residual) - fit.goal, fit.value)
        g = fit.adjoint(residual)
    yield Step(x, 0, fit.value)


METHOD = Method(
    solve,
    "Projected Barzilai-Borwein, stopped at the noise level",
    source="Dai and Fletcher (2005)",
    options=Options,
    stops_early=True,
    strength_keys=("iterations",),
    slope_power=-2,
)
