"""SER, the uncompressed video of planetary cameras (Wilkens and Hahn, version 3)."""

from __future__ import annotations

import io
import math
import struct
from dataclasses import dataclass
from typing import Any

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array, Shape
from deblur_cli.files.disk import DiskArray
from deblur_cli.files.document import Document, Opened
from deblur_cli.image.source import Pixels, Source

_HEADER_BYTES = 178
_MONO, _RGB, _BGR = 0, 100, 101
_BAYER = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}
# The byte order and the depth are read from this many frames.
_PROBES = 5


def read(opened: Opened) -> Document:
    """Open the frames as a series in time. They stay on disk, and a mosaic is interpolated as it is read."""
    colour, _, width, height, bits, stated = struct.unpack("<18x6i", opened.file.read(42))
    if colour not in (_MONO, _RGB, _BGR, *_BAYER):
        raise InputError(f"its colour code {colour} is not mono, Bayer, RGB or BGR; convert it to RGB")
    if not (0 < bits <= 16 and width > 0 and height > 0):
        raise ValueError(f"its header states {width}×{height} pixels of {bits} bits")
    shape, depth = (height, width, *[3] * (colour >= _RGB)), 1 + (bits > 8)
    limits.check_samples(shape)
    held = max(opened.file.seek(0, io.SEEK_END) - _HEADER_BYTES, 0) // (math.prod(shape) * depth)
    # A capture that was interrupted never writes its count.
    count = min(stated, held) if stated > 0 else held
    if not count:
        raise InputError("it holds no whole frame; copy it again")
    if opened.path is None:
        raise InputError("a video cannot be read from a pipe; give its file")
    orders = [
        DiskArray(opened.path, (count, *shape), np.dtype(f"{end}u{depth}"), _HEADER_BYTES) for end in "<>"
    ]
    probes = range(0, count, math.ceil(count / _PROBES))
    # Programs disagree on what the header's flag means, but swapped bytes make any picture rough.
    raw = min(orders, key=lambda frames: sum(_roughness(frames[index]) for index in probes))
    # The format puts shallow samples in the high bits, and some programs put them in the low ones.
    is_low = 8 < bits < 16 and all(raw[index].max() < 2**bits for index in probes)
    pixels: Pixels = raw if colour in (_MONO, _RGB) else _InColour(raw, _BAYER.get(colour))
    white = 2.0**bits - 1 if is_low else None
    source = Source(pixels, "TYXS"[: len(pixels.shape)], white, measurement="a SER video", is_planet=True)
    notes = [f"it is cut short, and holds {count:,} of its {stated:,} frames"] * (count < stated)
    return Document("ser", [source], notes=notes, stands_alone=False)


def _roughness(frame: Array) -> float:
    """Return the mean step between like pixels of a mosaic, as a share of the frame's spread."""
    values = frame.astype(np.float32)
    return float(abs(values[2:] - values[:-2]).sum() / (abs(values - values.mean()).sum() + 1))


@dataclass(frozen=True)
class _InColour:
    """Frames of a Bayer `pattern`, or of BGR where there is none, which read one at a time as RGB."""

    raw: DiskArray
    pattern: str | None

    @property
    def shape(self) -> Shape:
        return (*self.raw.shape[:3], 3)

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.raw.dtype.newbyteorder("=")

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        frame = self.raw[key[0]]
        return (_demosaic(frame, self.pattern) if self.pattern else frame[..., ::-1])[key[1:]]


def _demosaic(mosaic: Array, pattern: str) -> Array:
    """Interpolate each colour bilinearly between its own pixels."""
    height, width = mosaic.shape
    padded, colours = np.pad(mosaic, 1, "reflect"), np.empty((3, height, width), mosaic.dtype)
    for colour, name in zip(colours, "RGB", strict=True):
        own = np.zeros(padded.shape, f"u{2 * mosaic.itemsize}")
        for (row, col), letter in zip(np.ndindex(2, 2), pattern, strict=True):
            if letter == name:
                own[1 - row :: 2, 1 - col :: 2] = padded[1 - row :: 2, 1 - col :: 2]
        lines, total = own[:-2] + 2 * own[1:-1] + own[2:], 4 * pattern.count(name)
        colour[...] = (lines[:, :-2] + 2 * lines[:, 1:-1] + lines[:, 2:] + total // 2) // total
    return np.moveaxis(colours, 0, -1)
