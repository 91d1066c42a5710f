"""The learned method under a blur map, whose segments each have a PSF.

Each data step blends the Wiener filters of the segments. The U-Nets were trained on maps as they are
estimated, errors and all, and each also says how far to go back to the data. `training/field_prior.py` does
the same in PyTorch, and the factors here are those that the shipped weights were trained with.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.resampling import enlarge
from deblur_cli.image.tone import IDENTITY
from deblur_cli.methods.parts.unrolled import (
    GREY_STAGES,
    STAGES,
    Stages,
    conditions,
    halve,
    luminance,
    pad,
    phases,
)
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.varying import SegmentedBlur
from deblur_cli.psf.field import spread_over

FIELD_PLANES = 32
# The planes that these networks have besides those for one PSF.
_MAPS = slice(22, 27)
_CHANGE_PHASES = slice(27, 31)
_MISFIT = 31
# The errors of an estimated map act like this much noise, as a share of white.
_MODEL_NOISE = 0.5 / 255


def first_estimate(operator: SegmentedBlur, linear: Array, seen: Array | bool, noise: float) -> Array:
    """Apply each segment's Wiener filter as a change to the data, so that no sharp part rings."""
    weight = 250 * noise**2 + 0.008
    laplacian = np.add(*(ndimage.correlate1d(linear, [1, -2, 1], axis, mode="wrap") for axis in (-2, -1)))
    residual = seen * (linear - operator.forward(linear))
    return linear + operator.wiener(residual, lambda _, basis: weight * basis.laplacian, weight * laplacian)


def layer_conditions(operator: SegmentedBlur, noise: float) -> Array:
    """Return the hyperparameter network's input for each label. A PSF's squares sum to its mean power."""
    confidences = np.r_[operator.field.supports, np.zeros(len(operator.kernels))]
    pairs = zip(operator.kernels, confidences, strict=False)
    return np.array([conditions(noise, np.sum(kernel**2), 1 - confidence) for kernel, confidence in pairs])


def field_maps(operator: SegmentedBlur, by_label: Array) -> Array:
    """Return five maps: the blur's severity, two of the confidence, the outlines, and the sharp parts."""
    severity = spread_over(by_label[operator.field.labels, 1], operator.places)
    confidence = spread_over(operator.field.support, operator.places)
    return np.stack(
        [severity, 1 - confidence / 2, 3 * confidence - 1, 3 * operator.uncovered, operator.sharp]
    )


class _FieldStages(Stages):
    """The U-Nets for blur maps. They also see the change from the data, and may take it back."""

    name = "field-stage"
    plane_count = FIELD_PLANES
    given: Array
    """The encoded data."""

    def correct(self, stage: int, x: Array, steps: list[Array], kept: float) -> Array:
        change = (luminance(x) - luminance(self.given))[0]
        self.planes[_CHANGE_PHASES] = phases(pad((8 / self.width * change).clip(-4, 4)))
        x = super().correct(stage, x, steps, kept)
        return x + enlarge(self.extra_answers)[:, : x.shape[1], : x.shape[2]] * (self.given - x)


def solve_field(problem: Problem, operator: SegmentedBlur) -> Steps:
    """Yield the estimate after each unrolled stage."""
    data, stages = problem.data, _FieldStages(problem, _MODEL_NOISE)
    seen = True if data.seen is None else data.seen
    by_label = layer_conditions(operator, stages.noise)
    schedules = (run_network("field-schedule", conditions=row[None]) for row in by_label)
    penalties, kept = map(np.concatenate, zip(*schedules, strict=True))

    def data_step(residual: Array, weights: Array) -> Array:
        return operator.wiener(
            residual, lambda label, basis: weights[label, 0] + weights[label, 1] * basis.laplacian
        )

    stages.given = stages.encode(data.values)
    first = stages.encode(first_estimate(operator, data.values, seen, stages.noise))
    stages.start(first, luminance(stages.given)[0], by_label[0])
    stages.planes[_MAPS] = halve(field_maps(operator, by_label))
    slope = (problem.curve or IDENTITY).slope(stages.blurred)
    linear = stages.decode(first)
    for stage in range(STAGES):
        channels = luminance if stage in GREY_STAGES else np.asarray
        residual = seen * (channels(data.values) - operator.forward(channels(linear)))
        if data.clipped is not None:
            np.maximum(residual, 0, out=residual, where=channels(data.clipped) > 0.5)
        stages.planes[_MISFIT] = (3 / stages.unit * halve(luminance(residual)[0]) / slope).clip(-4, 4)
        strong = data_step(residual, penalties[:, stage, 0])
        weak = data_step(luminance(residual), penalties[:, stage, 1])
        linear = stages.advance(stage, linear, strong, weak, float(kept[operator.field.leading, stage]))
        yield Step(problem.project(linear))
