"""Put a share of the picture's own fine grain back: without any, skin looks like wax."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Recipe
from deblur_cli.methods.problem import Problem

# What the result leaves unexplained is the grain, but for larger misses, which are the model's.
_MOST_SIGMAS = 1.5
# Only what is finer than a Gaussian of this width counts, so blotches stay out.
_COARSEST = 1.5


def grain_of(recipe: Recipe, problem: Problem, x: Array) -> Array | None:
    """Return the fine residual to add back, in shares of full scale. It is grey, as natural grain is."""
    if not recipe.grain or problem.guess is not None:
        return None
    data, basis, scale, curve = problem.data, problem.basis, recipe.method.scale, problem.curve
    is_shared = problem.operator.power.size == basis.laplacian.size
    expected = problem.operator.forward(x.mean(0, keepdims=True) if is_shared else x)
    given, expected = (each.mean(0) / scale for each in (data.values, expected))
    unexplained = curve.to_encoded(given) - curve.to_encoded(expected) if curve else given - expected
    most = _MOST_SIGMAS * problem.noise / scale
    grain = (unexplained * np.broadcast_to(data.exact, x.shape).all(0)).clip(-most, most)
    return recipe.grain * basis.filter(grain, -np.expm1(-0.5 * _COARSEST**2 * basis.laplacian))
