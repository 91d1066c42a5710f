"""Take the light of saturated highlights out of the data before solving (Whyte, Sivic and Zisserman, 2014).

A lamp far brighter than white is clipped, but its fringe is not. No smooth prior can recover such a lamp in a
few iterations, and the attempt rings. Richardson-Lucy recovers it quickly, because its steps multiply. So
that finds the light above white, on windows around the highlights, and the method restores what is left.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from deblur_cli.base.types import Array, trailing
from deblur_cli.image.region import intersect, shape_of, whole_window
from deblur_cli.image.resampling import block_means, pad_to_multiple
from deblur_cli.methods import rl
from deblur_cli.methods.problem import DataTerm, Problem
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.convolution import Convolution

# Richardson-Lucy gives up after so many iterations if nothing has passed white by this factor.
_PROBE_ITERATIONS = 10
_LEAST_PEAK = 1.3
# It takes this many in all. From this doubt on, the PSF is too inexact to gain from more than the last count.
_ITERATIONS = 60
_INEXACT_DOUBT = 0.3
_INEXACT_ITERATIONS = 25
# Only a pixel whose footprint is saturated by more than this share can hide much light.
_HIDING_SHARE = 0.65
# A glint rises above the data by this share of white, which the overshoot at an edge does not.
_GLINT_RISE = 0.8
# The excess is only roughly known, so data that it raises by this share of white are left out.
_MOST_EXCESS = 0.01
# What comes out above this share of white is laid over the method's result.
_NEARLY_WHITE = 0.9
# Windows are made of blocks of this side.
_BLOCK = 8
# Each window costs as much as this many more pixels, and all must cost under this share of the grid.
_WINDOW_COST = 3000
_MOST_COST = 0.8


def subtract_highlights(problem: Problem) -> tuple[Problem, Array | None]:
    """Return the problem less the excess over white, and the highlights to lay over its result."""
    data, operator, clipped = problem.data, problem.operator, problem.data.clipped
    if clipped is None or not (clipped[..., 1:, 1:] & clipped[..., :-1, 1:] & clipped[..., 1:, :-1]).any():
        return problem, None
    ones = np.ones_like(data.values)
    whole = 1 if operator.exact and problem.guess is None else operator.adjoint(ones)
    hidden = operator.adjoint(clipped * ones) > _HIDING_SHARE * whole
    return _subtract(problem, hidden, float(problem.observed.max()))


def subtract_glints(problem: Problem, scene: Array, white: float) -> tuple[Problem, Array | None]:
    """Do the same for the points that a first result shows to be far brighter than white.

    They are so small that the blur leaves them unsaturated, so the data alone do not betray them.
    """
    is_glint = problem.data.mask(
        scene > np.maximum(problem.observed + _GLINT_RISE * white, _LEAST_PEAK * white)
    )
    if not is_glint.any():
        return problem, None
    return _subtract(problem, ndimage.maximum_filter(is_glint, 3, axes=(-2, -1)), white)


def _subtract(problem: Problem, hidden: Array, white: float) -> tuple[Problem, Array | None]:
    data, operator = problem.data, problem.operator
    scene = _recover(problem, hidden, white) if hidden.any() else None
    if scene is None:
        return problem, None
    excess = np.maximum(scene - white, 0)
    light = operator.forward(excess)
    clear = light < _MOST_EXCESS * white
    rest = np.where(clear, data.values - light, np.minimum(operator.forward(scene - excess), white))
    clipped = None if data.clipped is None else data.clipped & clear
    highlights = np.where(hidden & (scene > _NEARLY_WHITE * white), scene, -np.inf)
    return replace(
        problem, data=replace(data, values=rest, seen=data.mask(clear), clipped=clipped)
    ), highlights


def _recover(problem: Problem, hidden: Array, white: float) -> Array | None:
    """Return the scene near the `hidden` pixels, which alone may pass white; or None if they hardly do."""
    upper = np.where(hidden, np.inf, white).astype(problem.observed.dtype)
    problem = replace(problem, upper=upper, background=None)
    iterations = _INEXACT_ITERATIONS if problem.doubt >= _INEXACT_DOUBT else _ITERATIONS
    scene, found, options = problem.observed.copy(), False, rl.Options(iterations=iterations)
    for part, inner, place in list(_windows(problem, hidden)) or [(problem, ..., ...)]:
        for count, step in enumerate(itertools.islice(rl.solve(part, options), iterations), 1):
            if count == _PROBE_ITERATIONS and step.scene().max() < _LEAST_PEAK * white:
                break
        else:
            scene[place], found = step.scene()[inner], True
    return scene if found else None


def _windows(problem: Problem, hidden: Array) -> Iterator[tuple[Problem, Any, Any]]:
    """Yield small problems, each with its sound part and that part's place; none if they save little."""
    operator, data, shape = problem.operator, problem.data, problem.basis.shape
    if not (isinstance(operator, Convolution) and problem.basis.periodic and hidden.ndim == 3):
        return
    width = max(operator.kernels.shape[-2:])
    blocks = block_means(pad_to_multiple(hidden.max(0), _BLOCK), _BLOCK) > 0
    # A window holds a highlight's fringe, and all that is blurred into that fringe.
    near = ndimage.maximum_filter(blocks, 2 * math.ceil(width / _BLOCK) + 1, mode="wrap")
    places = [
        intersect(tuple(slice(span.start * _BLOCK, span.stop * _BLOCK) for span in box), whole_window(shape))
        for box in ndimage.find_objects(ndimage.label(near)[0])
    ]
    rim = width + _BLOCK
    grids = [tuple(next_fast_len(side + 2 * rim, True) for side in shape_of(place)) for place in places]
    if sum(rows * cols + _WINDOW_COST for rows, cols in grids) > _MOST_COST * hidden[0].size:
        return

    def cut(array: Any) -> Any:
        return np.ascontiguousarray(array[..., *lines]) if np.ndim(array) else array

    for place, grid in zip(places, grids, strict=True):
        lines = np.ix_(
            *(
                (np.arange(size) + span.start - rim) % side
                for size, span, side in zip(grid, place, shape, strict=True)
            )
        )
        part = DataTerm(
            cut(data.values), cut(data.seen), cut(data.precision), cut(data.clipped), data.photons
        )
        # The window's ends do not match, so the data that see across them are left out.
        inner = np.zeros((1, *grid), bool)
        inner[:, width // 2 + 1 : -width // 2, width // 2 + 1 : -width // 2] = True
        part.seen = part.mask(inner)
        blur = Convolution(operator.kernels, Fourier(grid, problem.basis.dtype))
        small = replace(problem, operator=blur, data=part, lower=cut(problem.lower), upper=cut(problem.upper))
        yield small, trailing(slice(rim, rim + side) for side in shape_of(place)), trailing(place)
