"""Half-quadratic regularisation by preconditioned Newton (Bai, Huang, Ng and Yang, 2010).

Minimises J = ‖Ax − b‖² + β·Σφ(Bx), where β is `--lambda`. With z = φ′(t)/t, the auxiliary variable
here is v = z·t rather than the paper's z; that keeps the Newton system positive definite.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from deblur_cli.base.parsers import boolean, either, integer, number, positive
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import Linear, armijo, conjugate_gradients, dot, norm
from deblur_cli.methods.parts.normal import Normal, filled_data
from deblur_cli.methods.parts.weight import HALF_QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.gradient import gradient, gradient_adjoint


@dataclass(frozen=True)
class Potential:
    """A penalty on a difference t. Each has `value` φ(t), `weight` z = φ′(t)/t and `curvature` (1/z)′."""

    alpha: float
    usual_alpha: ClassVar[float] = 0.01


class Fair(Potential):
    """Fair's potential, φ(t) = |t| − α·log(1 + |t|/α)."""

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return abs(t) - self.alpha * np.log1p(abs(t) / self.alpha)

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        return 1 / (self.alpha + abs(t))

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        return np.sign(t)


class Hyperbola(Potential):
    """The hyperbolic potential, φ(t) = √(α + t²) − √α."""

    usual_alpha = 1e-4

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return np.sqrt(self.alpha + t**2) - self.alpha**0.5

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        return 1 / np.sqrt(self.alpha + t**2)

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        return t * self.weight(t)


class LogCosh(Potential):
    """Green's potential, φ(t) = log cosh(αt) / α."""

    usual_alpha = 100.0

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return (np.logaddexp(self.alpha * t, -self.alpha * t) - np.log(2)) / self.alpha

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        size = np.maximum(abs(self.alpha * t), 1e-4)
        return self.alpha * np.tanh(size) / size

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        size = np.maximum(abs(self.alpha * t), 1e-4)
        coth = 1 / np.tanh(size)
        return np.sign(t) * (coth - size * (coth**2 - 1))


class Huber(Potential):
    """Huber's potential, which is quadratic up to α and linear beyond."""

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return np.where(abs(t) <= self.alpha, t**2 / (2 * self.alpha), abs(t) - self.alpha / 2)

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        return 1 / np.maximum(self.alpha, abs(t))

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        return np.sign(t) * (abs(t) > self.alpha)


POTENTIALS: dict[int, Any] = {1: Fair, 2: Hyperbola, 3: LogCosh, 4: Huber}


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
    kind = POTENTIALS[options.potential]
    phi = kind(kind.usual_alpha if options.alpha == "auto" else float(options.alpha))
    operator, data, basis, beta = problem.operator, problem.data, problem.basis, problem.lambda_
    fit = Normal(operator, data.weights, 0.0)
    # Unseen pixels converge very slowly and hardly matter, so with them the run ends once J settles.
    has_gaps = data.seen is not None

    def objective(x: Array) -> float:
        return data.squared_error(operator.forward(x)) + beta * float(phi.value(gradient(x, basis)).sum())

    def newton_change(w: Array, rhs: Array) -> Array:
        change, steps = conjugate_gradients(
            lambda p: 2 * fit.apply(p) + beta * gradient_adjoint(w * gradient(p, basis), basis),
            rhs,
            options.cg_tolerance,
            60 if has_gaps else 1000,
            _preconditioner(problem, beta * w, options.local) if options.precondition else None,
        )
        problem.tally.update(cg_steps=steps, newton_steps=1)
        return change

    def descent(x: Array) -> tuple[Array, Array, Array]:
        t = gradient(x, basis)
        z = phi.weight(t)
        fit_descent = operator.adjoint(data.weigh(data.residual(operator.forward(x))))
        return t, z, 2 * fit_descent - beta * gradient_adjoint(z * t, basis)

    def along(x: Array, change: Array) -> Callable[[float], float]:
        return lambda length: objective(x + length * change)

    x = problem.observed if problem.guess is not None else filled_data(problem, 0.01 * basis.laplacian, 8)
    t, z, downhill = descent(x)
    v, first = np.zeros_like(t), max(norm(downhill), 1e-30)
    while True:
        w = z * (1 - v * phi.curvature(t))
        change = newton_change(w, downhill)
        v = np.clip(z * t + w * gradient(change, basis), -1, 1)
        before = objective(x)
        length = armijo(along(x, change), before, -dot(downhill, change))
        x = x + length * change
        settled = not length or (has_gaps and objective(x) > (1 - 3e-4) * before)
        t, z, downhill = descent(x)
        # The problem has no bounds; the result is clipped to them.
        yield Step(problem.project(x), 0 if settled else norm(downhill) / first, objective)


def _preconditioner(problem: Problem, weights: Array, local: bool) -> Linear:
    """The paper's is 2AᵀA + ηBᵀB, with η the mean weight.

    Along edges the weights are far below η, and at high frequencies A gives no curvature either.
    The correction is the inverse diagonal there, between two high-pass filters.
    """
    basis, fit, eta = problem.basis, 2 * problem.operator.power, float(weights.mean()) + 1e-30
    inverse = 1 / (fit + eta * basis.laplacian).clip(min=1e-12)
    if not local:
        return lambda r: basis.filter(r, inverse)
    diagonal = sum(part + np.roll(part, 1, axis) for part, axis in zip(weights, basis.axes, strict=True))
    missing = 0.4 * np.maximum(1 / (diagonal + 0.05 * eta) - 1 / (2 * len(weights) * eta), 0)
    high = np.sqrt(eta * basis.laplacian / (10 * fit + eta * basis.laplacian).clip(min=1e-30))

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
    lacks=("pixel-bounds",),
    scale=1,
    arrays=40,
    slope_power=-1,
)
