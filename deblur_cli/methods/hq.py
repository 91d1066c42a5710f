"""Half-quadratic regularisation by preconditioned Newton (Bai, Huang, Ng and Yang, 2010).

Minimises J = ‖Ax − b‖² + β·Σφ(Bx), where β is `--lambda`. With z = φ′(t)/t, the auxiliary variable
here is v = z·t rather than the paper's z; that keeps the Newton system positive definite.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy.special import huber

from deblur_cli.base.parsers import boolean, either, integer, number, positive
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import Linear, armijo, conjugate_gradients, dot, norm
from deblur_cli.methods.parts.normal import Normal, complete_data
from deblur_cli.methods.parts.weight import HALF_QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.gradient import gradient, gradient_adjoint

# The paper's α for each potential.
_USUAL_ALPHAS = {1: 0.01, 2: 1e-4, 3: 100.0, 4: 0.01}
# Unseen pixels converge very slowly and hardly matter. With them, each solve takes fewer steps of PCG, and
# the run ends once J falls by less than this share.
_PCG_STEPS = 1000
_PCG_STEPS_WITH_GAPS = 60
_SETTLED = 3e-4
# The start has its gaps filled under this gradient penalty, in so many steps.
_START_PENALTY = 0.01
_START_STEPS = 8
# These change the number of steps of PCG, and not the solution. The local correction has this weight, and a
# diagonal of at least this share of η. It acts where the penalty's curvature is so many times the fit's.
_LOCAL_WEIGHT = 0.4
_LEAST_DIAGONAL = 0.05
_HIGH_PASS = 10


def potential(kind: int, alpha: float, t: Array) -> tuple[Array, Array, Array]:
    """Return φ(t), z = φ′(t)/t and (1/z)′ for one of the paper's four edge-preserving potentials."""
    size = abs(t)
    if kind == 1:
        # Fair's: |t| − α·log(1 + |t|/α).
        return size - alpha * np.log1p(size / alpha), 1 / (alpha + size), np.sign(t)
    if kind == 2:
        # The hyperbola: √(α + t²) − √α.
        root = np.sqrt(alpha + t**2)
        return root - alpha**0.5, 1 / root, t / root
    if kind == 3:
        # Green's: log cosh(αt) / α.
        value = (np.logaddexp(alpha * t, -alpha * t) - np.log(2)) / alpha
        size = np.maximum(alpha * size, 1e-4)
        coth = 1 / np.tanh(size)
        return value, alpha / (coth * size), np.sign(t) * (coth - size * (coth**2 - 1))
    # Huber's: quadratic up to α, and linear beyond.
    return huber(alpha, t) / alpha, 1 / np.maximum(alpha, size), np.sign(t) * (size > alpha)


@dataclass(frozen=True)
class Options(Stopping):
    """The `--set` keys of `hq`."""

    tolerance: float = stop_at(1e-6, "the gradient, over its first value,")
    max_iterations: int = step_limit(60)
    potential: int = key(
        1, integer(1, 4), "1: |t| − α·log(1 + |t|/α); 2: √(α + t²); 3: log cosh(αt)/α; 4: Huber."
    )
    alpha: float | str = key(
        "auto", either(positive(), "auto"), "The potential's α. auto: 0.01, 1e-4, 100 and 0.01."
    )
    precondition: bool = key(True, boolean, "Use the paper's preconditioner.")
    local: bool = key(
        True, boolean, "Add a correction along edges to the preconditioner. The paper has none."
    )
    cg_tolerance: float = key(0.1, number(1e-14, 0.99), "Relative residual of each PCG solve.")


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the Newton iterates, clipped to the bounds."""
    alpha = _USUAL_ALPHAS[options.potential] if options.alpha == "auto" else float(options.alpha)
    phi = partial(potential, options.potential, alpha)
    operator, data, basis, beta = problem.operator, problem.data, problem.basis, problem.lambda_
    fit = Normal(operator, data.weights, 0.0)
    has_gaps = data.seen is not None

    def objective(x: Array) -> float:
        return data.squared_error(operator.forward(x)) + beta * float(phi(gradient(x, basis))[0].sum())

    def hessian(p: Array) -> Array:
        return 2 * fit.apply(p) + beta * gradient_adjoint(w * gradient(p, basis), basis)

    def objective_along(length: float) -> float:
        return objective(x + length * change)

    def linearise(x: Array) -> tuple[Array, ...]:
        """Return t = Bx, z, (1/z)′ and minus the gradient of J."""
        t = gradient(x, basis)
        _, z, curvature = phi(t)
        fit_descent = operator.adjoint(data.weigh(data.residual(operator.forward(x))))
        return t, z, curvature, 2 * fit_descent - beta * gradient_adjoint(z * t, basis)

    x = problem.observed
    if problem.guess is None:
        x = complete_data(problem, _START_PENALTY * basis.laplacian, _START_STEPS)
    t, z, curvature, descent = linearise(x)
    v, first = np.zeros_like(t), max(norm(descent), 1e-30)
    while True:
        w = z * (1 - v * curvature)
        preconditioner = _preconditioner(problem, beta * w, options.local) if options.precondition else None
        limit = _PCG_STEPS_WITH_GAPS if has_gaps else _PCG_STEPS
        change, steps = conjugate_gradients(hessian, descent, options.cg_tolerance, limit, preconditioner)
        problem.tally.update(cg_steps=steps, newton_steps=1)
        v = np.clip(z * t + w * gradient(change, basis), -1, 1)
        before = objective(x)
        length = armijo(objective_along, before, -dot(descent, change))
        x = x + length * change
        settled = not length or (has_gaps and objective(x) > (1 - _SETTLED) * before)
        t, z, curvature, descent = linearise(x)
        # The problem has no bounds; the result is clipped to them.
        yield Step(problem.project(x), 0 if settled else norm(descent) / first, objective)


def _preconditioner(problem: Problem, weights: Array, local: bool) -> Linear:
    """Return the inverse of the paper's preconditioner 2AᵀA + ηBᵀB, with η the mean weight.

    Along edges the weights are far below η, and at high frequencies A gives no curvature either.
    The `local` correction is the inverse diagonal there, between two high-pass filters.
    """
    basis, fit, eta = problem.basis, 2 * problem.operator.power, float(weights.mean()) + 1e-30
    inverse = 1 / (fit + eta * basis.laplacian).clip(min=1e-12)
    if not local:
        return lambda r: basis.filter(r, inverse)
    diagonal = sum(part + np.roll(part, 1, axis) for part, axis in zip(weights, basis.axes, strict=True))
    missing = _LOCAL_WEIGHT * np.maximum(
        1 / (diagonal + _LEAST_DIAGONAL * eta) - 1 / (2 * len(weights) * eta), 0
    )
    high = np.sqrt(eta * basis.laplacian / (_HIGH_PASS * fit + eta * basis.laplacian).clip(min=1e-30))

    def apply(r: Array) -> Array:
        spectrum = basis.forward(r)
        return basis.inverse(
            spectrum * inverse + high * basis.forward(missing * basis.inverse(spectrum * high))
        )

    return apply


METHOD = Method(
    solve,
    "Edge-preserving potentials by preconditioned Newton",
    source="Bai, Huang, Ng and Yang (2010)",
    options=Options,
    weight=HALF_QUADRATIC,
    heeds_only_lambda=True,
    lacks=("pixel-bounds",),
    scale=1,
    arrays=40,
    slope_power=-1,
)
