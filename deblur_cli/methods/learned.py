"""A small trained prior: exact data steps in turn with four U-Nets, run by onnxruntime.

The data steps work on light, where the blur acts. The networks work on stored values, as luminance
at full size and chroma at half size.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.methods import tv
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import MethodOptions
from deblur_cli.methods.parts.field_prior import solve_field
from deblur_cli.methods.parts.normal import Normal, linear_estimate
from deblur_cli.methods.parts.unrolled import (
    BRIGHTEST,
    DARKEST,
    GREY_STAGES,
    STAGES,
    Stages,
    conditions,
    first_penalty,
    luminance,
)
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.varying import SegmentedBlur

_LEAST_NOISE, _MOST_NOISE = 0.3 / 255, 30 / 255
# However clean a real picture is, its PSF is not exact enough to trust it below this.
_MODEL_NOISE = 1 / 255
# A little distrust costs an exact PSF almost nothing, and saves one whose width is off.
_LEAST_DOUBT = 0.12
_CURVE_DOUBT = 0.4
# A result is disowned if it misses the data by this many times the noise, plus this share of the range.
_MOST_SIGMAS, _MOST_SHARE = 3, 0.01
# Set by hand: TV guesses the margin from this doubt on, if less than this share of the grid is seen.
_ROUGH_DOUBT, _ROUGH_SEEN, _ROUGH_WEIGHT, _ROUGH_ITERATIONS = 0.3, 0.88, 0.8, 24


@dataclass(frozen=True)
class Options(MethodOptions):
    """None: `--strength` and `--doubt` steer this method."""


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the estimate after each of the four unrolled stages."""
    if isinstance(problem.operator, SegmentedBlur):
        return solve_field(problem, problem.operator)
    return _solve(problem)


def _solve(problem: Problem) -> Steps:
    doubt, is_colour = (
        max(problem.doubt, _CURVE_DOUBT if problem.curve else _LEAST_DOUBT),
        len(problem.observed) == 3,
    )
    # Luminance is the mean of three channels, so it has less noise than each.
    sigma = problem.noise / problem.strength / (3**0.5 if is_colour else 1)
    low, high = problem.span
    width = max(high - low, sigma / _MOST_NOISE)
    noise = max(float(np.hypot(sigma / width, _MODEL_NOISE * doubt**2)), _LEAST_NOISE)
    settings = conditions(noise, problem.operator.power, doubt)
    (damping,), (kept,) = run_network("schedule", conditions=settings[None])
    light = linear_estimate(_with_margins(problem, noise * width), first_penalty(problem.basis, noise, doubt))
    z = _stored(light, problem)
    if problem.curve:
        light = light.clip(*problem.curve.to_linear(np.array([DARKEST, BRIGHTEST], light.dtype)))
    for stage in range(STAGES):
        residual = _residual(problem, light, stage in GREY_STAGES)
        if stage == 0:
            blurred = _blurred(problem, residual)
            prior = Stages(problem.data, blurred, settings, low, width, width * noise**0.5)
        if problem.data.seen is not None:
            residual = residual * problem.data.seen
        firm, loose = _data_steps(problem, residual, damping[stage], stage in GREY_STAGES)
        moved = light + firm
        x = _stored(moved, problem)
        if problem.curve:
            firm = x - z
            further = _stored(_grey(light, problem) + loose, problem) - _stored(
                _grey(moved, problem), problem
            )
            loose = _grey(firm, problem) + further
        z = prior.corrected(stage, x, [firm, loose], float(kept[stage]))
        light = _light(z, problem)
        yield Step(problem.project(light)) if stage < STAGES - 1 else _last_step(problem, light)


