"""Bounded least squares by linearised ADMM (Chan, Tao and Yuan, 2012).

Both variants minimise ½‖Ax − b‖² + ½λ²‖Bx − d‖² within the bounds, by splitting x = y and linearising one
term.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.parsers import number, positive
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import norm, relative_change
from deblur_cli.methods.parts.normal import Normal
from deblur_cli.methods.parts.quadratic import Penalised, Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps

# Where no transform is exact, each x step is solved to this tolerance, in at most so many steps of PCG.
_PCG_TOLERANCE = 0.05
_PCG_STEPS = 20
# This many power iterations come within the margin of the largest eigenvalue.
_POWER_ITERATIONS = 20
_EIGENVALUE_MARGIN = 1.05
# `admm1` does not stop while x and y differ by this many times the tolerance.
_MOST_GAP = 10


@dataclass(frozen=True)
class AdmmOptions(Penalised, Stopping):
    """The `--set` keys of `admm1` and `admm2`."""

    tolerance: float = stop_at(1e-4, "the relative change of x")
    max_iterations: int = step_limit(2000)
    beta: float = key(0.1, positive(), "Weight of the constraint x = y.")
    tau: float = key(1.05, number(1, 100), "The linearisation's constant, over the largest eigenvalue.")


def linearised_penalty(problem: Problem, options: AdmmOptions) -> Steps:
    """Yield the iterates of ADMM with the penalty linearised. The fit is solved exactly."""
    q, beta = Quadratic(problem, options), options.beta
    fit = Normal(problem.operator, problem.data.weights, beta)
    damping = q.weight * options.tau * float(q.eigenvalues.max())
    # The iteration moves unseen pixels very slowly, so they need a better start than the data.
    x = y = problem.observed if problem.data.seen is None else problem.project(q.unconstrained())
    z = np.zeros_like(x)
    while True:
        previous, x = x, fit.solve(q.data_rhs + z + beta * y, x, _PCG_TOLERANCE, _PCG_STEPS)
        y = problem.project(
            (damping * y - q.weight * q.penalty_adjoint(q.excess(y)) - z + beta * x) / (damping + beta)
        )
        z -= beta * (x - y)
        # x is slightly outside the bounds, so y is the answer.
        yield Step(y, max(relative_change(x, previous), relative_change(x, y) / _MOST_GAP), q.value)


ADMM1 = Method(
    linearised_penalty,
    "The same problem as rn, by ADMM with the penalty linearised",
    source="Chan, Tao and Yuan (2012)",
    options=AdmmOptions,
    weight=QUADRATIC,
    heeds_only_lambda=True,
)


def linearised_fit(problem: Problem, options: AdmmOptions) -> Steps:
    """Yield the iterates of ADMM with the fit linearised. The penalty is solved exactly."""
    q, beta = Quadratic(problem, options), options.beta
    fit = Normal(problem.operator, problem.data.weights, 0.0)
    tau = options.tau * _largest_eigenvalue(fit, problem)
    smoothing = 1 / (q.weight * q.eigenvalues + beta)
    x = problem.observed if problem.data.seen is None else problem.project(q.unconstrained())
    z = np.zeros_like(x)
    while True:
        y = problem.basis.filter(beta * x - z + q.target_rhs, smoothing)
        previous, x = x, problem.project((tau * x + z + beta * y - fit.apply(x) + q.data_rhs) / (tau + beta))
        z -= beta * (x - y)
        yield Step(x, relative_change(x, previous), q.value)


def _largest_eigenvalue(fit: Normal, problem: Problem) -> float:
    """Return the largest eigenvalue of AᵀWA, from an exact transform or else by power iteration."""
    if problem.operator.exact:
        return float(fit.spectrum.max() * (1 if fit.weights is None else fit.weights.max()))
    v = 1 + np.random.default_rng(0).random(problem.observed.shape)
    for _ in range(_POWER_ITERATIONS):
        v = fit.apply(v / norm(v))
    return _EIGENVALUE_MARGIN * norm(v)


ADMM2 = replace(
    ADMM1, solve=linearised_fit, summary="The same problem as rn, by ADMM with the fit linearised"
)
