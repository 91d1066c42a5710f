"""Make the reduced levels of a multi-resolution image anew, so that they show the restored picture."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence

import numpy as np

from deblur_cli.base.types import Shape
from deblur_cli.files import arrays
from deblur_cli.image.source import Pixels, Source


def pyramid(source: Source, sizes: Sequence[Mapping[str, int]], axes: str = "ZYX") -> Iterator[Pixels]:
    """Yield a level for each of these sizes along `axes`. Each is averaged from the one before."""
    pixels, blank = source.pixels, np.nan if source.blank is None else source.blank
    for size in sizes:
        shape = tuple(
            min(size.get(axis, length), length) if axis in axes else length
            for axis, length in zip(source.axes, pixels.shape, strict=True)
        )
        pixels = _downscale(pixels, shape, source.axes.index("Y"), blank)
        yield pixels


def reduction(length: int, reduced: int) -> float:
    """Return the factor between two lengths: a whole number, if they differ from that only by rounding."""
    whole = round(length / reduced)
    return whole if reduced in (length // whole, math.ceil(length / whole)) else length / reduced


def _downscale(pixels: Pixels, shape: Shape, row_axis: int, blank: float) -> Pixels:
    """Average the pixels down to this shape, a few rows at a time. A cell with a blank pixel is blank."""
    edges = [
        np.minimum((np.arange(new + 1) * reduction(old, new)).round().astype(int), old)
        for old, new in zip(pixels.shape, shape, strict=True)
    ]
    level = arrays.scratch_array(shape, pixels.dtype)
    rows = max(1, arrays.BAND_SAMPLES * shape[row_axis] // math.prod(pixels.shape[row_axis:]))
    for *front, band in arrays.bands(shape, row_axis, rows):
        cuts = [edges[axis][index : index + 2] for axis, index in enumerate(front)]
        cuts += edges[row_axis][band.start : band.stop + 1], *edges[row_axis + 1 :]
        block = pixels[tuple(slice(cut[0], cut[-1]) for cut in cuts)]
        means = np.where(block == blank, np.nan, block.astype(float))
        for axis, cut in enumerate(cuts):
            counts = np.diff(cut).reshape(-1, *[1] * (means.ndim - axis - 1))
            means = np.add.reduceat(means, cut[:-1] - cut[0], axis) / counts
        means[np.isnan(means)] = blank
        level[*front, band] = means if pixels.dtype.kind == "f" else means.round()
    return level
