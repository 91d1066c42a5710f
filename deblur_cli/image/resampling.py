"""Change a picture's scale: binning, enlargement, and the weights of bilinear interpolation."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import reduce
from typing import Any, Literal

import numpy as np

from deblur_cli.base.types import Array, Shape
from deblur_cli.image.source import BadPixels, Pixels, Source

# A source is binned in bands of about this many rows, so that it is never held whole.
_BAND_ROWS = 256


def block_means(image: Array, factor: int, dtype: Any = np.float32) -> Array:
    """Average the last two axes over squares of this side. Leftover rows and columns are dropped."""
    if factor == 1:
        return image
    rows, cols = (side // factor * factor for side in image.shape[-2:])
    # Strided sums are many times as fast as scikit-image's mean over a reshaped array.
    lines = reduce(
        np.add, (image[..., row:rows:factor, :cols].astype(dtype, copy=False) for row in range(factor))
    )
    return reduce(np.add, (lines[..., col::factor] for col in range(factor))) / factor**2


def pad_to_multiple(image: Array, multiple: int, mode: Literal["edge", "symmetric"] = "edge") -> Array:
    """Extend the last two axes at their ends, to a multiple of this length."""
    pads = [(0, 0)] * (image.ndim - 2) + [(0, -size % multiple) for size in image.shape[-2:]]
    return np.pad(image, pads, mode) if np.any(pads) else image


def enlarge(image: Array) -> Array:
    """Double the last two axes by bilinear interpolation, several times as fast as Pillow or SciPy."""
    for axis in (-1, -2):
        shape = list(image.shape)
        shape[axis] *= 2
        near, far = (np.moveaxis(share * image, axis, 0) for share in (0.75, 0.25))
        image = np.empty(shape, image.dtype)
        lines = np.moveaxis(image, axis, 0)
        np.add(near[1:], far[:-1], out=lines[2::2])
        np.add(near[:-1], far[1:], out=lines[1:-1:2])
        lines[[0, -1]] = near[[0, -1]] + far[[0, -1]]
    return image


def interpolation(places: Array, count: int, layout: str = "centres") -> Array:
    """Return the matrix that interpolates values at `count` nodes linearly to `places` in 0..1.

    The nodes lie at the `centres` of equal cells, or else reach to the ends. Under `regions` each cell has
    its node's value throughout.
    """
    if layout == "regions":
        return np.eye(count)[np.clip(places * count, 0, count - 1).astype(int)]
    position = places * count - 0.5 if layout == "centres" else places * (count - 1)
    return np.maximum(1 - abs(position.clip(0, count - 1)[:, None] - np.arange(count)), 0)


def bin_source(source: Source, factor: int, most_held: int = 2**27) -> Source:
    """Return the image with the mean of each square of this side. The other axes and the sample type stay.

    A source of more than `most_held` samples is binned a window at a time, as it is read.
    """
    if factor == 1:
        return source
    pixels: Pixels = _BinnedPixels(source.pixels, source.axes, factor)
    if math.prod(source.pixels.shape) <= most_held:
        pixels = pixels[(slice(None),) * len(source.axes)]
    mask = None if source.mask is None else source.mask[::factor, ::factor]
    return replace(source, pixels=pixels, mask=mask, bad_pixels=BadPixels())


@dataclass(frozen=True)
class _BinnedPixels:
    """A view that bins its pixels when they are read, leaving out those that are not finite."""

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

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        kept = [axis for axis, item in zip(self.axes, key, strict=True) if isinstance(item, slice)]
        y, x = map(self.axes.index, "YX")
        rows, cols = (range(0, self.full.shape[axis], self.factor)[key[axis]] for axis in (y, x))
        wide, bands = list(key), []
        wide[x] = slice(cols.start, cols.stop)
        height = self.factor * math.ceil(_BAND_ROWS / self.factor)
        space = kept.index("Y"), kept.index("X")
        for top in range(rows.start, rows.stop, height):
            wide[y] = slice(top, min(top + height, rows.stop))
            bands.append(self._means(np.moveaxis(np.asarray(self.full[tuple(wide)]), space, (-2, -1))))
        return np.moveaxis(np.concatenate(bands, -2), (-2, -1), space)

    def _means(self, band: Array) -> Array:
        band, exact = pad_to_multiple(band, self.factor), np.result_type(self.dtype, np.float32)
        if self.dtype.kind != "f":
            return np.rint(block_means(band, self.factor, exact)).astype(self.dtype)
        known = np.isfinite(band)
        with np.errstate(invalid="ignore"):
            means = block_means(np.where(known, band, 0), self.factor, exact) / block_means(
                known, self.factor
            )
        return means.astype(self.dtype)
