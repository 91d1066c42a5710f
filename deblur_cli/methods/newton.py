"""Bounded least squares by affine-scaling Newton methods (Morini, Porcelli and Chan, 2010).

All minimise ½‖Ax − b‖² + ½λ²‖Bx − d‖² within the bounds. `rn` and `in` share one iteration, and differ only
in how they find a direction. `projection` is the baseline that they are held against.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.parsers import number
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, stop_at
from deblur_cli.methods.parts.cg import Linear, conjugate_gradients, dot, norm
from deblur_cli.methods.parts.quadratic import Penalised, Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps

# A linear solve that has not converged in this many steps of CG never will in floating point.
_CG_STEPS = 500


@dataclass(frozen=True)
class NewtonOptions(Penalised, Stopping):
    """The `--set` keys of `rn` and `in`."""

    tolerance: float = stop_at(0.0256, "the RMS of the projected gradient")
    tau: float = key(1e-8, number(0, 1), "Also stop when the objective falls by less than this share.")
    cg_tolerance: float = key(0.1, number(1e-14, 0.99), "Relative residual of each CG solve.")
    step_back: float = key(0.9995, number(0.5, 1), "Share of the way to a bound that a step may go.")
    cauchy_share: float = key(
        0.3, number(0, 1), "Share of the Cauchy step's decrease that a Newton step must reach."
    )


@dataclass(frozen=True)
class Point:
    """An iterate x with its gradient g, the paper's diagonal scalings d and e, and a linear solver."""

    x: Array
    g: Array
    d: Array
    e: Array
    solve: Callable[[Linear, Array], Array]


def distance_ahead(problem: Problem, x: Array, g: Array) -> Array:
    """Return each pixel's distance to the bound that −g points at, or 1 where that bound is infinite."""
    below, above = x - problem.lower, problem.upper - x
    distance = np.where(g > 0, below, np.where(g < 0, above, np.minimum(below, above)))
    return np.where(np.isfinite(distance), np.maximum(distance, 1e-100), 1.0)


def newton_steps(q: Quadratic, options: NewtonOptions, direction: Callable[..., Array]) -> Steps:
    """Yield strictly feasible iterates along `direction`, each safeguarded by the Cauchy step."""
    problem = q.problem

    def solve(apply: Linear, rhs: Array) -> Array:
        solution, steps = conjugate_gradients(apply, rhs, options.cg_tolerance, _CG_STEPS)
        problem.tally["cg_steps"] += steps
        return solution

    x = q.interior_start()
    g, value = q.gradient(x), q.value(x)
    while True:
        room, size = np.minimum(x - problem.lower, problem.upper - x), abs(g)
        e = np.where(np.isfinite(room) & ((size < room**2) | (room < size**2)), size, 0)
        point = Point(x, g, distance_ahead(problem, x, g), e, solve)
        step, curved = _safeguarded(q, point, direction(q, point), options)
        decrease = -dot(step, g + curved / 2)
        x, g = problem.project(x + step), g + curved
        problem.tally["newton_steps"] += 1
        stalled = decrease < options.tau * (1 + value) or (
            decrease < options.tau**0.5 * (1 + value) and np.array_equal(x.round(), point.x.round())
        )
        value -= decrease
        yield Step(x, 0 if stalled else q.stationarity(x, g), q.value)


def _safeguarded(q: Quadratic, point: Point, newton: Array, options: NewtonOptions) -> tuple[Array, Array]:
    """Return the projected Newton step, or the Cauchy step if that does far better, and H times it."""
    x, g, barrier = point.x, point.g, point.e / point.d
    step = q.problem.project(x + newton) - x
    step *= max(options.step_back, 1 - norm(step))
    curved = q.hessian(step)
    model = dot(step, g + (curved + barrier * step) / 2)

    cauchy = -point.d * g
    cauchy_curved = q.hessian(cauchy)
    slope, curvature = dot(g, cauchy), dot(cauchy, cauchy_curved + barrier * cauchy)
    if curvature <= 0:
        return step, curved
    length, longest = -slope / curvature, 1 / float(abs(g).max())
    if length >= longest:
        length = options.step_back * longest
    # Both models are negative, so "at least this good" is ≤; the paper prints ≥.
    if model <= options.cauchy_share * length * (slope + length * curvature / 2):
        return step, curved
    return length * cauchy, length * cauchy_curved


def reduced_newton(problem: Problem, options: NewtonOptions) -> Steps:
    """Yield the iterates of reduced Newton, which solves only for the pixels that stay off the bounds."""
    return newton_steps(Quadratic(problem, options), options, reduced_direction)


def reduced_direction(q: Quadratic, point: Point) -> Array:
    """Put the pixels that are about to reach a bound on it, and solve Newton's equation for the rest."""
    problem, x, g = q.problem, point.x, point.g
    near = min(1, norm(problem.project(x - g) - x) ** 0.5)
    # Without the tests of g's sign, a pixel whose optimum lies just inside a bound stays pinned.
    low, high = (x - problem.lower <= near) & (g > 0), (problem.upper - x <= near) & (g < 0)
    pinned = np.where(low, problem.lower - x, np.where(high, problem.upper - x, 0.0))
    free = 1.0 - (low | high)
    barrier = free * point.e / point.d
    return pinned + point.solve(lambda y: free * q.hessian(y) + barrier * y, -free * (g + q.hessian(pinned)))


REDUCED = Method(
    reduced_newton,
    "Bounded least squares by reduced Newton; gains most on black backgrounds",
    source="Morini, Porcelli and Chan (2010)",
    options=NewtonOptions,
    weight=QUADRATIC,
    heeds_only_lambda=True,
)


def interior_newton(problem: Problem, options: NewtonOptions) -> Steps:
    """Yield the iterates of interior Newton, which solves the whole system, symmetrically scaled."""
    return newton_steps(Quadratic(problem, options), options, _scaled_direction)


def _scaled_direction(q: Quadratic, point: Point) -> Array:
    """Solve Newton's equation for all pixels, in the paper's symmetric scaling."""
    total = point.d + point.e
    scale, diagonal = np.sqrt(point.d / total), point.e / total
    return scale * point.solve(lambda y: scale * q.hessian(scale * y) + diagonal * y, -scale * point.g)


INTERIOR = replace(REDUCED, solve=interior_newton, summary="The same problem as rn, by interior Newton")


@dataclass(frozen=True)
class ProjectionOptions(Penalised):
    """The `--set` keys of `projection`."""

    cg_tolerance: float = key(
        0.3,
        number(1e-14, 0.99),
        "How far CG reduces the first estimate's residual, where no transform is exact.",
    )


def clipped_solution(problem: Problem, options: ProjectionOptions) -> Steps:
    """Yield the unconstrained minimiser, clipped to the bounds. It is the paper's baseline."""
    q = Quadratic(problem, options)
    yield Step(problem.project(q.unconstrained(options.cg_tolerance, _CG_STEPS)), objective=q.value)


PROJECTION = replace(
    REDUCED,
    solve=clipped_solution,
    summary="The baseline: solve without bounds, then clip",
    options=ProjectionOptions,
)
