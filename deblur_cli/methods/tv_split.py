"""Deblurring by `rn` and TV denoising in turn (Morini, Porcelli and Chan, 2010; Huang, Ng and Wen, 2008).

Minimises ½‖Ax − b‖² + ½λ²‖x − w‖² + μ·TV(w), with x inside the bounds.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np

from deblur_cli.base.parsers import either, integer, number
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Evidence, Method
from deblur_cli.methods.newton import NewtonOptions, newton_steps, reduced_direction
from deblur_cli.methods.options import Stopping, key, stop_at
from deblur_cli.methods.parts.cg import relative_change
from deblur_cli.methods.parts.quadratic import Quadratic
from deblur_cli.methods.parts.weight import COUPLING, TV
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.bases import Basis
from deblur_cli.operators.gradient import gradient, gradient_adjoint, magnitude, total_variation

_NEWTON = NewtonOptions(penalty="identity")


@dataclass(frozen=True)
class Options(Stopping):
    """The `--set` keys of `tv-split`."""

    tolerance: float = stop_at(1e-3, "the relative change of w")
    mu: float | str = key(
        "auto",
        either(number(0), "auto"),
        "Weight of TV. With 0, only the paper's deblurring step is run, with w = b.",
    )
    denoise_steps: int = key(50, integer(1, 10**5), "Steps of Chambolle's method in each round.")


def tune(options: Options, evidence: Evidence, strength: float) -> dict[str, float]:
    """Set μ to the weight that `tv` would take, unless it is given."""
    return {"mu": TV(evidence) * METHOD.scale / strength} if options.mu == "auto" else {}


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the denoised picture w after each round of deconvolution and denoising."""
    w, mu = problem.observed, float(options.mu)
    dual = np.zeros_like(gradient(w, problem.basis))
    while True:
        q = Quadratic(problem, _NEWTON, target=w)
        for count, step in enumerate(newton_steps(q, _NEWTON, reduced_direction), 1):
            if step.residual <= _NEWTON.tolerance or count == _NEWTON.max_iterations:
                break
        if mu == 0:
            yield step
            return
        weight = mu / max(problem.lambda_**2, 1e-12)
        previous, w = w, _denoise(step.x, dual, weight, problem.basis, options.denoise_steps)
        yield Step(problem.project(w), relative_change(w, previous), partial(_objective, problem, step.x, mu))


def _denoise(x: Array, dual: Array, weight: float, basis: Basis, steps: int) -> Array:
    """Denoise by Chambolle's projection (2004). `dual` is updated in place, and starts the next round."""
    step_size = 0.5 / len(dual)
    for _ in range(steps):
        ascent = gradient(x / weight - gradient_adjoint(dual, basis), basis)
        ascent *= step_size
        dual += ascent
        dual /= 1 + magnitude(ascent)
    return x - weight * gradient_adjoint(dual, basis)


def _objective(problem: Problem, x: Array, mu: float, w: Array) -> float:
    return Quadratic(problem, _NEWTON, w).value(x) + mu * total_variation(w, problem.basis)


METHOD = Method(
    solve,
    "rn and TV denoising in turn",
    source="Morini, Porcelli and Chan (2010)",
    options=Options,
    weight=COUPLING,
    tune=tune,
    strength_keys=("mu",),
    arrays=40,
    slope_power=-1,
)
