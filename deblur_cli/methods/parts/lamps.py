"""Grow lamps by Richardson-Lucy, on windows around them: they seldom fill much of a tile."""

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

_PROBE, _ITERATIONS = 10, 60
_BLOCK = 8


def grown(problem: Problem, hidden: Array, white: float) -> Array | None:
    """The scene near the `hidden` pixels, which alone may pass white. None if they hardly do."""
    upper = np.where(hidden, np.inf, white).astype(problem.observed.dtype)
    problem = replace(problem, upper=upper, background=None)
    scene, found, options = problem.observed.copy(), False, rl.Options(iterations=_ITERATIONS)
    for part, inner, place in list(_windows(problem, hidden)) or [(problem, ..., ...)]:
        for count, step in enumerate(itertools.islice(rl.solve(part, options), _ITERATIONS), 1):
            if count == _PROBE and step.x.max() < 1.3 * white:
                break
        else:
            scene[place], found = step.x[inner], True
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
