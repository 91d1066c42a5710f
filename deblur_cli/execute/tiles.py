"""Cutting a plane into tiles with halos, and reading them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array, Shape, Window, trailing
from deblur_cli.execute.plan import Plan
from deblur_cli.execute.problems import Patch
from deblur_cli.image.planes import Plane
from deblur_cli.methods.registry import METHODS
from deblur_cli.operators.layout import Layout, room_to_spare


@dataclass(frozen=True)
class Tile:
    core: Window
    outer: Window

    @property
    def inner(self) -> Window:
        """The core, within the outer window."""
        return tuple(
            slice(c.start - o.start, c.stop - o.start) for c, o in zip(self.core, self.outer, strict=True)
        )


def tiles_of(shape: Shape, plan: Plan) -> list[Tile]:
    counts = [math.ceil(size / side) for size, side in zip(shape, plan.tile or shape, strict=True)]
    wraps = plan.boundary == "periodic" and max(counts) > 1
    spans: list[list[tuple[slice, slice]]] = []
    for axis, (size, count, extra, width) in enumerate(
        zip(shape, counts, plan.halo, plan.reach, strict=True)
    ):
        first, last = (-extra, size + extra) if wraps else (0, size)
        spans.append([])
        for a, b in itertools.pairwise(size * index // count for index in range(count + 1)):
            start, stop = max(a - extra, first), min(b + extra, last)
            if plan.boundary == "unknown" and axis >= len(shape) - 2:
                # Real pixels serve better than a wider margin, and cost less than filling one.
                length = min(stop - start + room_to_spare(stop - start, width), size)
                start = min(max((start + stop - length) // 2, 0), size - length)
                stop = start + length
            spans[-1].append((slice(a, b), slice(start, stop)))
    return [Tile(*zip(*parts, strict=True)) for parts in itertools.product(*spans)]


def read_patch(
    plan: Plan, frames: Sequence[Plane], window: Window, extras: Mapping[str, Array] | None = None
) -> Patch:
    shape = frames[0].shape
    read = [_read_wrapped(frame, window, METHODS[plan.method].dtype) for frame in frames]
    indices = np.ix_(
        *(np.arange(span.start, span.stop) % size for span, size in zip(window, shape, strict=True))
    )
    return Patch(
        Layout.of(shape, plan.reach, plan.boundary, window),
        [values for values, _ in read],
        [missing for _, missing in read],
        {name: array[trailing(indices)] for name, array in (extras or {}).items()},
    )


def _read_wrapped(plane: Plane, window: Window, dtype: str) -> tuple[Array, Array | None]:
    for axis, (span, size) in enumerate(zip(window, plane.shape, strict=True)):
        if span.start < 0 or span.stop > size:
            laps = range(span.start // size * size, span.stop, size)
            pieces = [slice(max(span.start - lap, 0), min(span.stop - lap, size)) for lap in laps]
            parts = [
                _read_wrapped(plane, (*window[:axis], piece, *window[axis + 1 :]), dtype) for piece in pieces
            ]
            missing = np.concatenate(
                [np.zeros(v.shape[1:], bool) if gap is None else gap for v, gap in parts], axis
            )
            return np.concatenate(
                [values for values, _ in parts], axis + 1
            ), missing if missing.any() else None
    return plane.read(window, dtype)
