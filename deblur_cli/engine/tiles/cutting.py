"""Cutting a plane into tiles with halos, and reading them."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array, Shape, Window, trailing
from deblur_cli.engine.analysis import PerPixel
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.image.planes import Plane
from deblur_cli.operators.layout import Layout, room_to_spare


@dataclass(frozen=True)
class Tile:
    """The pixels that a tile yields, and the larger window that it is solved on."""

    core: Window
    outer: Window

    @property
    def inner(self) -> Window:
        """The core, within the outer window."""
        return within(self.core, self.outer)


def within(part: Window, whole: Window) -> Window:
    return tuple(slice(p.start - w.start, p.stop - w.start) for p, w in zip(part, whole, strict=True))


def tiles_of(shape: Shape, recipe: Recipe, area: Window) -> list[Tile]:
    """Tiles whose cores cover the area."""
    boundary, lengths = recipe.degradation.boundary, [span.stop - span.start for span in area]
    counts = [math.ceil(length / side) for length, side in zip(lengths, recipe.tile or shape, strict=True)]
    wraps = boundary == "periodic" and (max(counts) > 1 or tuple(lengths) != shape)
    spans: list[list[tuple[slice, slice]]] = []
    for axis, (size, count, extra, width) in enumerate(
        zip(shape, counts, recipe.halo, recipe.degradation.kernel_shape, strict=True)
    ):
        first, last = (-extra, size + extra) if wraps else (0, size)
        spans.append([])
        cuts = (area[axis].start + lengths[axis] * index // count for index in range(count + 1))
        for a, b in itertools.pairwise(cuts):
            start, stop = max(a - extra, first), min(b + extra, last)
            if boundary == "unknown" and axis >= len(shape) - 2:
                # Real pixels serve better than a wider margin, and cost less than filling one.
                length = min(stop - start + room_to_spare(stop - start, width), size)
                start = min(max((start + stop - length) // 2, 0), size - length)
                stop = start + length
            spans[-1].append((slice(a, b), slice(start, stop)))
    tiles = [Tile(*zip(*parts, strict=True)) for parts in itertools.product(*spans)]
    return [Tile(tile.core, recipe.roi.clip(tile.outer)) for tile in tiles] if recipe.roi else tiles


def around(inner: Window, outer: Window) -> list[Window]:
    """Windows that cover what `inner` leaves of `outer`."""
    rest = [
        (*inner[:axis], span, *outer[axis + 1 :])
        for axis, (own, whole) in enumerate(zip(inner, outer, strict=True))
        for span in (slice(whole.start, own.start), slice(own.stop, whole.stop))
    ]
    return [window for window in rest if not is_empty(window)]


def is_empty(window: Window) -> bool:
    return any(span.start >= span.stop for span in window)


def read_patch(recipe: Recipe, frames: Sequence[Plane], window: Window, per_pixel: PerPixel) -> Patch:
    """Read one window of every frame. Data that the scope leaves out count as missing."""
    shape = frames[0].shape
    read = [_read_wrapped(frame, window, recipe.method.dtype) for frame in frames]
    if recipe.roi and (unused := recipe.roi.unused(window)).any():
        unused = np.broadcast_to(unused, read[0][0].shape[1:])
        read = [(values, unused if missing is None else unused | missing) for values, missing in read]
    indices = np.ix_(
        *(np.arange(span.start, span.stop) % size for span, size in zip(window, shape, strict=True))
    )
    return Patch(
        Layout.of(shape, recipe.degradation.kernel_shape, recipe.degradation.boundary, window),
        [values for values, _ in read],
        [missing for _, missing in read],
        per_pixel.map(lambda array: array[trailing(indices)]),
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
