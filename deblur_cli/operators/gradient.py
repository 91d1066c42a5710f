"""The discrete gradient, its adjoint, and isotropic total variation with the colour channels coupled.

The gradient takes forward differences along each spatial axis. They wrap around if the basis is periodic, and
else end in 0.
"""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Basis


def gradient(x: Array, basis: Basis) -> Array:
    """Return the forward differences of x, stacked along a new first axis."""
    x = np.ascontiguousarray(x)
    result = np.empty((len(basis.axes), *x.shape), x.dtype)
    for part, axis in zip(result, basis.axes, strict=True):
        # One pass over the flat array is several times as fast, and is right everywhere but on the last line.
        step, flat = _step(x, axis), x.ravel()
        np.subtract(flat[step:], flat[: x.size - step], out=part.ravel()[: x.size - step])
        lines = np.moveaxis(x, axis, 0)
        np.moveaxis(part, axis, 0)[-1] = lines[0] - lines[-1] if basis.periodic else 0
    return result


def gradient_adjoint(parts: Array, basis: Basis) -> Array:
    """Apply the adjoint of `gradient`, which is minus the divergence."""
    parts = np.ascontiguousarray(parts)
    result = np.negative(parts[0])
    for number, (part, axis) in enumerate(zip(parts, basis.axes, strict=True)):
        if number:
            result -= part
        # As in `gradient`, one flat pass is right everywhere but on one line.
        lines, total, step = np.moveaxis(part, axis, 0), np.moveaxis(result, axis, 0), _step(part, axis)
        first = total[0].copy()
        result.ravel()[step:] += part.ravel()[: part.size - step]
        total[0] = first
        total[0 if basis.periodic else -1] += lines[-1]
    return result


def _step(x: Array, axis: int) -> int:
    """Return how far apart neighbours along an axis lie in the flattened array."""
    return math.prod(x.shape[axis:][1:])


def magnitude(differences: Array) -> Array:
    """Return the length of each pixel's gradient, over the directions and the channels."""
    return np.sqrt(np.einsum("dc...,dc...->...", differences, differences))


def total_variation(x: Array, basis: Basis, weights: Array | float = 1.0) -> float:
    """Return the weighted sum of the gradient's lengths."""
    return float((weights * magnitude(gradient(x, basis))).sum(dtype=float))
