"""LSQR from coarse to fine, with edge-preserving smoothing (Morigi et al., 2011)."""

from __future__ import annotations

from deblur_cli.methods.parts.cascade import CascadeOptions, Schedule, cascade, diffused
from deblur_cli.methods.parts.discrepancy import Fit
from deblur_cli.methods.problem import Problem, Step, Steps

Options = CascadeOptions


def solve(problem: Problem, options: Options) -> Steps:
    x = cascade(problem, options, Schedule(problem, options))
    yield Step(problem.project(diffused(x, problem, options)), objective=Fit(problem, options).value)
