"""EXIF: applying the orientation once, and telling a camera's file from others."""

from __future__ import annotations

import re
import struct
import warnings
from dataclasses import replace

import numpy as np
from PIL import Image

from deblur_cli.files.document import Document
from deblur_cli.image.source import Source

ORIENTATION, EXIF_IFD, GPS_IFD = 274, 34665, 34853
_MAKE, _MODEL, _EXPOSURE = 271, 272, 33434
# Pairs of tags, across and down: size, resolution, the size of the pixel data, the sensor's resolution.
_AXIS_TAGS = ((256, 257), (282, 283), (40962, 40963), (41486, 41487))
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([1-8])")


def parsed(block: bytes | None) -> Image.Exif:
    """Damaged EXIF reads as empty: it is no reason to refuse the picture."""
    exif = Image.Exif()
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            exif.load(block or b"")
            dict(exif), exif.get_ifd(EXIF_IFD)
    except Exception:
        return Image.Exif()
    return exif


def settle(document: Document, orientation: int | None = None, curved: bool = True) -> Document:
    """Turn the pixels upright and mark the metadata so. `orientation` overrides the EXIF's."""
    if document.exif:
        document.exif = document.exif.removeprefix(b"Exif\0\0")
    exif, in_xmp = parsed(document.exif), _XMP_ORIENTATION.search(document.xmp or b"")
    orientation = orientation or exif.get(ORIENTATION) or (int(in_xmp[2]) if in_xmp else 1)
    camera = curved and bool(exif.get(_MAKE) or exif.get(_MODEL) or exif.get_ifd(EXIF_IFD).get(_EXPOSURE))
    document.pages = [replace(upright(page, orientation), camera=camera) for page in document.pages]
    if document.exif and exif.get(ORIENTATION, 1) != 1:
        document.exif = _marked_upright(document.exif, transposed=orientation in (5, 6, 7, 8))
    if document.xmp:
        document.xmp = _XMP_ORIENTATION.sub(rb"\g<1>1", document.xmp)
    if document.dpi and orientation in (5, 6, 7, 8):
        document.dpi = document.dpi[1], document.dpi[0]
    return document


def upright(source: Source, orientation: int) -> Source:
    if orientation not in range(2, 9):
        return source
    pixels, y, x = np.asarray(source.pixels[...]), source.axes.index("Y"), source.axes.index("X")
    if orientation >= 5:
        pixels = pixels.swapaxes(y, x)
    flips = [axis for axis, cases in ((x, (2, 3, 6, 7)), (y, (3, 4, 7, 8))) if orientation in cases]
    return replace(source, pixels=np.flip(pixels, tuple(flips)))


def _marked_upright(block: bytes, transposed: bool) -> bytes:
    """Patched in place: writing EXIF anew would break the offsets inside maker notes."""
    data, order = bytearray(block), "<" if block[:2] == b"II" else ">"

    def directory(pointer: int) -> tuple[dict[int, int], int]:
        """Where each tag's type, count and value start, and where the directory ends."""
        (start,) = struct.unpack_from(order + "I", data, pointer)
        count = struct.unpack_from(order + "H", data, start)[0] if start + 2 <= len(data) else 0
        end = min(start + 2 + 12 * count, len(data) - 4)
        entries = range(start + 2, end - 11, 12)
        return {struct.unpack_from(order + "H", data, at)[0]: at + 2 for at in entries}, end

    places, end = directory(4)
    if ORIENTATION in places:
        struct.pack_into(order + "HIHH", data, places[ORIENTATION], 3, 1, 1, 0)
    # The thumbnail is still on its side, so it is unlinked.
    struct.pack_into("I", data, end, 0)
    if EXIF_IFD in places:
        places |= directory(places[EXIF_IFD] + 6)[0]
    for pair in _AXIS_TAGS:
        if transposed and set(pair) <= set(places):
            across, down = (slice(places[tag], places[tag] + 10) for tag in pair)
            data[across], data[down] = data[down], data[across]
    return bytes(data)
