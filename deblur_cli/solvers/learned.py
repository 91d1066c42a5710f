"""A small trained prior: exact data steps in turn with four U-Nets, run by onnxruntime.

Colour is split into luminance and two chroma planes. The networks restore the luminance, which
then guides the chroma, so that colour edges fall where the brightness edges do.
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli import tone
from deblur_cli.model import Array
from deblur_cli.networks import run_network
from deblur_cli.settings.method_options import key
from deblur_cli.settings.values import choice
from deblur_cli.solvers import tv
from deblur_cli.solvers.parts import colour
from deblur_cli.solvers.parts.normal import Normal, linear_estimate
from deblur_cli.solvers.parts.unrolled import DARKEST, STAGES, conditions, first_penalty
from deblur_cli.solvers.problem import Problem, Step, Steps

_LEAST_NOISE, _MOST_NOISE = 0.3 / 255, 30 / 255
# However clean a real picture is, its PSF is not exact enough to trust it below this.
_MODEL_NOISE = 1 / 255
# A little distrust costs an exact PSF almost nothing, and saves one whose width is off.
_LEAST_DOUBT = 0.25


@dataclass(frozen=True)
class Options:
    chroma: str = key(
        "guided",
        choice("guided", "network"),
        "guided follows the luminance; network restores chroma too, at three times the cost.",
    )


def solve(problem: Problem, options: Options) -> Steps:
    doubt, is_colour = max(problem.doubt, 0.4 if problem.linear else _LEAST_DOUBT), len(problem.observed) == 3
    # Luminance is the mean of three channels, so it has less noise than each.
    sigma = problem.noise / problem.strength / (3**0.5 if is_colour else 1)
    low, high = problem.span
    width = max(high - low, sigma / _MOST_NOISE)
    noise = max(float(np.hypot(sigma / width, _MODEL_NOISE * doubt**2)), _LEAST_NOISE)
    settings = conditions(noise, problem.operator.power, doubt)
    damping = run_network("schedule", conditions=settings[None])[0][0]
    unit = width * noise**0.5

    light = linear_estimate(_with_margins(problem, noise * width), first_penalty(problem.basis, noise, doubt))
    z = _stored(light, problem)
    networks = [
        _Stages(problem, settings, unit)
        for _ in range(1 if is_colour and options.chroma == "guided" else len(z))
    ]
    for stage in range(STAGES):
        light = tone.to_linear(z) if problem.linear else z
        residual = problem.data.residual(problem.operator.forward(light))
        if problem.data.seen is not None:
            residual *= problem.data.seen
        steps = _data_steps(problem, residual, damping[stage])
        if problem.linear:
            steps = [_stored(light + step, problem) - z for step in steps]
        x, steps = (
            (colour.split(z + steps[0]), list(map(colour.split, steps)))
            if is_colour
            else (z + steps[0], steps)
        )
        for plane, network in enumerate(networks):
            grey = x[plane] / width + (0.5 if is_colour and plane else -low / width)
            x[plane] += network.correction(stage, grey, [step[plane] for step in steps])
        if is_colour and options.chroma == "guided":
            x[1:] = colour.guided(x[1:], x[0] / width, noise)
        z = colour.join(x) if is_colour else x
        light = tone.to_linear(z) if problem.linear else z
        if stage == STAGES - 1:
            light = _levelled(problem, light)
        yield Step(problem.project(light))


def _with_margins(problem: Problem, noise: float) -> Problem:
    """The problem for the first estimate.

    Under a wide and inexact PSF a linear guess at the margin rings far into the picture, and four
    stages are too few to mend that. TV's guess does not.
    """
    data = replace(problem.data, precision=None, photons=None)
    if problem.doubt < 0.3 or data.count > 0.88 * data.values.size or not problem.operator.exact:
        return replace(problem, data=data)
    rough = replace(
        problem,
        data=data,
        lambda_=0.8 * noise**1.5 * (problem.span[1] - problem.span[0]) ** -0.5,
        upper=np.inf,
    )
    last = next(itertools.islice(tv.solve(rough, tv.Options()), 23, None))
    return replace(
        problem, data=replace(data, values=data.completed(problem.operator.forward(last.x)), seen=None)
    )


def _levelled(problem: Problem, light: Array) -> Array:
    """The networks do not keep the broadest tones exactly, so those are put back from the data."""
    data, operator, basis = problem.data, problem.operator, problem.basis
    prediction = operator.forward(light)
    data.misfit(prediction)
    residual = data.residual(prediction) if data.seen is None else data.residual(prediction) * data.seen
    return light + basis.inverse(operator.adjoint_spectrum(residual) * (1 / (1 + 100 * basis.laplacian)))


def _stored(light: Array, problem: Problem) -> Array:
    return np.maximum(tone.to_stored(light), DARKEST) if problem.linear else light


def _data_steps(problem: Problem, residual: Array, damping: Array) -> list[Array]:
    """The changes that fit the data, under a firm and a loose hold on the present estimate."""
    operator, basis = problem.operator, problem.basis
    penalties = [float(a) + float(b) * basis.laplacian for a, b in damping]
    if operator.exact:
        pull = operator.adjoint_spectrum(residual)
        return [basis.inverse(pull * (1 / (operator.power + penalty))) for penalty in penalties]
    pull = operator.adjoint(residual)
    return [Normal(operator, None, penalty).solve(pull, None, 0.01, 12) for penalty in penalties]


class _Stages:
    """The U-Nets for one plane, with the features that each hands to the next."""

    def __init__(self, problem: Problem, settings: Array, unit: float) -> None:
        self.shape, self.unit = problem.basis.shape, unit
        self.pads = [(0, -size % 8) for size in self.shape]
        rows, cols = ((size + extra) // 2 for size, (_, extra) in zip(self.shape, self.pads, strict=True))
        self.planes = np.zeros((1, 16, rows, cols), np.float32)
        self.planes[0, 13:] = settings[:, None, None]
        if problem.data.seen is not None:
            seen = problem.data.seen.reshape(-1, *self.shape).max(0)
            self.planes[0, 12] = 1 - self._folded(seen).mean(0)
        self.features: dict[str, Array] = {}

    def correction(self, stage: int, x: Array, steps: list[Array]) -> Array:
        images = [4 * np.minimum(x, 1.5) - 2, *((step / self.unit).clip(-6, 6) for step in steps)]
        for number, image in enumerate(images):
            self.planes[0, 4 * number : 4 * number + 4] = self._folded(image)
        change, *features = run_network(f"stage{stage}", planes=self.planes, **self.features)
        self.features = dict(zip(("fine", "middle"), features, strict=False))
        rows, cols = change.shape[2:]
        change = change.reshape(2, 2, rows, cols).transpose(2, 0, 3, 1).reshape(2 * rows, 2 * cols)
        return self.unit * change[: self.shape[0], : self.shape[1]]

    def _folded(self, image: Array) -> Array:
        if any(extra for _, extra in self.pads):
            image = np.pad(image, self.pads, "symmetric")
        return np.stack([image[row::2, col::2] for row in (0, 1) for col in (0, 1)])
