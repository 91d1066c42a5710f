"""The Wiener filter for a scene whose power falls as a power of the frequency.

Minimises ½‖Ax − b‖² + ½λ²·xᵀ(BᵀB)ᵖx, then clips to the bounds.
"""

from __future__ import annotations

from dataclasses import dataclass

from deblur_cli.base.parsers import integer, number
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import MethodOptions, key
from deblur_cli.methods.parts.normal import linear_estimate
from deblur_cli.methods.parts.weight import WIENER
from deblur_cli.methods.problem import Problem, Step, Steps


@dataclass(frozen=True)
class Options(MethodOptions):
    """The `--set` keys of `wiener`."""

    exponent: float = key(
        1.05, number(0, 3), "p: 0 is a flat spectrum, 1 the gradient penalty, 2 the Laplacian."
    )
    margin_steps: int = key(16, integer(0, 1000), "Most PCG steps that fill unknown borders and gaps.")


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the filtered picture, in one step."""
    penalty = max(problem.lambda_**2, 1e-10) * problem.basis.laplacian**options.exponent
    yield Step(problem.project(linear_estimate(problem, penalty, options.margin_steps)))


METHOD = Method(
    solve,
    "The fastest: one linear filter, with clean borders",
    source="Wiener (1949)",
    options=Options,
    weight=WIENER,
    heeds_only_lambda=True,
    is_linear=True,
    scale=1,
    dtype="float32",
    arrays=22,
)
