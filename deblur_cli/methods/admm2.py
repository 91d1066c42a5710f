"""ADMM with the fit linearised (Chan, Tao and Yuan, 2012): the penalty is solved exactly."""

from __future__ import annotations

import numpy as np

from deblur_cli.methods.method import Method
from deblur_cli.methods.parts.admm import AdmmOptions, relative_change
from deblur_cli.methods.parts.cg import norm
from deblur_cli.methods.parts.normal import Normal
from deblur_cli.methods.parts.quadratic import Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps


def solve(problem: Problem, options: AdmmOptions) -> Steps:
    q, beta = Quadratic(problem, options), options.beta
    fit = Normal(problem.operator, problem.data.weights, 0.0)
    tau = options.tau * _largest_eigenvalue(fit, problem)
    smoothing = 1 / (q.weight * q.eigenvalues + beta)
    x = problem.observed if problem.data.seen is None else problem.project(q.unconstrained())
    z = np.zeros_like(x)
    while True:
        y = problem.basis.filter(beta * x - z + q.target_pull, smoothing)
        previous, x = x, problem.project((tau * x + z + beta * y - fit.apply(x) + q.data_pull) / (tau + beta))
        z -= beta * (x - y)
        yield Step(x, relative_change(x, previous), q.value)


def _largest_eigenvalue(fit: Normal, problem: Problem) -> float:
    """Read off the transform where that is exact, and else found by power iteration."""
    if problem.operator.exact:
        return float(fit.spectrum.max() * (1 if fit.weights is None else fit.weights.max()))
    v = 1 + np.random.default_rng(0).random(problem.observed.shape)
    for _ in range(20):
        v = fit.apply(v / norm(v))
    return 1.05 * norm(v)


METHOD = Method(
    solve,
    "The same problem as rn, by ADMM with the fit linearised",
    source="Chan, Tao and Yuan (2012)",
    options=AdmmOptions,
    weight=QUADRATIC,
)
