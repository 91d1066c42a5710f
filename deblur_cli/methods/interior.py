"""Interior Newton (Morini, Porcelli and Chan, 2010): the whole Newton system, symmetrically scaled."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.parts.newton import NewtonOptions, Point, newton_steps
from deblur_cli.methods.parts.quadratic import Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Steps


def solve(problem: Problem, options: NewtonOptions) -> Steps:
    return newton_steps(Quadratic(problem, options), options, _scaled_direction)


def _scaled_direction(q: Quadratic, point: Point) -> Array:
    total = point.d + point.e
    scale, diagonal = np.sqrt(point.d / total), point.e / total
    return scale * point.solve(lambda y: scale * q.hessian(scale * y) + diagonal * y, -scale * point.g)


METHOD = Method(
    solve,
    "The same problem as rn, by interior Newton",
    source="Morini, Porcelli and Chan (2010)",
    options=NewtonOptions,
    weight=QUADRATIC,
)
