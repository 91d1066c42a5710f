"""Take the light of lamps out of the data before solving, and put it back afterwards.

A lamp far brighter than white is clipped, but its fringe is not. No smooth prior can grow such a
lamp in a few iterations, and the attempt rings. Richardson-Lucy grows it quickly, because its steps
multiply. So that finds the light above white, and the method restores what is left.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.image.planes import filled
from deblur_cli.methods.parts.lamps import grown
from deblur_cli.methods.problem import Problem

# A lamp reaches this share of white, and stands this far above its surroundings.
_LAMP, _CONTRAST = 0.85, 0.4


def without_highlights(recipe: Recipe, problem: Problem) -> tuple[Problem, Array | None]:
    """The problem less the lamps' excess over white, and the lamps, to lay over its result."""
    data, operator = problem.data, problem.operator
    # Growing them needs a kernel that is nearly exact, which a field's are not.
    if data.clipped is None or recipe.method.grows_lamps or recipe.degradation.blurs[0].field:
        return problem, None
    if not (data.clipped[..., 1:, 1:] & data.clipped[..., :-1, 1:] & data.clipped[..., 1:, :-1]).any():
        return problem, None
    # Only a pixel whose footprint is mostly clipped can hide much light.
    clipped_share = operator.adjoint(data.clipped * np.ones_like(data.values))
    whole = 1 if operator.exact and problem.guess is None else operator.adjoint(np.ones_like(data.values))
    hidden = clipped_share > 0.65 * whole
    if not hidden.any():
        return problem, None
    white = float(problem.observed.max())
    scene = grown(problem, hidden, white)
    if scene is None:
        return problem, None
    excess = np.maximum(scene - white, 0)
    light = operator.forward(excess)
    # The excess is only roughly known, so pixels that it dominates are left out.
    clear = light < 0.01 * white
    rest = np.where(clear, data.values - light, np.minimum(operator.forward(scene - excess), white))
    seen = clear if data.seen is None else clear & data.seen
    lamps = np.where(hidden & (scene > 0.9 * white), scene, -np.inf)
    return replace(problem, data=replace(data, values=rest, seen=seen, clipped=data.clipped & clear)), lamps


def without_dark_rings(recipe: Recipe, patch: Patch, result: Array) -> Array:
    """Near a lamp, nothing comes out darker than the data are around it.

    A camera's varying blur is never exact at any one place, and a lamp magnifies its error most.
    """
    degradation = recipe.degradation
    is_inexact = degradation.doubt or degradation.curve or degradation.blurs[0].field
    if not (degradation.blurs[0].varies and is_inexact) or recipe.method.grows_lamps or result.ndim > 3:
        return result
    from scipy import ndimage

    given = filled(patch.values[0], patch.missing[0])
    white, grey = degradation.full_scale, given.mean(0)
    side = 2 * max(degradation.kernel_shape) + 1
    lamps = (grey > _LAMP * white) & (ndimage.white_tophat(grey, side) > _CONTRAST * white)
    if not lamps.any():
        return result
    near = ndimage.uniform_filter(ndimage.maximum_filter(lamps, 3 * side).astype(np.float32), side)
    floor = ndimage.minimum_filter(given, side, axes=(1, 2)) - degradation.sigma
    return result + near * np.maximum(floor - result, 0)
