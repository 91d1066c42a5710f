"""Solve without the bounds, then clip: the baseline of Morini, Porcelli and Chan (2010)."""

from __future__ import annotations

from dataclasses import dataclass

from deblur_cli.methods.method import Method
from deblur_cli.methods.options import key
from deblur_cli.methods.parts.quadratic import Penalised, Quadratic
from deblur_cli.methods.parts.weight import QUADRATIC
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.settings.values import number


@dataclass(frozen=True)
class Options(Penalised):
    cg_tolerance: float = key(
        0.3,
        number(1e-14, 0.99),
        "How far CG reduces the first estimate's residual, where no transform is exact.",
    )


def solve(problem: Problem, options: Options) -> Steps:
    q = Quadratic(problem, options)
    yield Step(problem.project(q.unconstrained(options.cg_tolerance, 500)), objective=q.value)


METHOD = Method(
    solve,
    "The baseline: solve without bounds, then clip",
    source="Morini, Porcelli and Chan (2010)",
    options=Options,
    weight=QUADRATIC,
)
