"""Raise the floor under stars to the glow around them, and lower it into dark lanes.

The planned map of the sky is coarse. A cluster, a nebula or a bright star's halo stands above it,
and each star there would dig a dark moat down to the map.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Recipe
from deblur_cli.methods.problem import Problem


def above_glow(recipe: Recipe, problem: Problem) -> Problem:
    if not recipe.follows_glow or problem.background is None or problem.guess is not None:
        return problem
    from scipy import ndimage

    operator, basis = problem.operator, problem.basis
    # About three star widths.
    side = 2 * round(0.8 * float(operator.power.mean()) ** -0.5) + 1

    def without_stars(image: Array) -> Array:
        for step in (ndimage.minimum_filter, ndimage.maximum_filter, ndimage.uniform_filter):
            image = step(image, side, axes=(-2, -1))
        return image

    light = basis.filter(problem.observed, np.exp(-1.5 * basis.laplacian)) - problem.background
    glow = without_stars(light)
    # The stars' own wings are no glow: their light belongs back in the stars.
    glow -= without_stars(operator.forward(light - glow))
    # A dark lane lies under the map, and takes the floor down with it.
    rise = np.minimum(np.maximum(glow - 0.6 * problem.noise, 0), light - 0.6 * problem.noise)
    return replace(problem, background=problem.background + rise)
