"""Isotropic total variation, with the colour channels coupled."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Basis
from deblur_cli.operators.gradient import gradient


def magnitude(differences: Array) -> Array:
    """Return the length of each pixel's gradient, over the directions and the channels."""
    first, *others = (plane for direction in differences for plane in direction)
    squared = np.square(first)
    for plane in others:
        squared += np.square(plane)
    return np.sqrt(squared, out=squared)


def total_variation(x: Array, basis: Basis, weights: Array | float = 1.0) -> float:
    """Return the weighted sum of the gradient's lengths."""
    return float((weights * magnitude(gradient(x, basis))).sum(dtype=float))