def _with_margins(problem: Problem, noise: float) -> Problem:
    """The problem for the first estimate.

    Under a wide and inexact PSF a linear guess at the margin rings far into the picture, and four
    stages are too few to mend that. TV's guess does not.
    """
    data = replace(problem.data, precision=None, photons=None)
    if (
        problem.doubt < _ROUGH_DOUBT
        or data.count > _ROUGH_SEEN * data.values.size
        or not problem.operator.exact
        or problem.is_preview
    ):
        return replace(problem, data=data)
    rough = replace(
        problem,
        data=data,
        lambda_=_ROUGH_WEIGHT * noise**1.5 * (problem.span[1] - problem.span[0]) ** -0.5,
        upper=np.inf,
    )
    last = next(itertools.islice(tv.solve(rough, tv.Options()), _ROUGH_ITERATIONS - 1, None))
    return replace(
        problem, data=replace(data, values=data.completed(problem.operator.forward(last.scene())), seen=None)
    )


def _last_step(problem: Problem, light: Array) -> Step:
    """The networks do not keep the broadest tones exactly, so those are put back from the data."""
    data, operator, basis = problem.data, problem.operator, problem.basis
    prediction = operator.forward(light)
    misfit, (low, high) = data.misfit(prediction), problem.span
    allowed = _MOST_SIGMAS * problem.noise / min(problem.strength, 1) + _MOST_SHARE * (high - low)
    residual = data.residual(prediction) if data.seen is None else data.residual(prediction) * data.seen
    light = light + basis.inverse(operator.adjoint_spectrum(residual) * (1 / (1 + 100 * basis.laplacian)))
    return Step(problem.project(light), missed_by=misfit / problem.noise if misfit > allowed else 0)


def _stored(light: Array, problem: Problem) -> Array:
    if not problem.curve:
        return light
    stored = problem.curve.to_encoded(light)
    return stored.clip(DARKEST, BRIGHTEST, out=stored)


def _light(stored: Array, problem: Problem) -> Array:
    return problem.curve.to_linear(stored.clip(DARKEST, BRIGHTEST)) if problem.curve else stored


def _grey(colours: Array, problem: Problem) -> Array:
    """The luminance, which takes a third of the transforms; but not if each colour has its own blur."""
    shares_blur = problem.operator.power.size == problem.basis.laplacian.size
    return luminance(colours) if shares_blur else colours


def _residual(problem: Problem, light: Array, in_grey: bool) -> Array:
    data, forward = problem.data, problem.operator.forward
    if in_grey and data.clipped is None:
        return _grey(data.values, problem) - forward(_grey(light, problem))
    return data.residual(forward(light))


def _blurred(problem: Problem, residual: Array) -> Array:
    """The data's luminance, with the prediction in their gaps."""
    light, seen = problem.observed, problem.data.seen
    if seen is not None and problem.guess is None:
        light = light - residual * ~seen
    return luminance(_stored(light, problem))[0]


def _data_steps(problem: Problem, residual: Array, damping: Array, in_grey: bool) -> tuple[Array, Array]:
    """The changes that fit the data, under a firm and a loose hold on the present estimate.

    The loose one is of the luminance, and `in_grey` both are.
    """
    operator, basis = problem.operator, problem.basis
    residual = _grey(residual, problem) if in_grey else residual
    pull = operator.adjoint_spectrum(residual) if operator.exact else operator.adjoint(residual)

    def step(pull: Array, a: float, b: float) -> Array:
        penalty = a + b * basis.laplacian
        if operator.exact:
            return basis.inverse(pull * (1 / (operator.power + penalty)).astype(pull.dtype))
        return Normal(operator, None, penalty).solve(pull, None, 0.01, 12)

    firm, loose = damping.tolist()
    return step(pull, *firm), step(_grey(pull, problem), *loose)


METHOD = Method(
    solve,
    "Best for photographs and text: a small trained prior",
    options=Options,
    scale=1,
    dtype="float32",
    lacks=("volume", "pixel-bounds"),
    arrays=95,
    # The networks take most of the memory, and see all colours at once.
    arrays_per_colour=34,
    one_sided=True,
    mends_hot_pixels=True,
    is_scored=True,
    camera_grain=0.5,
)
