"""Cut a plane into overlapping tiles, and read the pixels of one."""

from __future__ import annotations

import itertools
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.types import Array, Shape, Window, trailing
from deblur_cli.engine.analysis import PerPixel
from deblur_cli.engine.plan import Recipe
from deblur_cli.image.planes import Plane
from deblur_cli.image.region import intersect, shape_of, split, within
from deblur_cli.operators.layout import Layout, room_to_spare


@dataclass(frozen=True)
class Patch:
    """One tile of every frame, as (channels, *space) in the file's units."""

    layout: Layout
    values: list[Array]
    missing: list[Array | None]
    per_pixel: PerPixel = PerPixel()


def cut_tiles(shape: Shape, recipe: Recipe, area: Window) -> list[tuple[Window, Window]]:
    """Cover an area with tiles. Return the core that each yields, and the window that it is solved on."""
    degradation, cores = recipe.degradation, split(area, recipe.tile or shape)
    wraps = degradation.boundary == "periodic" and shape_of(cores[0]) != shape

    def widen(axis: int, core: slice) -> slice:
        size, start, stop = shape[axis], core.start - recipe.halo[axis], core.stop + recipe.halo[axis]
        if not wraps:
            start, stop = max(start, 0), min(stop, size)
        if degradation.boundary != "unknown" or axis < len(shape) - 2:
            return slice(start, stop)
        # Real pixels serve better than a wider margin, and cost less than filling one.
        length = min(stop - start + room_to_spare(stop - start, degradation.kernel_shape[axis]), size)
        start = min(max((start + stop - length) // 2, 0), size - length)
        return slice(start, start + length)

    windows = (tuple(itertools.starmap(widen, enumerate(core))) for core in cores)
    return list(zip(cores, map(recipe.roi.clip, windows) if recipe.roi else windows, strict=True))


def read_patch(recipe: Recipe, frames: Sequence[Plane], window: Window, per_pixel: PerPixel) -> Patch:
    """Read one window of every frame. Data that the region of interest leaves out count as missing."""
    shape, degradation = frames[0].shape, recipe.degradation
    layout = Layout.of(shape, degradation.kernel_shape, degradation.boundary, window)
    if recipe.method.pools_pairs and degradation.boundary == "unknown":
        # Paired the other way, pixels would differ by about two levels from those of the whole frame.
        whole = Layout.of(shape, degradation.kernel_shape, "unknown")
        lag = np.subtract([span.start for span in window], layout.before) + whole.before
        layout = replace(layout, before=tuple((layout.before + lag % 2).tolist()))
    unused = recipe.roi.unused(window) if recipe.roi else False
    values, missing = zip(
        *(_read(frame, window, recipe.method.dtype, unused) for frame in frames), strict=True
    )
    indices = np.ix_(*(np.r_[span] % size for span, size in zip(window, shape, strict=True)))
    return Patch(layout, list(values), list(missing), per_pixel.map(lambda array: array[trailing(indices)]))


def _read(plane: Plane, window: Window, dtype: str, unused: Array | bool) -> tuple[Array, Array | None]:
    """Read a window, from periodic copies of the plane wherever it reaches past it."""
    values = np.empty((plane.channels, *shape_of(window)), dtype)
    missing = np.full(shape_of(window), unused)
    laps = (
        [slice(start, start + size) for start in range(span.start // size * size, span.stop, size)]
        for span, size in zip(window, plane.shape, strict=True)
    )
    for copy in itertools.product(*laps):
        piece = intersect(window, copy)
        values[:, *within(piece, window)], gaps = plane.read(within(piece, copy), dtype)
        if gaps is not None:
            missing[within(piece, window)] |= gaps
    return values, missing if missing.any() else None
