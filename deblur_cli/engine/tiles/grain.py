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


def with_grain(recipe: Recipe, problem: Problem, x: Array) -> Array:
    """The grain is the same in every channel: coloured noise is no part of a natural look."""
    if not recipe.grain or problem.guess is not None:
        return x
    data, curve, basis = problem.data, problem.curve, problem.basis
    given, expected = data.values, problem.operator.forward(x)
    unexplained = curve.to_stored(given) - curve.to_stored(expected) if curve else given - expected
    most = _MOST_SIGMAS * problem.noise
    grain = (unexplained * data.exact).mean(0).clip(-most, most)
    grain = recipe.grain * basis.filter(grain, -np.expm1(-0.5 * _COARSEST**2 * basis.laplacian))
    return x + grain * curve.slope(curve.to_stored(x)) if curve else x + grain
