"""Forward differences along each spatial axis: wrapped if the basis is periodic, else ending in 0."""

from __future__ import annotations

import numpy as np

from deblur_cli.model import Array
from deblur_cli.operators.bases import Basis


def gradient(x: Array, basis: Basis) -> Array:
    """The differences, stacked along a new first axis."""
    x = np.ascontiguousarray(x)
    result = np.empty((len(basis.axes), *x.shape), x.dtype)
    for part, axis in zip(result, basis.axes, strict=True):
        # One pass over the flat array is right everywhere but on the last line, which is set after.
        step, flat = x.strides[axis] // x.itemsize if x.shape[axis] > 1 else 0, x.ravel()
        np.subtract(flat[step:], flat[: x.size - step], out=part.ravel()[: x.size - step])
        lines = np.moveaxis(x, axis, 0)
        np.moveaxis(part, axis, 0)[-1] = lines[0] - lines[-1] if basis.periodic else 0
    return result


def gradient_adjoint(parts: Array, basis: Basis) -> Array:
    result = np.zeros(parts.shape[1:], parts.dtype)
    for part, axis in zip(parts, basis.axes, strict=True):
        lines, total = np.moveaxis(part, axis, 0), np.moveaxis(result, axis, 0)
        total[1:] += lines[:-1]
        result -= part
        total[0 if basis.periodic else -1] += lines[-1]
    return result


def laplacian(x: Array, basis: Basis) -> Array:
    """BᵀBx."""
    return gradient_adjoint(gradient(x, basis), basis)
