"""Affine scaling with cyclic Barzilai-Borwein steps (Hager, Mair and Zhang, 2009)."""

from __future__ import annotations

import itertools
from collections import deque
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import Polynomial

from deblur_cli.base.parsers import integer
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import armijo, dot
from deblur_cli.methods.parts.quadratic import Penalised, Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps


@dataclass(frozen=True)
class Options(Penalised, Stopping):
    """The `--set` keys of `as`."""

    tolerance: float = stop_at(1e-4, "the projected gradient, over its first value,")
    max_iterations: int = step_limit(2000)
    cycle: int = key(4, integer(1, 100), "Iterations that share one step length.")
    memory: int = key(8, integer(1, 100), "Past objective values that the line search may rise to.")


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the iterates of affine scaling with a non-monotone line search."""
    q = Quadratic(problem, options)
    x = q.interior_start()
    g = q.gradient(x)
    # A start that is already the optimum must not make the tolerance unreachable.
    first, mu = max(q.stationarity(x, g), 0.1), max(float(abs(g).max()), 1e-10)
    recent = deque([0.0], options.memory)
    for count in itertools.count():
        room = np.maximum(np.where(g > 0, x - problem.lower, problem.upper - x), 1e-100)
        direction = -g / (mu + abs(g) / room)
        curved = q.hessian(direction)
        slope, curvature = dot(g, direction), dot(direction, curved)
        value_at = Polynomial([recent[-1], slope, curvature / 2])
        length = armijo(value_at, max(recent), slope)
        recent.append(value_at(length))
        x, g = problem.project(x + length * direction), g + length * curved
        if count % options.cycle == 0 and curvature > 0:
            mu = max(1e-10, curvature / dot(direction, direction))
        yield Step(x, q.stationarity(x, g) / first, q.value)


METHOD = Method(
    solve,
    "The same problem as rn, by affine scaling",
    source="Hager, Mair and Zhang (2009)",
    options=Options,
    weight=QUADRATIC,
    heeds_only_lambda=True,
)
