"""Read SER, the uncompressed video of planetary cameras (Wilkens and Hahn, version 3)."""

from __future__ import annotations

import math
import struct
from typing import Any

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.arrays import LazyArray
from deblur_cli.files.document import Document, OpenFile
from deblur_cli.files.video import missing_frames
from deblur_cli.image.source import Pixels, Source

_HEADER_BYTES = 178
_MONO, _RGB, _BGR = 0, 100, 101
_BAYER = {8: "RGGB", 9: "GRBG", 10: "GBRG", 11: "BGGR"}
# The byte order and the depth are read from this many frames.
_PROBES = 5


def read(opened: OpenFile) -> Document:
    """Open the frames as a series in time. They stay on disk, and a mosaic is interpolated as it is read."""
    colour, width, height, bits, stated = struct.unpack("<i4x4i", opened.read(18, 24))
    if colour not in (_MONO, _RGB, _BGR, *_BAYER):
        raise InputError(f"its colour code {colour} is not mono, Bayer, RGB or BGR; convert it to RGB")
    if min(bits, width, height) <= 0 or bits > 16:
        raise ValueError(f"its header states {width}×{height} pixels of {bits} bits")
    shape, itemsize = (height, width, 3) if colour >= _RGB else (height, width), 1 + (bits > 8)
    limits.check_samples(shape)
    held = (opened.path.stat().st_size - _HEADER_BYTES) // (math.prod(shape) * itemsize)
    # A capture that was interrupted never writes its count.
    count = min(stated, held) if stated > 0 else held
    if count < 1:
        raise InputError("it holds no whole frame; copy it again")
    probes = range(0, count, math.ceil(count / _PROBES))
    # Programs disagree on what the header's flag means, but swapped bytes make any picture rough.
    raw = min(
        (opened.map(_HEADER_BYTES, (count, *shape), np.dtype(f"{order}u{itemsize}")) for order in "<>"),
        key=lambda frames: sum(_roughness(frames[index]) for index in probes),
    )

    def read_rgb(key: tuple[Any, ...]) -> Array:
        frame = raw[key[0]]
        return (frame[..., ::-1] if colour == _BGR else _demosaic(frame, _BAYER[colour]))[key[1:]]

    pixels: Pixels = raw
    if colour not in (_MONO, _RGB):
        pixels = LazyArray((count, height, width, 3), raw.dtype.newbyteorder("="), read_rgb)
    # The format puts shallow samples in the high bits, and some programs put them in the low ones.
    is_low = 8 < bits < 16 and all(raw[index].max() < 2**bits for index in probes)
    white = 2.0**bits - 1 if is_low else None
    source = Source(pixels, "TYXS"[: len(pixels.shape)], white, measurement="a SER video", is_planet=True)
    return Document("ser", [source], missing_frames(count, stated))


def _roughness(frame: Array) -> float:
    """Return the mean step between like pixels of a mosaic, as a share of the frame's spread."""
    values = frame.astype(np.float32)
    return abs(values[2:] - values[:-2]).sum() / (abs(values - values.mean()).sum() + 1)


def _demosaic(mosaic: Array, pattern: str) -> Array:
    """Interpolate each colour bilinearly between its own pixels, in integers for speed."""
    padded, colours = np.pad(mosaic, 1, "reflect"), []
    for name in "RGB":
        own = np.zeros(padded.shape, f"u{2 * mosaic.itemsize}")
        for (row, col), letter in zip(np.ndindex(2, 2), pattern, strict=True):
            if letter == name:
                own[1 - row :: 2, 1 - col :: 2] = padded[1 - row :: 2, 1 - col :: 2]
        for _ in "YX":
            own = (own[:-2] + 2 * own[1:-1] + own[2:]).T
        total = 4 * pattern.count(name)
        colours.append((own + total // 2) // total)
    return np.moveaxis(np.array(colours, mosaic.dtype), 0, -1)
