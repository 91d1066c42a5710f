"""The learned method under a field of blurs.

Each data step blends the Wiener filters of the places' own kernels. The U-Nets were trained on
fields as they are found, errors and all, and each also says how far to go back to the data.
`training/field_prior.py` does the same in PyTorch.
"""

from __future__ import annotations

import numpy as np

from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.tone import STRAIGHT
from deblur_cli.methods.parts.colour import luminance
from deblur_cli.methods.parts.field_context import FIELD_PLANES, field_maps, first_estimate, layer_conditions
from deblur_cli.methods.parts.stages import Stages, enlarged, halved, padded, phases_of
from deblur_cli.methods.parts.unrolled import BRIGHTEST, DARKEST, GREY_STAGES, STAGES
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.layers import Layers

_MAPS, _CHANGES, _MISFIT = slice(22, 27), slice(27, 31), 31
_LEAST_NOISE, _MOST_NOISE = 0.5 / 255, 30 / 255


class _FieldStages(Stages):
    name, plane_count = "field-stage", FIELD_PLANES


def solve_field(problem: Problem, operator: Layers) -> Steps:
    """Yield the estimate after each unrolled stage, under spatially varying blur."""
    data, curve, (low, high) = problem.data, problem.curve or STRAIGHT, problem.span
    sigma = problem.noise / problem.strength / len(data.values) ** 0.5
    width, seen = max(high - low, sigma / _MOST_NOISE), True if data.seen is None else data.seen
    noise = float(np.hypot(sigma / width, _LEAST_NOISE))
    by_layer, unit = layer_conditions(operator, noise), width * noise**0.5
    damping, kept = (
        np.concatenate(each)
        for each in zip(
            *(run_network("field-schedule", conditions=row[None]) for row in by_layer), strict=True
        )
    )

    def stored(light: Array) -> Array:
        return curve.to_stored(light).clip(DARKEST, BRIGHTEST) if problem.curve else light

    def undone(residual: Array, holds: Array) -> Array:
        return operator.undone(
            residual, lambda label, basis: holds[label, 0] + holds[label, 1] * basis.laplacian
        )

    given = stored(data.values)
    grey = luminance(given)[0]
    prior = _FieldStages(data, grey, by_layer[0], low, width, unit)
    prior.planes[_MAPS] = halved(padded(field_maps(operator, by_layer)))
    slope = curve.slope(prior.blurred)
    z = stored(first_estimate(operator, data.values, seen, noise))
    light = curve.to_linear(z)
    for stage in range(STAGES):
        seeing = luminance if stage in GREY_STAGES else np.asarray
        residual = seen * (seeing(data.values) - operator.forward(seeing(light)))
        if data.clipped is not None:
            np.maximum(residual, 0, out=residual, where=seeing(data.clipped.astype(np.float32)) > 0.5)
        moved = light + undone(residual, damping[:, stage, 0])
        loose = luminance(light) + undone(luminance(residual), damping[:, stage, 1])
        x = stored(moved)
        steps = [x - z, luminance(x - z) + stored(loose) - stored(luminance(moved))]
        prior.planes[_CHANGES] = phases_of(padded((8 / width * (luminance(x)[0] - grey)).clip(-4, 4)))
        prior.planes[_MISFIT] = (3 / unit * halved(padded(luminance(residual)[0])) / slope).clip(-4, 4)
        z = prior.corrected(stage, x, steps, float(kept[operator.field.leading, stage]))
        z += enlarged(prior.rest)[:, : len(grey), : len(grey[0])] * (given - z)
        light = curve.to_linear(z.clip(DARKEST, BRIGHTEST)) if problem.curve else z
        yield Step(problem.project(light))
