"""Reduced Newton (Morini, Porcelli and Chan, 2010).

Pixels that are about to reach a bound are put on it, and Newton's equation is solved for the rest.
"""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.parts.cg import norm
from deblur_cli.methods.parts.newton import NewtonOptions, Point, newton_steps
from deblur_cli.methods.parts.quadratic import Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Steps


def solve(problem: Problem, options: NewtonOptions) -> Steps:
    return newton_steps(Quadratic(problem, options), options, reduced_direction)


def reduced_direction(q: Quadratic, point: Point) -> Array:
    problem, x, g = q.problem, point.x, point.g
    near = min(1, norm(problem.project(x - g) - x) ** 0.5)
    # Without the tests of g's sign, a pixel whose optimum lies just inside a bound stays pinned.
    low, high = (x - problem.lower <= near) & (g > 0), (problem.upper - x <= near) & (g < 0)
    pinned = np.where(low, problem.lower - x, np.where(high, problem.upper - x, 0.0))
    free = 1.0 - (low | high)
    barrier = free * point.e / point.d
    return pinned + point.solve(lambda y: free * q.hessian(y) + barrier * y, -free * (g + q.hessian(pinned)))


METHOD = Method(
    solve,
    "Bounded least squares by reduced Newton; gains most on black backgrounds",
    source="Morini, Porcelli and Chan (2010)",
    options=NewtonOptions,
    weight=QUADRATIC,
)
