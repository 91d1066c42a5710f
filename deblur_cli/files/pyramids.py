"""The reduced levels of a multi-resolution image, made anew so that they show the restored picture."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from deblur_cli.base.types import Array, Shape
from deblur_cli.files.disk import DiskArray
from deblur_cli.image.source import Pixels, Source

_BLOCK_SAMPLES = 2**21


def pyramid(source: Source, sizes: Sequence[Mapping[str, int]]) -> Iterator[Pixels]:
    """Yield a level for each of these sizes along Z, Y and X. Each is averaged from the one before."""
    pixels = source.pixels
    for size in sizes:
        shape = tuple(
            min(size.get(axis, length), length) if axis in "ZYX" else length
            for axis, length in zip(source.axes, pixels.shape, strict=True)
        )
        pixels = _downscale(pixels, shape, source.axes.index("Y"), source.blank)
        yield pixels


def reduction(length: int, reduced: int) -> float:
    """Return the factor between two lengths: a whole number, if they differ from that only by rounding."""
    whole = round(length / reduced)
    return whole if reduced in (length // whole, math.ceil(length / whole)) else length / reduced


def _downscale(pixels: Pixels, shape: Shape, row_axis: int, blank: float | None) -> DiskArray:
    """Average the pixels down to this shape, a few rows at a time."""
    edges = [
        np.minimum((np.arange(new + 1) * reduction(old, new)).round().astype(int), old)
        for old, new in zip(pixels.shape, shape, strict=True)
    ]
    level = DiskArray.scratch(shape, pixels.dtype)
    height = shape[row_axis]
    rows = max(1, _BLOCK_SAMPLES * height // math.prod(pixels.shape[row_axis:]))
    for front in np.ndindex(shape[:row_axis]):
        for top in range(0, height, rows):
            key = (*(slice(at, at + 1) for at in front), slice(top, min(top + rows, height)))
            cuts = [own[span.start : span.stop + 1] for own, span in zip(edges, key, strict=False)]
            cuts += edges[row_axis + 1 :]
            block = np.asarray(pixels[tuple(slice(int(own[0]), int(own[-1])) for own in cuts)])
            means = _cell_means(block, cuts)
            if blank is not None:
                means[_cell_means(block == blank, cuts) > 0] = blank
            level[key] = means if pixels.dtype.kind == "f" else means.round()
    return level


def _cell_means(block: Array, cuts: Sequence[Array]) -> Array:
    means = block.astype(float)
    for axis, edges in enumerate(cuts):
        counts = np.diff(edges).reshape(-1, *[1] * (block.ndim - axis - 1))
        means = np.add.reduceat(means, edges[:-1] - edges[0], axis) / counts
    return means
