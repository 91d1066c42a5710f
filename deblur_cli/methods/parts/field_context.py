"""What the field prior is told of a field, in training and in use."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.methods.parts.unrolled import conditions
from deblur_cli.operators.layers import Layers
from deblur_cli.psf.field import spread_over

FIELD_PLANES = 32


def first_estimate(operator: Layers, light: Array, seen: Array | bool, noise: float) -> Array:
    """Each place's Wiener filter, reached from the data, so that sharp parts ring into no neighbour."""
    weight = 250 * noise**2 + 0.008
    roughness = np.add(*(ndimage.correlate1d(light, [1, -2, 1], axis, mode="wrap") for axis in (-2, -1)))
    residual = seen * (light - operator.forward(light))
    return light + operator.undone(residual, lambda _, basis: weight * basis.laplacian, -weight * roughness)


def layer_conditions(operator: Layers, noise: float) -> Array:
    """For each label. A kernel's squares sum to the mean of its power."""
    supports = np.r_[operator.field.supports, np.zeros(len(operator.kernels))]
    return np.array(
        [
            conditions(noise, np.sum(kernel**2), 1 - support)
            for kernel, support in zip(operator.kernels, supports, strict=False)
        ]
    )


def field_maps(operator: Layers, by_layer: Array) -> Array:
    """Four that stand in for one blur's conditions, and say where the layers meet; then the sharp parts."""
    field = operator.field
    severity, support = (
        spread_over(each, operator.places) for each in (by_layer[field.labels, 1], field.support)
    )
    return np.stack([severity, 1 - support / 2, 3 * support - 1, 3 * operator.uncovered, operator.sharp])
