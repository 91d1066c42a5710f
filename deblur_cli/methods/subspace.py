"""An affine-scaling trust region in a plane (Wang and Ma, 2009), stopped at the noise level.

The plane is spanned by the scaled gradient and an inexact Newton direction. The paper has x ≥ 0;
here the same scaling serves any bounds.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.base.parsers import integer, number
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.newton import distance_ahead
from deblur_cli.methods.options import Stopping, key
from deblur_cli.methods.parts.cg import backtrack, conjugate_gradients, dot, norm, rms
from deblur_cli.methods.parts.discrepancy import Discrepancy, Fit
from deblur_cli.methods.problem import Problem, Step, Steps

# A step goes this share of the way to a bound, so that the iterate stays strictly inside.
_STEP_BACK = 0.9995
# The paper counts a step as a success if it leaves less than this share of the objective.
_GOOD_RATIO = 0.95
# A step must gain this share of what the Cauchy step would. Until it does, it is mixed with that one.
_CAUCHY_SHARE = 0.1
# Its own share of the mixture shrinks by this factor, at most so often.
_MIXING = 0.9
_MIXTURES = 10


@dataclass(frozen=True)
class Options(Discrepancy, Stopping):
    """The `--set` keys of `subspace`."""

    gradient_tolerance: float = key(
        1e-3 / 256, number(0), "Also stop when the scaled gradient's RMS is this small."
    )
    cg_tolerance: float = key(0.1, number(1e-14, 0.99), "Relative residual of each CG solve.")
    cg_limit: int = key(50, integer(1, 10**5), "Most steps of each CG solve.")
    overshoot: float = key(
        0.97, number(0, 1), "CG also stops at this share of the noise level. The paper has no such stop: 0."
    )
    shrink: float = key(0.6, number(0.01, 0.99), "The radius's factor after a failed step (γ₀).")
    grow: float = key(1.1, number(1, 10), "The radius's factor after a small gain (γ₁).")
    leap: float = key(1.5, number(1, 10), "The radius's factor after a gain of 5% or more (γ₂).")


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the trust-region iterates, with their residual's excess over the noise."""
    fit = Fit(problem, options)
    inset = np.minimum(1e-3, np.subtract(problem.upper, problem.lower) / 4)
    x = np.clip(fit.start(1), problem.lower + inset, problem.upper - inset)
    residual = fit.residual(x)
    g = fit.adjoint(residual)
    radius = norm(np.maximum(abs(x), 1) * g)
    while rms((scale := distance_ahead(problem, x, g)) * g) > options.gradient_tolerance:
        newton = _newton_direction(fit, x, g, residual, options)
        step, blurred = _trust_step(fit, x, g, scale, newton, radius)
        ratio = (fit.rms(residual + blurred) / fit.rms(residual)) ** 2
        # The paper accepts only good ratios, and then repeats a rejected step for ever.
        if ratio < 1:
            x, residual = problem.project(x + step), residual + blurred
            g = fit.adjoint(residual)
        radius *= options.leap if ratio < _GOOD_RATIO else options.grow if ratio < 1 else options.shrink
        yield Step(x, fit.rms(residual) - fit.goal, fit.value)
    yield Step(x, 0, fit.value)


def _newton_direction(fit: Fit, x: Array, g: Array, residual: Array, options: Options) -> Array:
    """Solve the Newton equation inexactly, for the pixels that are not about to reach a bound."""
    problem = fit.problem
    free = 1.0 - (((g > 0) & (x - problem.lower <= g)) | ((g < 0) & (problem.upper - x <= -g)))
    # Going on far past the noise level would fit the noise within a single step.
    excess = dot(residual, residual) - (options.overshoot * fit.goal) ** 2 * problem.data.count
    direction, steps = conjugate_gradients(
        lambda s: free * fit.adjoint(fit.forward(s)), -free * g, options.cg_tolerance, options.cg_limit,
        enough=max(excess, 1e-300),
    )  # fmt: skip
    problem.tally.update(cg_steps=steps, newton_steps=1)
    return direction


def _trust_step(
    fit: Fit, x: Array, g: Array, scale: Array, newton: Array, radius: float
) -> tuple[Array, Array]:
    """Return a feasible step inside the trust region, and A times it."""
    below, above = fit.problem.lower - x, fit.problem.upper - x
    step = _best_in_plane(fit, g, scale, newton, radius)
    back = max(_STEP_BACK, 1 - norm(step))
    step = np.clip(step, back * below, back * above)

    descent, steepness = -(scale**2) * g, norm(scale * g)
    blurred_descent = fit.forward(descent)
    length = min(steepness**2 / max(dot(blurred_descent, blurred_descent), 1e-300), radius / steepness)
    moving = abs(descent) > 1e-250
    longest = float(np.min(np.where(descent < 0, below, above)[moving] / descent[moving], initial=np.inf))
    if longest <= length:
        length = longest * max(_STEP_BACK, 1 - longest * norm(descent))

    blurred = fit.forward(step)

    def mixed(share: float) -> tuple[Array, Array]:
        rest = (1 - share) * length
        return share * step + rest * descent, share * blurred + rest * blurred_descent

    def model(share: float) -> float:
        s, a = mixed(share)
        return dot(g, s) + dot(a, a) / 2

    wanted = _CAUCHY_SHARE * model(0)
    return mixed(backtrack(lambda share: model(share) <= wanted, _MIXING, _MIXTURES))


def _best_in_plane(fit: Fit, g: Array, scale: Array, newton: Array, radius: float) -> Array:
    """Minimise the quadratic model within the radius, in the plane of the gradient and the Newton step."""
    first, second = scale * g / norm(scale * g), newton / scale
    size = norm(second)
    second = second - dot(first, second) * first
    axes = [scale * first] + ([scale * second / norm(second)] if norm(second) > 1e-8 * size else [])
    blurred = [fit.forward(axis) for axis in axes]
    curvatures, rotation = np.linalg.eigh([[dot(a, b) for a in blurred] for b in blurred])
    slopes, curvatures = rotation.T @ [dot(g, axis) for axis in axes], curvatures.clip(min=1e-300)
    # Bisect for the multiplier that puts the step on the radius, or for 0 if it lies inside.
    low, high = 0.0, float(np.linalg.norm(slopes)) / radius
    for _ in range(100):
        middle = (low + high) / 2
        low, high = (
            (middle, high) if np.linalg.norm(slopes / (curvatures + middle)) > radius else (low, middle)
        )
    return np.tensordot(rotation @ (-slopes / (curvatures + high)), axes, 1)


METHOD = Method(
    solve,
    "A two-dimensional trust region, stopped at the noise level",
    source="Wang and Ma (2009)",
    options=Options,
    stops_early=True,
    strength_keys=("iterations",),
    slope_power=-2,
)
