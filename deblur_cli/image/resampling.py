"""A picture at a fraction of its size, for looking at."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.base.types import Array, Shape
from deblur_cli.image.source import BadPixels, Pixels, Source

_BAND_ROWS = 256


def bin_source(source: Source, factor: int, most_held: int = 2**27) -> Source:
    """Each pixel is the mean of `factor`×`factor`. The other axes and the sample type stay.

    A source of more than `most_held` samples is binned a window at a time, as it is read.
    """
    if factor == 1:
        return source
    pixels: Pixels = _Binned(source.pixels, source.axes, factor)
    if math.prod(source.pixels.shape) <= most_held:
        pixels = pixels[(slice(None),) * len(source.axes)]
    mask = None if source.mask is None else source.mask[::factor, ::factor]
    return replace(source, pixels=pixels, mask=mask, bad_pixels=BadPixels())


@dataclass(frozen=True)
class _Binned:
    full: Pixels
    axes: str
    factor: int

    @property
    def shape(self) -> Shape:
        sides = zip(self.axes, self.full.shape, strict=True)
        return tuple(-(-size // self.factor) if axis in "YX" else size for axis, size in sides)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.full.dtype.newbyteorder("=")

    def __getitem__(self, key: tuple[int | slice, ...]) -> Array:
        kept = [axis for axis, item in zip(self.axes, key, strict=True) if isinstance(item, slice)]
        y, x, wide, bands = self.axes.index("Y"), self.axes.index("X"), list(key), []
        rows, cols = (np.arange(self.shape[axis])[key[axis]] * self.factor for axis in (y, x))
        wide[x] = slice(int(cols[0]), int(cols[-1]) + self.factor)
        for tops in np.array_split(rows, min(len(rows), -(-len(rows) * self.factor // _BAND_ROWS))):
            wide[y] = slice(int(tops[0]), int(tops[-1]) + self.factor)
            bands.append(self._means(np.asarray(self.full[tuple(wide)]), (kept.index("Y"), kept.index("X"))))
        return np.concatenate(bands, kept.index("Y"))

    def _means(self, block: Array, axes: tuple[int, int]) -> Array:
        """Of the pixels that are numbers."""
        if self.dtype.kind != "f":
            return np.rint(self._averaged(block, axes)).astype(self.dtype)
        known = np.isfinite(block)
        with np.errstate(invalid="ignore"):
            means = self._averaged(np.where(known, block, 0), axes) / self._averaged(known, axes)
        return means.astype(self.dtype)

    def _averaged(self, values: Array, axes: tuple[int, int]) -> Array:
        for axis in axes:
            lines = np.moveaxis(values, axis, 0)
            if missing := -len(lines) % self.factor:
                lines = np.concatenate([lines, *[lines[-1:]] * missing])
            total = lines[:: self.factor].astype(np.result_type(lines, np.float32))
            for offset in range(1, self.factor):
                total += lines[offset :: self.factor]
            values = np.moveaxis(total / self.factor, 0, axis)
        return values


def block_means(image: Array, factor: int) -> Array:
    """Average the last two axes over squares of this side. Leftover rows and columns are dropped."""
    if factor == 1:
        return image
    rows, cols = (side // factor * factor for side in image.shape[-2:])
    # Strided sums are several times as fast as a mean over a reshaped array.
    lines = np.add.reduce([image[..., row:rows:factor, :cols] for row in range(factor)], dtype=np.float32)
    return np.add.reduce([lines[..., col::factor] for col in range(factor)]) / np.float32(factor**2)
