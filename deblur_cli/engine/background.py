"""The background under stars and fluorescence, which the scene is counted from and may not fall under.

The plan holds a coarse map of the sky. A cluster, a nebula or a bright star's halo stands above that, and
each star there would dig a dark moat down to the map. So each tile refines it to follow the diffuse light.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from scipy.ndimage import maximum_filter

from deblur_cli.engine.analysis import ChannelAnalysis
from deblur_cli.engine.plan import Recipe
from deblur_cli.image.background import camera_offset, sky_map, smooth_background
from deblur_cli.methods.problem import Problem

# The map's cells have at least this side, and so many times the PSF's.
_CELL_SIDE = 96
_CELL_WIDTHS = 4
# Diffuse light is what is broader than about three stars: this many roots of the PSF's area to each side.
_DIFFUSE_REACH = 0.8
# The floor lies this many σ under the smoothed data, which leaves room for the noise that is left in them.
_MARGIN = 0.6
# A star that stands this many σ above its surroundings would be ringed.
_STAR = 30


def with_background(recipe: Recipe, channel: ChannelAnalysis, asked: float | str) -> Recipe:
    """Give the recipe its background: as asked, the camera's offset, or a map of the sky.

    The map lies one σ under the sky, so that the sky's own noise needs no stars to explain it.
    """
    (low, high), shape = recipe.bounds, recipe.degradation.kernel_shape
    if not isinstance(asked, str):
        return replace(recipe, background=np.full((1, 1, 1), asked), bounds=(max(low, asked), high))
    method, stats, noise = recipe.method, channel.exposures[0].stats, recipe.degradation.noise
    if asked != "auto" or not (method.wants_sky or method.rings_stars):
        return recipe
    if method.wants_sky and (len(shape) == 3 or recipe.degradation.blur_specs[0].is_optical):
        read = recipe.degradation.noise_specs[0].params.get("read", 0)
        floor = np.maximum(camera_offset(stats.planes, noise, read), low)
        return replace(recipe, background=floor.reshape(-1, *[1] * len(shape)))
    original = channel.original
    has_stars = original.instrument and original.stars and not original.shows_cells
    if not (has_stars or (method.wants_sky and original.is_star_field)):
        return recipe
    sky = sky_map(stats.planes[0], max(_CELL_SIDE, _CELL_WIDTHS * shape[-1]))
    sigma = np.sqrt(np.maximum(noise.slope * sky + noise.floor, 0)) if noise.slope else noise.sigma
    return replace(recipe, background=np.maximum(sky - sigma, low), refines_background=True)


def refine_background(recipe: Recipe, problem: Problem) -> Problem:
    """Return the problem with its background following the diffuse light, if the recipe asks for that."""
    if not recipe.refines_background or problem.background is None or problem.guess is not None:
        return problem
    operator, basis = problem.operator, problem.basis
    side = 2 * round(_DIFFUSE_REACH * operator.area**0.5) + 1
    light = basis.filter(problem.observed, basis.gaussian(3**0.5)) - problem.background
    diffuse = smooth_background(light, side)
    # The stars' own wings are not diffuse: their light belongs back in the stars.
    diffuse -= smooth_background(operator.forward(light - diffuse), side)
    # A dark lane lies under the map, and takes the floor down with it.
    margin = _MARGIN * problem.noise
    floor = problem.background + np.minimum(np.maximum(diffuse - margin, 0), light - margin)
    if not recipe.method.rings_stars:
        return replace(problem, background=floor)
    # Away from the stars only the sky is a bound, so that a galaxy's dark lanes can deepen.
    is_star = light - smooth_background(light, side // 2 | 1) > _STAR * problem.noise
    is_near = maximum_filter(is_star, 2 * side, axes=(-2, -1))
    floor = np.where(is_near, floor, np.minimum(floor, problem.background))
    return replace(problem, lower=np.clip(floor, problem.lower, problem.upper))
