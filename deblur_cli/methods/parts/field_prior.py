"""The learned method under a field of blurs.

Each data step blends the Wiener filters of the places' own kernels. The U-Nets were trained on
fields as they are found, errors and all, and each also says how far to go back to the data.
`training/field_prior.py` does the same in PyTorch.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.tone import IDENTITY
from deblur_cli.methods.parts.unrolled import (
    BRIGHTEST,
    DARKEST,
    GREY_STAGES,
    STAGES,
    Stages,
    conditions,
    enlarged,
    halved,
    luminance,
    padded,
    phases_of,
)
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.varying import SegmentedBlur
from deblur_cli.psf.field import spread_over

FIELD_PLANES = 32


def first_estimate(operator: SegmentedBlur, light: Array, seen: Array | bool, noise: float) -> Array:
    """Each place's Wiener filter, reached from the data, so that sharp parts ring into no neighbour."""
    weight = 250 * noise**2 + 0.008
    roughness = np.add(*(ndimage.correlate1d(light, [1, -2, 1], axis, mode="wrap") for axis in (-2, -1)))
    residual = seen * (light - operator.forward(light))
    return light + operator.wiener(residual, lambda _, basis: weight * basis.laplacian, -weight * roughness)


def layer_conditions(operator: SegmentedBlur, noise: float) -> Array:
    """For each label. A kernel's squares sum to the mean of its power."""
    supports = np.r_[operator.field.supports, np.zeros(len(operator.kernels))]
    return np.array(
        [
            conditions(noise, np.sum(kernel**2), 1 - support)
            for kernel, support in zip(operator.kernels, supports, strict=False)
        ]
    )


def field_maps(operator: SegmentedBlur, by_layer: Array) -> Array:
    """Four that stand in for one blur's conditions, and say where the layers meet; then the sharp parts."""
    field = operator.field
    severity, support = (
        spread_over(each, operator.places) for each in (by_layer[field.labels, 1], field.support)
    )
    return np.stack([severity, 1 - support / 2, 3 * support - 1, 3 * operator.uncovered, operator.sharp])


_MAPS, _CHANGES, _MISFIT = slice(22, 27), slice(27, 31), 31
_LEAST_NOISE, _MOST_NOISE = 0.5 / 255, 30 / 255


class _FieldStages(Stages):
    name, plane_count = "field-stage", FIELD_PLANES


def solve_field(problem: Problem, operator: SegmentedBlur) -> Steps:
    """Yield the estimate after each unrolled stage, under spatially varying blur."""
    data, curve, (low, high) = problem.data, problem.curve or IDENTITY, problem.span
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
        return curve.to_encoded(light).clip(DARKEST, BRIGHTEST) if problem.curve else light

    def undone(residual: Array, holds: Array) -> Array:
        return operator.wiener(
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
