"""ADMM with the penalty linearised (Chan, Tao and Yuan, 2012): the fit is solved exactly."""

from __future__ import annotations

import numpy as np

from deblur_cli.methods.method import Method
from deblur_cli.methods.parts.admm import AdmmOptions, relative_change
from deblur_cli.methods.parts.normal import Normal
from deblur_cli.methods.parts.quadratic import Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps


def solve(problem: Problem, options: AdmmOptions) -> Steps:
    q, beta = Quadratic(problem, options), options.beta
    fit = Normal(problem.operator, problem.data.weights, beta)
    damping = q.weight * options.tau * float(q.eigenvalues.max())
    # The iteration moves unseen pixels very slowly, so they need a better start than the data.
    x = y = problem.observed if problem.data.seen is None else problem.project(q.unconstrained())
    z = np.zeros_like(x)
    while True:
        previous, x = x, fit.solve(q.data_pull + z + beta * y, x, 0.05, 20)
        y = problem.project(
            (damping * y - q.weight * q.penalty_adjoint(q.excess(y)) - z + beta * x) / (damping + beta)
        )
        z -= beta * (x - y)
        # x is slightly outside the bounds, so y is the answer.
        yield Step(y, max(relative_change(x, previous), relative_change(x, y) / 10), q.value)


METHOD = Method(
    solve,
    "The same problem as rn, by ADMM with the penalty linearised",
    source="Chan, Tao and Yuan (2012)",
    options=AdmmOptions,
    weight=QUADRATIC,
)
