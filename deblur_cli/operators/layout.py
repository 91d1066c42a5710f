"""Where a frame, or a tile of it, lies on the grid that is solved for; and its operator there.

Past an unknown border the grid has a margin, whose data carry no weight. So every operator maps
the grid to itself, and unknown borders are handled just like dead pixels.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.fft import next_fast_len

from deblur_cli.base.types import Array, Shape, Window, trailing
from deblur_cli.image.region import shape_of, whole_window
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis, Cosine, Fourier
from deblur_cli.operators.convolution import Convolution, Frames, Padded
from deblur_cli.operators.varying import GridBlur, SegmentedBlur
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.kernels import is_symmetric

# Spare pixels keep the penalty from tying opposite edges together.
_SPARE = 14


def room_to_spare(seen: int, width: int) -> int:
    """Return how many more lines could be seen under unknown borders, on a grid of the same size."""
    return _grid_side(seen, width) - seen - width - _SPARE


def _grid_side(seen: int, width: int) -> int:
    """Return a fast length that holds the data and a margin. The networks need a multiple of 8."""
    return 8 * next_fast_len(-(-(seen + width + _SPARE) // 8), real=True)


@dataclass(frozen=True)
class Layout:
    """The place of a frame, or of a tile of it, on the grid that is solved for."""

    frame: Shape
    window: Window
    """The part of the frame that is seen. Under periodic borders it may reach past the frame."""
    grid: Shape
    before: Shape
    """The margin's width before the data, along each axis."""
    beyond: str
    """What lies past the grid: periodic, reflect or zero."""

    @classmethod
    def of(cls, frame: Shape, kernel_shape: Shape, boundary: str, window: Window | None = None) -> Layout:
        """Lay out a window of a frame, with the margin that this PSF and border rule need."""
        whole = whole_window(frame)
        window = window or whole
        if boundary == "periodic" and window != whole:
            boundary = "unknown"
        grid, before = [], []
        for size, span, width in zip(frame, window, kernel_shape, strict=True):
            seen = span.stop - span.start
            if boundary == "unknown":
                # In a volume spare pixels cost too much, and the blur is wide enough to part the edges.
                tight = next_fast_len(seen + max(width - 1, 3), real=True)
                grid.append(_grid_side(seen, width) if len(frame) == 2 else tight)
                before.append((grid[-1] - seen) // 2)
            else:
                before.append(width // 2 + 1 if span.start else 0)
                grid.append(before[-1] + seen + (width // 2 + 1 if span.stop < size else 0))
        return cls(
            frame, window, tuple(grid), tuple(before), "periodic" if boundary == "unknown" else boundary
        )

    @property
    def seen(self) -> Window:
        """The part of the grid that holds data."""
        return tuple(map(slice, self.before, np.add(self.before, shape_of(self.window)).tolist()))

    @property
    def has_margin(self) -> bool:
        """Whether the grid is larger than the data."""
        return shape_of(self.window) != self.grid

    def binned(self, factor: int, kernel_shape: Shape) -> Layout:
        """Lay out the same window under unknown borders, in binned pixels. Those left over are dropped."""
        window = tuple(
            slice(span.start // factor, span.start // factor + (span.stop - span.start) // factor)
            for span in self.window
        )
        return Layout.of(tuple(size // factor for size in self.frame), kernel_shape, "unknown", window)

    def crop(self, x: Array) -> Array:
        """Return the part of an array on the grid that holds data, as a view."""
        return x[trailing(self.seen)]

    def embed(self, values: Array, margin: Any = 0) -> Array:
        """Put values on the grid, with a constant in the margin."""
        result = np.full((*values.shape[: -len(self.grid)], *self.grid), margin, values.dtype)
        self.crop(result)[...] = values
        return result

    def extend(self, values: Array) -> Array:
        """Put values on the grid, and fade from one edge to the opposite one across the margin."""
        result = self.embed(values)
        for axis, span in zip(range(-len(self.grid), 0), self.seen, strict=True):
            lines = np.moveaxis(result, axis, 0)
            margin = np.r_[span.stop : len(lines), : span.start]
            fade = (
                (np.arange(margin.size) + 1) / (margin.size + 1)
                if self.beyond == "periodic"
                else margin < span.start
            )
            fade = fade.astype(result.dtype).reshape(-1, *[1] * (result.ndim - 1))
            lines[margin] = lines[span.stop - 1] + fade * (lines[span.start] - lines[span.stop - 1])
        return result

    def places(self, axis: int, before: int = 0, count: int | None = None) -> Array:
        """Return each line's position from 0 to 1 across the frame, for the grid or a padded copy of it."""
        first = self.window[axis].start - self.before[axis] - before
        return (first + np.arange(count or self.grid[axis]) + 0.5) / self.frame[axis]

    def operator(self, blurs: Sequence[Blur], gains: Sequence[float], dtype: Any) -> Operator:
        """Build the blur operator on the grid, for one frame or for several with these gains."""
        basis = (Fourier if self.beyond == "periodic" else Cosine)(self.grid, dtype)
        parts = [self._blur(blur, basis) for blur in blurs]
        return parts[0] if len(parts) == 1 else Frames(parts, gains)

    def _blur(self, blur: Blur, basis: Basis) -> Operator:
        ndim = len(self.grid)
        if basis.periodic or (
            self.beyond == "reflect" and not blur.varies and is_symmetric(blur.kernels, ndim)
        ):
            return self._unpadded(blur, basis, (0,) * ndim)
        before = tuple(width // 2 for width in blur.shape)
        room = tuple(
            next_fast_len(size + 2 * b, real=True) for size, b in zip(self.grid, before, strict=True)
        )
        inner = self._unpadded(blur, Fourier(room, basis.dtype, basis.tally), before)
        return Padded(inner, basis, before, self.beyond == "reflect", blur.kernels)

    def _unpadded(self, blur: Blur, basis: Basis, before: Shape) -> Operator:
        if not blur.varies:
            return Convolution(blur.kernels[0, 0], basis)
        places = [self.places(axis, before[axis], basis.shape[axis]) for axis in (-2, -1)]
        return (SegmentedBlur if blur.field else GridBlur)(blur, basis, places)
