"""What the tests of the formats share."""

import io
import struct
import zlib

import numpy as np
from PIL import Image

from tests.scenes import photo

COPY = ("--blur", "none", "--noise", "0")
QUICK = ("--blur", "gaussian:sigma=1", "--method", "wiener")
RGB = photo(32, "coffee")[:24]


def noise(shape, dtype):
    rng = np.random.default_rng(0)
    if np.dtype(dtype).kind in "ui":
        return rng.integers(0, np.iinfo(dtype).max, shape, dtype)
    return rng.normal(size=shape).astype(dtype)


def camera_exif(orientation=1):
    exif = Image.Exif()
    exif.update({271: "Maker", 274: orientation, 34665: {33434: 0.01}, 34853: {1: "N"}})
    return exif


def encoded(kind, pixels=RGB, **options):
    Image.fromarray(pixels).save(file := io.BytesIO(), kind, **options)
    return file.getvalue()


def png_chunk(name, data):
    return struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(name + data))


def with_chunks(png, *chunks):
    """The chunks go just after the header."""
    return png[:33] + b"".join(png_chunk(*chunk) for chunk in chunks) + png[33:]


def warned(ran):
    return " | ".join(ran.reports[0]["warnings"])
