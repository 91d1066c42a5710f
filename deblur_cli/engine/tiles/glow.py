"""Raise the floor under stars to the glow around them, and lower it into dark lanes.

The planned map of the sky is coarse. A cluster, a nebula or a bright star's halo stands above it,
and each star there would dig a dark moat down to the map.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.engine.plan import Recipe
from deblur_cli.image.background import smooth_background
from deblur_cli.methods.problem import Problem

# The floor lies this many σ under the smoothed data, which leaves room for the noise that is left in them.
_MARGIN = 0.6
# A star that stands this many σ above its surroundings would be ringed.
_STAR = 30


def above_glow(recipe: Recipe, problem: Problem) -> Problem:
    """Return the problem with its background following the diffuse light, if the recipe asks for that."""
    if not recipe.follows_glow or problem.background is None or problem.guess is not None:
        return problem
    operator, basis = problem.operator, problem.basis
    # About three star widths.
    side = 2 * round(0.8 * operator.area**0.5) + 1
    light = basis.filter(problem.observed, basis.gaussian(3**0.5)) - problem.background
    glow = smooth_background(light, side)
    # The stars' own wings are no glow: their light belongs back in the stars.
    glow -= smooth_background(operator.forward(light - glow), side)
    # A dark lane lies under the map, and takes the floor down with it.
    margin = _MARGIN * problem.noise
    floor = problem.background + np.minimum(np.maximum(glow - margin, 0), light - margin)
    if not recipe.method.rings_stars:
        return replace(problem, background=floor)
    from scipy.ndimage import maximum_filter

    # Away from the stars only the sky is a bound, so that a galaxy's dark lanes can deepen.
    is_star = light - smooth_background(light, side // 2 | 1) > _STAR * problem.noise
    is_near = maximum_filter(is_star, 2 * side, axes=(-2, -1))
    floor = np.where(is_near, floor, np.minimum(floor, problem.background))
    return replace(problem, lower=np.clip(floor, problem.lower, problem.upper))
