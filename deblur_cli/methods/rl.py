"""Richardson-Lucy with momentum, a background, weights for unseen pixels, and optional TV.

The model is b = Ax + background with x ≥ 0. Adding an offset to both sides stands for read noise,
and lets the data go negative.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.base.parsers import boolean, number
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Evidence, Method
from deblur_cli.methods.options import Stopping, key, step_limit
from deblur_cli.methods.parts.richardson_lucy import (
    FAINT,
    LEAST_START,
    LEAST_VALUE,
    MOST_RESCALING,
    OFFSET,
    RichardsonLucy,
)
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.gradient import gradient, gradient_adjoint, magnitude

# Stars go on sharpening long after the fit has stopped improving, so they get this many steps.
_STAR_ITERATIONS = 34
# A pedestal of this many σ slows the sky down, so stars sharpen long before its noise turns into specks.
_SKY_PEDESTAL = 30
# Pixels that send the frame a smaller share of their light would get wild updates from a tiny divisor.
_LEAST_COVERAGE = 0.05
# Total variation treats gradients under this many σ as smooth.
_TV_SMOOTHING = 0.1
# Flux is restored over a Gaussian whose variance is this many times the PSF's area.
_FLUX_AREAS = 3
# Mallows's price of a degree of freedom. Volumes are mostly empty, where positivity fits no noise.
_PRICE = 2
_VOLUME_PRICE = 0.8
# The degrees of freedom are counted on about this many frequencies.
_FREQUENCIES = 20000


@dataclass(frozen=True)
class Options(Stopping):
    """The `--set` keys of `rl`."""

    max_iterations: int = step_limit(500)
    accelerate: bool = key(
        True, boolean, "Extrapolate each step (Biggs and Andrews, 1997, with Nesterov's weights)."
    )
    tv: float = key(0.0, number(0, 0.1), "Weight of total variation (Dey et al., 2006); 0.002 is typical.")


def tune(options: Options, evidence: Evidence, strength: float) -> dict[str, int]:
    """Give a star field a fixed number of iterations."""
    if options.has_fixed_stop or not evidence.subject.is_star_field:
        return {}
    return {"iterations": max(1, round(_STAR_ITERATIONS * strength))}


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the Richardson-Lucy estimate after each iteration."""
    operator, basis, data, noise = problem.operator, problem.basis, problem.data, problem.noise
    floor, backdrop = problem.floor, problem.backdrop
    photons_per_unit, offset = data.photons or (1.0, OFFSET * noise - backdrop)
    over_sky = problem.background is not None and len(basis.shape) == 2
    base = np.maximum(backdrop + offset, (_SKY_PEDESTAL if over_sky else 1e-3) * noise)
    counts = np.maximum(data.values - backdrop + base, 0).astype(data.values.dtype)
    weights = data.mask(np.full_like(counts, photons_per_unit / np.max(photons_per_unit)))
    start = np.maximum(basis.filter(problem.observed, basis.gaussian(1)) - floor, LEAST_START * noise)
    step_size = 1 / np.maximum(operator.adjoint(weights), _LEAST_COVERAGE)
    state = RichardsonLucy(start, step_size, LEAST_VALUE * noise, accelerate=options.accelerate)
    stop = _Stop(problem)

    def total_variation_step(x: Array) -> Array:
        slopes = gradient(state.extrapolated, basis)
        return x / (
            1 + options.tv * gradient_adjoint(slopes / (magnitude(slopes) + _TV_SMOOTHING * noise), basis)
        )

    def finish(x: Array) -> Array:
        if over_sky and state.steps == options.iterations:
            x = _with_local_flux(problem, x, weights, backdrop)
        return problem.project(x + floor)

    while True:
        blurred = operator.forward(state.extrapolated)
        blurred.clip(0, np.inf, out=blurred)
        ratio = np.add(blurred, base, dtype=blurred.dtype)
        np.divide(counts, ratio, out=ratio)
        ratio -= 1
        if data.clipped is not None:
            np.maximum(ratio, 0, out=ratio, where=data.clipped)
        ratio *= weights
        state.update(operator.adjoint(ratio), total_variation_step if options.tv else None)
        margin = np.inf if options.iterations else stop.margin(blurred + backdrop, state.momentum)
        yield Step(state.x, margin, problem.data_cost, finish=finish)


def _with_local_flux(problem: Problem, x: Array, weights: Array, backdrop: Array | float) -> Array:
    """Rescale each neighbourhood to the data's flux. Stars gather light faster than their sky gives it up."""
    operator, basis = problem.operator, problem.basis
    around = np.exp(-_FLUX_AREAS / 2 * operator.area * basis.laplacian)
    blurred = operator.forward(x)
    held, lacking = (
        basis.filter(operator.adjoint(weights * each), around)
        for each in (blurred, problem.data.residual(blurred + backdrop))
    )
    return x * (1 + (lacking / np.maximum(held, FAINT * problem.noise)).clip(-MOST_RESCALING, MOST_RESCALING))


class _Stop:
    """Stop when an iteration gains less fit than the noise it lets in (Mallows's criterion).

    After steps of total length t, the iteration has fitted about 1 − exp(−t·|H|²) of each frequency.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.power = problem.operator.power.ravel()[:: 1 + problem.operator.power.size // _FREQUENCIES * 2]
        self.speed = self.length = self.freedom = 0.0
        self.error = np.inf
        self.price = (_PRICE if len(problem.basis.shape) < 3 else _VOLUME_PRICE) / problem.strength**2

    def margin(self, prediction: Array, momentum: float) -> float:
        """Return how much more fit the last iteration gained than it cost, per pixel."""
        problem = self.problem
        error = (problem.data.misfit(prediction) / problem.noise) ** 2
        freedom = float(np.mean(-np.expm1(-self.length * self.power)))
        gain, cost = self.error - error, (freedom - self.freedom) * self.price
        if problem.operator.is_approximate:
            # What the model of the blur leaves unexplained is noise too.
            cost *= max(error, 1)
        self.speed = 1 + momentum * self.speed
        self.length += self.speed
        self.error = error
        self.freedom = freedom
        return gain - cost


METHOD = Method(
    solve,
    "Stars, nebulae and fluorescence: keeps flux, stays above the background",
    source="Richardson (1972), Lucy (1974)",
    options=Options,
    tune=tune,
    lacks=("pixel-bounds",),
    stops_early=True,
    strength_keys=("iterations",),
    slope_power=-2,
    scale=1,
    dtype="float32",
    one_sided=True,
    recovers_highlights=True,
    wants_sky=True,
)
