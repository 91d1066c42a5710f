"""Take the light of saturated lamps out of the data before solving (Whyte, Sivic and Zisserman, 2014).

A lamp far brighter than white is clipped, but its fringe is not. No smooth prior can grow such a lamp in a
few iterations, and the attempt rings. Richardson-Lucy grows it quickly, because its steps multiply. So that
finds the light above white, on windows around the lamps, and the method restores what is left.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import ndimage
from scipy.fft import next_fast_len

from deblur_cli.base.types import Array
from deblur_cli.methods import rl
from deblur_cli.methods.problem import Problem
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.convolution import Convolution

# Growing stops at the first count if nothing has passed white by much. An inexact PSF gains nothing after
# the second.
_PROBE = 10
_INEXACT_ITERATIONS = 25
_ITERATIONS = 60
_BLOCK = 8


def subtract_highlights(problem: Problem) -> tuple[Problem, Array | None]:
    """Return the problem less the lamps' excess over white, and the lamps, to lay over its result."""
    data, operator = problem.data, problem.operator
    if data.clipped is None:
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
    scene = _grow(problem, hidden, white)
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


def _grow(problem: Problem, hidden: Array, white: float) -> Array | None:
    """The scene near the `hidden` pixels, which alone may pass white. None if they hardly do."""
    upper = np.where(hidden, np.inf, white).astype(problem.observed.dtype)
    problem = replace(problem, upper=upper, background=None)
    iterations = _INEXACT_ITERATIONS if problem.doubt >= 0.3 else _ITERATIONS
    scene, found, options = problem.observed.copy(), False, rl.Options(iterations=iterations)
    for part, inner, place in list(_windows(problem, hidden)) or [(problem, ..., ...)]:
        for count, step in enumerate(itertools.islice(rl.solve(part, options), iterations), 1):
            if count == _PROBE and step.scene().max() < 1.3 * white:
                break
        else:
            scene[place], found = step.scene()[inner], True
    return scene if found else None


def _windows(problem: Problem, hidden: Array) -> Iterator[tuple[Problem, Any, Any]]:
    """Small problems, the part of each that is sound, and its place. None where that would save little."""
    operator, data = problem.operator, problem.data
    if not (isinstance(operator, Convolution) and problem.basis.periodic and hidden.ndim == 3):
        return
    width = max(operator.kernels.shape[-2:])
    starts = [np.arange(0, side, _BLOCK) for side in problem.basis.shape]
    blocks = np.logical_or.reduceat(np.logical_or.reduceat(hidden.any(0), starts[0]), starts[1], 1)
    # A lamp's fringe, and all that is blurred into that fringe.
    near = ndimage.maximum_filter(blocks, 2 * -(-width // _BLOCK) + 1, mode="wrap")
    boxes = [
        [
            (span.start * _BLOCK, min(span.stop * _BLOCK, side))
            for span, side in zip(box, hidden.shape[1:], strict=True)
        ]
        for box in ndimage.find_objects(ndimage.label(near)[0])
    ]
    rim = width + 8
    grids = [tuple(next_fast_len(stop - start + 2 * rim, True) for start, stop in box) for box in boxes]
    if sum(rows * cols + 3000 for rows, cols in grids) > 0.8 * hidden[0].size:
        return
    for box, grid in zip(boxes, grids, strict=True):
        lines = [
            (np.arange(size) + start - rim) % side
            for size, (start, _), side in zip(grid, box, hidden.shape[1:], strict=True)
        ]

        def cut(array: Any, lines: list[Array] = lines) -> Any:
            return array.take(lines[0], -2).take(lines[1], -1) if np.ndim(array) else array

        # The window's ends do not match, so the data that see across them are left out.
        seen = np.zeros((1, *grid), bool)
        seen[:, width // 2 + 1 : -width // 2, width // 2 + 1 : -width // 2] = True
        part = replace(
            problem,
            operator=Convolution(operator.kernels, Fourier(grid, problem.basis.dtype)),
            data=replace(
                data,
                values=cut(data.values),
                seen=seen if data.seen is None else seen & cut(data.seen),
                precision=cut(data.precision),
                clipped=cut(data.clipped),
            ),
            lower=cut(problem.lower),
            upper=cut(problem.upper),
        )
        inner = (..., *(slice(rim, rim + stop - start) for start, stop in box))
        yield part, inner, (..., *itertools.starmap(slice, box))
