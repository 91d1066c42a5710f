"""One picture or volume of a source, read as (channels, *space) whatever the file's axis order."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.base.types import Array, Shape, Window
from deblur_cli.image.region import inside, split, whole_window
from deblur_cli.image.source import Sink, Source

# The search for salient windows looks at this many, in at most so many planes.
_WINDOWS_SEARCHED = 36
_PLANES_SEARCHED = 3


@dataclass(frozen=True)
class Plane:
    """One picture or volume of a source, with its colours."""

    source: Source
    space: str
    """The letters of its spatial axes, such as YX or ZYX."""
    at: tuple[tuple[int, int], ...] = ()
    """Axis number and index, for each axis that is neither space nor colour."""

    @property
    def shape(self) -> Shape:
        """The length of each spatial axis."""
        return tuple(map(self.source.length, self.space))

    @property
    def whole(self) -> Window:
        """The window that covers the plane."""
        return whole_window(self.shape)

    @property
    def channels(self) -> int:
        """The number of colours, without alpha."""
        return self.source.length("S") - bool(self.source.alpha)

    def index(self, axis: str) -> int:
        """Return the plane's index along the axis with this letter, or 0 if there is none."""
        return dict(self.at).get(self.source.axes.find(axis), 0)

    def samples(self, window: Window) -> Array:
        """Return a window's values as the file stores them, as (colours and alpha, *space)."""
        block = np.asarray(self.source.pixels[self._key(window)]).transpose(self._order())
        return block if "S" in self.source.axes else block[None]

    def read(self, window: Window, dtype: Any = np.float32) -> tuple[Array, Array | None]:
        """Return a window's colours as (channels, *space), and the mask of its missing pixels or None.

        Missing pixels read as 0.
        """
        samples, source = self.samples(window), self.source
        colours = samples[: self.channels]
        # A no-data code may be too large for `dtype`. It then counts as missing, like any infinity.
        with np.errstate(over="ignore"):
            lowered = colours - np.float64(source.pedestal) if source.pedestal else colours
            values = lowered.astype(dtype, order="C")
        faults = []
        if source.bad_pixels.padding is not None:
            faults.append((colours == source.bad_pixels.padding).all(0))
            if scene := self._scene_within(window):
                faults[-1][..., scene[0] : scene[1], scene[2] : scene[3]] = False
        if source.bad_pixels.stuck:
            faults.append(self._stuck(colours))
        if samples.dtype.kind == "f":
            faults.append(~np.isfinite(values).all(0))
        if source.blank is not None:
            faults.append((colours == source.blank).any(0))
        if source.alpha:
            faults.append(samples[-1] <= 0)
        if source.alpha == "premultiplied":
            values /= np.maximum(self._opacity(samples), 1e-9)
        if source.mask is not None:
            faults.append(np.broadcast_to(source.mask[window[-2:]], values.shape[1:]))
        if not any(fault.any() for fault in faults):
            return values, None
        missing = np.logical_or.reduce(faults)
        values[:, missing] = 0
        return values, missing

    def crop(self, window: Window) -> Plane:
        """Return a window as a plane of its own, in memory."""
        source, mask = self.source, self.source.mask
        part = replace(
            source,
            pixels=self.samples(window),
            axes="S" + self.space,
            mask=None if mask is None else mask[window[-2:]],
            bad_pixels=replace(source.bad_pixels, scene=self._scene_within(window)),
        )
        return Plane(part, self.space)

    def to_samples(self, window: Window, values: Array, keep: Array | None) -> Array:
        """Turn restored colours back into samples, with their alpha and with the old values under `keep`."""
        if self.source.pedestal:
            values = values + np.float64(self.source.pedestal)
        if self.source.blank is not None and self.source.pixels.dtype.kind != "f":
            values = self._off_blank(values, self.source.blank)
        if keep is None and not self.source.alpha:
            return values
        samples = self.samples(window)
        if keep is not None and self.source.bad_pixels.mends_stuck:
            keep = keep & ~self._stuck(samples[: self.channels])
        if self.source.alpha == "premultiplied":
            values = values * self._opacity(samples)
        if keep is not None:
            values = np.where(keep, samples[: self.channels], values)
        return np.concatenate([values, samples[self.channels :]])

    def write(self, sink: Sink, window: Window, samples: Array) -> None:
        """Write a window's samples, given as (colours and alpha, *space), in the source's order of axes."""
        block = samples if "S" in self.source.axes else samples[0]
        sink[self._key(window)] = block.transpose(np.argsort(self._order()))

    def bands(self, pixels: int = 2**22, area: Window = ()) -> list[Window]:
        """Cut the plane, or an area of it, into bands of rows with at most about so many pixels."""
        *depth, _, width = self.shape
        return split(area or self.whole, [*[1] * len(depth), max(pixels // width, 1), width])

    def _scene_within(self, window: Window) -> tuple[int, int, int, int] | None:
        if self.source.bad_pixels.scene is None:
            return None
        (top, bottom, left, right), (row, col) = (
            self.source.bad_pixels.scene,
            (span.start for span in window[-2:]),
        )
        return max(top - row, 0), max(bottom - row, 0), max(left - col, 0), max(right - col, 0)

    def _stuck(self, colours: Array) -> Array:
        return np.asarray(
            np.isin(colours, np.array(self.source.bad_pixels.stuck).astype(colours.dtype)).any(0)
        )

    def _off_blank(self, values: Array, blank: float) -> Array:
        """Move any value that would be rounded or clipped onto the no-data value by one step."""
        limits = np.iinfo(self.source.pixels.dtype)
        hits = np.rint(values.clip(limits.min, limits.max)) == blank
        return np.where(hits, blank - 1 if blank == limits.max else blank + 1, values)

    def _opacity(self, samples: Array) -> Array:
        return samples[-1] / np.float32(self.source.nominal_white or 1)

    def _key(self, window: Window) -> tuple[int | slice, ...]:
        spans, fixed = dict(zip(self.space, window, strict=True)), dict(self.at)
        return tuple(
            fixed[number] if number in fixed else spans.get(axis, slice(None))
            for number, axis in enumerate(self.source.axes)
        )

    def _order(self) -> list[int]:
        kept = [axis for axis in self.source.axes if axis in "S" + self.space]
        return [kept.index(axis) for axis in "S" + self.space if axis in kept]


def guess_axes(shape: Shape) -> str:
    """Name the axes of an array that does not: a last axis of 3 or 4 is colour."""
    own = "YXS" if len(shape) > 2 and shape[-1] in (3, 4) else "YX"
    return "T" * (len(shape) - len(own) - 1) + "Q" * (len(shape) > len(own)) + own


def depth_axis(source: Source) -> str | None:
    """Return the axis that a 3-D blur runs along: Z, or else the pages of a plain stack."""
    return next((axis for axis in "ZIQ" if source.axes.count(axis) == 1 and source.length(axis) > 1), None)


def planes_of(source: Source, volume: bool = False) -> list[Plane]:
    """List a source's pictures, or its volumes, along all its other axes."""
    space = f"{depth_axis(source)}YX" if volume else "YX"
    others = [number for number, axis in enumerate(source.axes) if axis not in "S" + space]
    indices = itertools.product(*(range(source.pixels.shape[number]) for number in others))
    return [Plane(source, space, tuple(zip(others, index, strict=True))) for index in indices]


def spread_windows(shape: Shape, side: int, most: int, box: Sequence[int] | None = None) -> list[Window]:
    """Return up to `most` windows of at most `side`, spread evenly over the frame or a box in it."""
    left, top, width, height = box or (0, 0, shape[-1], shape[-2])
    rows = min(math.ceil(height / side), max(1, round(math.sqrt(most * height / width))), most)
    cols = min(math.ceil(width / side), max(1, most // rows))

    def spans(first: int, size: int, count: int) -> list[slice]:
        length = min(side, size)
        starts = np.linspace(0, size - length, count) if count > 1 else [(size - length) / 2]
        return [slice(first + int(start), first + int(start) + length) for start in starts]

    tiles = itertools.product(spans(top, height, rows), spans(left, width, cols))
    return [whole_window(shape[:-2]) + tile for tile in tiles]


def salient_windows(
    planes: Sequence[Plane], side: int, count: int | None, region: Sequence[int] | None = None
) -> list[tuple[Plane, Window]]:
    """Return the `count` windows with the strongest edges in all directions, from a sample of fixed size."""
    region = region and inside(tuple(region), planes[0].shape[-2:], "region")
    step = math.ceil(len(planes) / _PLANES_SEARCHED)
    some = planes[step // 2 :: step]
    windows = spread_windows(planes[0].shape, side, _WINDOWS_SEARCHED // len(some), region)
    return sorted(itertools.product(some, windows), key=lambda place: -_edge_strength(*place))[:count]


def _edge_strength(plane: Plane, window: Window) -> float:
    """Return the geometric mean of the squared differences along the axes and the diagonals."""
    grey = fill_missing(*plane.read(window)).mean(0)[..., ::2, ::2]
    across, down = grey[..., 2:, 2:] - grey[..., 2:, :-2], grey[..., 2:, 2:] - grey[..., :-2, 2:]
    jumps = across, down, across + down, across - down
    return math.prod(float(np.mean(jump.astype(float) ** 2)) ** 0.25 if jump.size else 0 for jump in jumps)


def fill_missing(values: Array, missing: Array | None) -> Array:
    """Give each missing pixel its nearest neighbour's value, as a first guess."""
    if missing is None or missing.all():
        return values
    from scipy.ndimage import distance_transform_edt

    nearest = distance_transform_edt(missing, return_distances=False, return_indices=True)
    return np.ascontiguousarray(values[(slice(None), *nearest)])
