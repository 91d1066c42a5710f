"""Arrays that stay on disk, and are read or written a window at a time."""

from __future__ import annotations

import itertools
import math
import os
import tempfile
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.types import Array, Shape
from deblur_cli.image.source import Pixels, Sink, Source

BAND_SAMPLES = 2**21
"""How many samples are copied at a time: enough to be quick, and a small part of any memory budget."""
# An image stays on disk if it takes over this share of the memory, which solving needs, or this many bytes.
_MOST_SHARE, _MOST_BYTES = 1 / 12, 2**28


@dataclass(frozen=True)
class DiskArray:
    """Raw samples in a file. Each access maps the file anew, so its pages do not pile up in memory."""

    file: Any
    shape: Shape
    dtype: np.dtype[Any]
    offset: int = 0

    def reshape(self, shape: Shape) -> DiskArray:
        """Return the same samples in another shape."""
        return replace(self, shape=shape)

    def read(self, key: Any, order: list[int] | None = None) -> Array:
        """Return a window in native byte order, of the array with its axes in this order."""
        mapped = np.memmap(self.file, self.dtype, "r", self.offset, self.shape)
        return np.array((mapped.transpose(order) if order else mapped)[key], self.dtype.newbyteorder("="))

    __getitem__ = read

    def __setitem__(self, key: Any, values: Any) -> None:
        np.memmap(self.file, self.dtype, "r+", self.offset, self.shape)[key] = values


@dataclass(frozen=True)
class LazyArray:
    """An array whose windows are decoded on demand, by a function of the index."""

    shape: Shape
    dtype: np.dtype[Any]
    read: Callable[[Any], Array]

    def __getitem__(self, key: Any) -> Array:
        return self.read(key)


def is_large(shape: Shape, dtype: np.dtype[Any], memory: int) -> bool:
    """Return whether an image is to stay on disk, given the bytes allowed. One past the limit is refused."""
    limits.check_samples(shape)
    return math.prod(shape) * dtype.itemsize > min(memory * _MOST_SHARE, _MOST_BYTES)


def allocate(shape: Shape, dtype: np.dtype[Any], memory: int) -> Sink:
    """Return a new array: on disk if it is large, and else in memory."""
    return scratch_array(shape, dtype) if is_large(shape, dtype, memory) else np.empty(shape, dtype)


def scratch_array(shape: Shape, dtype: np.dtype[Any]) -> DiskArray:
    """Return a new array in the temporary folder. It is deleted when it is no longer used."""
    file = tempfile.TemporaryFile()  # noqa: SIM115
    size = file.truncate(math.prod(shape) * dtype.itemsize)
    # Space is claimed now: running out of it under a memory map would kill the process.
    if hasattr(os, "posix_fallocate"):
        os.posix_fallocate(file.fileno(), 0, size)
    return DiskArray(file, shape, dtype)


def move_axes_last(source: Source, last: str) -> Source:
    """Return the image with these of its axes last, in this order. The others keep their order."""
    order = sorted(range(len(source.axes)), key=lambda axis: last.find(source.axes[axis]))
    if order == sorted(order):
        return source
    old = source.pixels
    pixels: Pixels
    if isinstance(old, DiskArray):
        pixels = LazyArray(
            tuple(old.shape[axis] for axis in order), old.dtype, lambda key: old.read(key, order)
        )
    else:
        pixels = old[...].transpose(order)
    return replace(source, pixels=pixels, axes="".join(source.axes[axis] for axis in order))


def bands(shape: Shape, row_axis: int, rows: int = 0) -> Iterator[tuple[Any, ...]]:
    """Yield indices that cover an array in storage order, this many rows at a time or else a few."""
    height = shape[row_axis]
    rows = rows or max(1, BAND_SAMPLES // math.prod(shape[row_axis + 1 :]))
    for *front, top in itertools.product(*map(range, shape[:row_axis]), range(0, height, rows)):
        yield *front, slice(top, min(top + rows, height))
