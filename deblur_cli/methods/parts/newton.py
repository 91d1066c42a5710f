"""The affine-scaling Newton iteration that `rn` and `in` share (Morini, Porcelli and Chan, 2010).

The two differ only in how they find a direction.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.methods.options import Stopping, key, stop_at
from deblur_cli.methods.parts.cg import Linear, conjugate_gradients, dot, norm
from deblur_cli.methods.parts.quadratic import Penalised, Quadratic
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.settings.values import number


@dataclass(frozen=True)
class NewtonOptions(Penalised, Stopping):
    tolerance: float = stop_at(0.0256, "the RMS of the projected gradient")
    tau: float = key(1e-8, number(0, 1), "Also stop when the objective falls by less than this share.")
    cg_tolerance: float = key(0.1, number(1e-14, 0.99), "Relative residual of each CG solve.")
    step_back: float = key(0.9995, number(0.5, 1), "Share of the way to a bound that a step may go.")
    cauchy_share: float = key(
        0.3, number(0, 1), "Share of the Cauchy step's decrease that a Newton step must reach."
    )


@dataclass(frozen=True)
class Point:
    """An iterate, its gradient g, and the paper's diagonal scalings d and e."""

    x: Array
    g: Array
    d: Array
    e: Array
    solve: Callable[[Linear, Array], Array]


def distance_ahead(problem: Problem, x: Array, g: Array) -> Array:
    """The distance to the bound that −g points at; 1 where that bound is infinite."""
    below, above = x - problem.lower, problem.upper - x
    distance = np.where(g > 0, below, np.where(g < 0, above, np.minimum(below, above)))
    return np.where(np.isfinite(distance), np.maximum(distance, 1e-100), 1.0)


def newton_steps(q: Quadratic, options: NewtonOptions, direction: Callable[..., Array]) -> Steps:
    problem = q.problem

    def solve(apply: Linear, rhs: Array) -> Array:
        solution, steps = conjugate_gradients(apply, rhs, options.cg_tolerance, 500)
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
    """The projected Newton step, or the Cauchy step if that does far better; and H times it."""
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
