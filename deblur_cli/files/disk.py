"""Arrays that stay on disk, and are read or written a window at a time."""

from __future__ import annotations

import itertools
import math
import os
import shutil
import tempfile
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array, Shape
from deblur_cli.image.source import Pixels


@dataclass(frozen=True)
class DiskArray:
    """Raw samples in a file. Each access maps the file anew, so its pages do not pile up in memory."""

    file: Any
    shape: Shape
    dtype: np.dtype[Any]
    offset: int = 0

    @classmethod
    def within(cls, path: os.PathLike[str], shape: Shape, dtype: np.dtype[Any], offset: int) -> DiskArray:
        """Return the array that starts at this offset of a file."""
        if offset + math.prod(shape) * dtype.itemsize > os.path.getsize(path):
            raise InputError("it is cut short; copy it again")
        return cls(path, shape, dtype, offset)

    @classmethod
    def scratch(cls, shape: Shape, dtype: np.dtype[Any]) -> DiskArray:
        """Return a new array in the temporary folder. It is deleted when it is no longer used."""
        file, size = tempfile.TemporaryFile(), math.prod(shape) * dtype.itemsize  # noqa: SIM115
        # Space is claimed now: running out of it under a memory map would kill the process.
        if hasattr(os, "posix_fallocate"):
            os.posix_fallocate(file.fileno(), 0, size)
        file.truncate(size)
        return cls(file, shape, dtype)

    def reshape(self, shape: Shape) -> DiskArray:
        """Return the same samples in another shape."""
        return DiskArray(self.file, shape, self.dtype, self.offset)

    def __getitem__(self, key: Any) -> Array:
        return np.array(
            np.memmap(self.file, self.dtype, "r", self.offset, self.shape)[key], self.dtype.newbyteorder("=")
        )

    def __setitem__(self, key: Any, values: Any) -> None:
        np.memmap(self.file, self.dtype, "r+", self.offset, self.shape)[key] = values


@dataclass(frozen=True)
class Reordered:
    """An array with its axes in another order, still read a window at a time."""

    pixels: Pixels
    order: list[int]

    @property
    def shape(self) -> Shape:
        """The size along each axis, in the new order."""
        return tuple(self.pixels.shape[axis] for axis in self.order)

    @property
    def dtype(self) -> np.dtype[Any]:
        """The type of the samples."""
        return self.pixels.dtype

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        given = dict(itertools.zip_longest(self.order, key, fillvalue=slice(None)))
        block = np.asarray(self.pixels[tuple(given[axis] for axis in range(len(self.order)))])
        left = [axis for axis in self.order if isinstance(given[axis], slice)]
        return block.transpose([sorted(left).index(axis) for axis in left])


def blocks(pixels: Pixels, row_axis: int, upwards: bool = False) -> Iterator[tuple[tuple[Any, ...], Array]]:
    """Yield the array in storage order, a few rows at a time, each block with its index."""
    height = pixels.shape[row_axis]
    rows = max(1, 2**22 // math.prod(pixels.shape[row_axis + 1 :]))
    tops = range(0, height, rows)
    for *front, top in itertools.product(
        *map(range, pixels.shape[:row_axis]), tops[::-1] if upwards else tops
    ):
        key = (*front, slice(top, min(top + rows, height)))
        block = np.asarray(pixels[key])
        yield key, block[::-1] if upwards else block


def copy_bytes(source: BinaryIO, target: BinaryIO, start: int, stop: int) -> None:
    """Copy a span of a file. Whatever lies past its end is written as zeros."""
    source.seek(start)
    for place in range(start, stop, 2**24):
        size = min(2**24, stop - place)
        target.write(source.read(size).ljust(size, b"\0"))


def copy_folder(source: Path, target: Path) -> None:
    """Copy a folder's files without their permissions: a read-only copy could not be renamed or replaced."""
    for path in source.rglob("*"):
        if path.is_file():
            place = target / path.relative_to(source)
            place.parent.mkdir(parents=True, exist_ok=True)
            shutil.copyfile(path, place)
