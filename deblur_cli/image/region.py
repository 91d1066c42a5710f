"""Boxes, windows and masks in the frame, and the one way to cut a window into tiles.

A box is (X, Y, width, height), as users give it. A window is a slice for each axis, as arrays take it.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array, Shape, Window

Box = tuple[int, ...]
"""X, Y, width and height."""
# A mask is searched for its largest box on a grid of at most this many lines.
_GRID = 128


@dataclass(frozen=True)
class Region:
    """A box in the frame, and optionally a mask of the pixels in it that count."""

    box: Box
    outline: Array | None = None
    """The mask of the box's pixels that belong to the region, or None if all do."""

    @classmethod
    def of(cls, given: Box | Array, frame: Shape) -> Region:
        """Make a region from a box or a mask, and refuse one that does not fit the frame."""
        if isinstance(given, tuple):
            return cls(inside(given, frame, "only:"))
        if given.shape != frame:
            raise InputError(
                f"only: the mask has shape {given.shape} but the image {frame}; give a mask of the same size"
            )
        if not given.any():
            raise InputError("only: the mask is empty; make it white where the picture is to be restored")
        (top, bottom), (left, right) = (np.flatnonzero(given.any(axis))[[0, -1]].tolist() for axis in (1, 0))
        return cls((left, top, right + 1 - left, bottom + 1 - top), given[top : bottom + 1, left : right + 1])

    @property
    def window(self) -> Window:
        """The slices of its box."""
        return window_of(self.box)

    def holds(self, rows: Array, cols: Array) -> Array:
        """Return whether each pixel where these rows and columns cross belongs to the region."""
        left, top, width, height = self.box
        rows, cols = rows - top, cols - left
        in_box = np.outer((rows >= 0) & (rows < height), (cols >= 0) & (cols < width))
        if self.outline is None:
            return in_box
        return in_box & self.outline[np.ix_(rows.clip(0, height - 1), cols.clip(0, width - 1))]

    def core(self) -> Box:
        """Return a large box inside the region, to measure the blur and the noise in."""
        if self.outline is None:
            return self.box
        step = math.ceil(max(self.outline.shape) / _GRID)
        grid, best = self.outline[::step, ::step], (0.0, self.box)
        for first in range(len(grid)):
            # For each last row, how far the columns that are full down to it run to the left.
            full = np.logical_and.accumulate(grid[first:])
            columns = np.arange(1, full.shape[1] + 1)
            widths = columns - np.maximum.accumulate(np.where(full, 0, columns), 1)
            heights = np.arange(1, len(full) + 1)[:, None]
            # The short side limits the blur that can be found, so it counts double.
            worth = widths * heights * np.minimum(widths, heights)
            last, right = map(int, np.unravel_index(worth.argmax(), worth.shape))
            if worth[last, right] > best[0]:
                width = int(widths[last, right])
                corner = self.box[0] + (right + 1 - width) * step, self.box[1] + first * step
                best = worth[last, right], (*corner, (width - 1) * step + 1, last * step + 1)
        return best[1]


def inside(box: Box, frame: Shape, name: str) -> Box:
    """Return the box if it lies inside the frame, and else refuse it under this name."""
    (left, top, width, height), (rows, cols) = box, frame
    if left + width > cols or top + height > rows:
        raise InputError(
            f"{name} {left},{top},{width},{height} reaches past the {cols}×{rows} image; "
            "give X,Y,WIDTH,HEIGHT inside it"
        )
    return box


def window_of(box: Box) -> Window:
    """Return the slices of rows and columns that a box covers."""
    left, top, width, height = box
    return slice(top, top + height), slice(left, left + width)


def resize_box(box: Box, share: float, least: int, frame: Shape) -> Box:
    """Scale a box about its middle by `share`, to at least `least` pixels a side and within the frame."""
    sides = [
        min(max(round(share * side), least), size) for side, size in zip(box[2:], frame[::-1], strict=True)
    ]
    starts = (
        min(max(start + (old - new) // 2, 0), size - new)
        for start, old, new, size in zip(box[:2], box[2:], sides, frame[::-1], strict=True)
    )
    return (*starts, *sides)


def box_of(window: Window) -> Box:
    """Return the box that a window covers along its last two axes."""
    *_, rows, cols = window
    return cols.start, rows.start, *shape_of((cols, rows))


def whole_window(shape: Shape) -> Window:
    """Return the window that covers an array of this shape."""
    return tuple(slice(0, size) for size in shape)


def shape_of(window: Window) -> Shape:
    """Return a window's length along each axis."""
    return tuple(max(span.stop - span.start, 0) for span in window)


def intersect(one: Window, other: Window) -> Window:
    """Return the part that two windows share. It may be empty."""
    return tuple(slice(max(a.start, b.start), min(a.stop, b.stop)) for a, b in zip(one, other, strict=True))


def within(part: Window, whole: Window) -> Window:
    """Return the slices that take a part from an array that holds only the window `whole`."""
    return tuple(slice(p.start - w.start, p.stop - w.start) for p, w in zip(part, whole, strict=True))


def split(window: Window, most: Iterable[float]) -> list[Window]:
    """Cut a window into the fewest tiles of equal size that have at most these sides."""
    spans = []
    for span, length, side in zip(window, shape_of(window), most, strict=True):
        count = math.ceil(length / side)
        cuts = (span.start + length * index // max(count, 1) for index in range(count + 1))
        spans.append(list(itertools.starmap(slice, itertools.pairwise(cuts))))
    return list(itertools.product(*spans))
