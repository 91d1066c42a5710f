"""EXIF: applying the orientation once, and telling a camera's file from others."""

from __future__ import annotations

import re
import struct
import warnings
from dataclasses import replace
from typing import Literal

import numpy as np
from PIL import Image

from deblur_cli.files.document import Document
from deblur_cli.files.metadata import colour, xmp
from deblur_cli.image.source import Source

ByteOrder = Literal["<", ">"]
ORIENTATION, EXIF_IFD, GPS_IFD = 274, 34665, 34853
_MAKE, _MODEL, _EXPOSURE = 271, 272, 33434
# Pairs of tags, across and down: size, resolution, the size of the pixel data, the sensor's resolution.
_AXIS_TAGS = ((256, 257), (282, 283), (40962, 40963), (41486, 41487))
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([1-8])")


def parsed(block: bytes | None) -> Image.Exif:
    """Return the tags of an EXIF block. A damaged one reads as empty, and does not cost the picture."""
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
        if not document.exif.startswith((b"II*\0", b"MM\0*")) or len(document.exif) < 8:
            document.exif = None
            document.notes.append("the EXIF is damaged, and was not kept")
    exif = parsed(document.exif)
    orientation = orientation or stated_orientation(document)
    camera = curved and bool(exif.get(_MAKE) or exif.get(_MODEL) or exif.get_ifd(EXIF_IFD).get(_EXPOSURE))
    camera = camera and colour.has_display_curve(document)
    document.pages = [replace(upright(page, orientation), camera=camera) for page in document.pages]
    if document.exif and exif.get(ORIENTATION, 1) != 1:
        document.exif = _marked_upright(document.exif, transposed=orientation in (5, 6, 7, 8))
    if document.xmp:
        document.xmp, attached = xmp.without_attachments(_XMP_ORIENTATION.sub(rb"\g<1>1", document.xmp))
        if document.xmp is None:
            document.notes.append("the XMP is damaged, and was not kept")
        document.attachments = list(dict.fromkeys([*document.attachments, *attached]))
    if document.dpi and orientation in (5, 6, 7, 8):
        document.dpi = document.dpi[1], document.dpi[0]
    return document


def stated_orientation(document: Document) -> int:
    """Return the orientation in the EXIF, else that in the XMP, else 1."""
    stated = parsed(document.exif).get(ORIENTATION)
    in_xmp = _XMP_ORIENTATION.search(document.xmp or b"")
    return (stated if isinstance(stated, int) else 0) or (int(in_xmp[2]) if in_xmp else 1)


def upright(source: Source, orientation: int) -> Source:
    """Return the image turned and mirrored as this EXIF orientation asks."""
    if orientation not in range(2, 9):
        return source
    pixels, y, x = np.asarray(source.pixels[...]), source.axes.index("Y"), source.axes.index("X")
    if orientation >= 5:
        pixels = pixels.swapaxes(y, x)
    flips = [axis for axis, cases in ((x, (2, 3, 6, 7)), (y, (3, 4, 7, 8))) if orientation in cases]
    return replace(source, pixels=np.flip(pixels, tuple(flips)))


def byte_order(block: bytes | bytearray) -> ByteOrder:
    """Return the byte order of a TIFF structure, as `struct` spells it."""
    return "<" if block[:2] == b"II" else ">"


def directory(block: bytes | bytearray, pointer: int) -> tuple[dict[int, int], int]:
    """Return where each tag's type, count and value start, and where the directory ends."""
    order = byte_order(block)
    (start,) = struct.unpack_from(order + "I", block, pointer)
    count = struct.unpack_from(order + "H", block, start)[0] if start + 2 <= len(block) else 0
    end = min(start + 2 + 12 * count, len(block) - 4)
    entries = range(start + 2, end - 11, 12)
    return {struct.unpack_from(order + "H", block, at)[0]: at + 2 for at in entries}, end


def without_orientation(block: bytes) -> bytes:
    """Return the block without its orientation. Only the other entries move, so offsets stay true."""
    data, order = bytearray(block), byte_order(block)
    while ORIENTATION in (places := directory(data, 4))[0]:
        entry, end = places[0][ORIENTATION] - 2, places[1] + 4
        (start,) = struct.unpack_from(order + "I", data, 4)
        struct.pack_into(order + "H", data, start, (end - start - 6) // 12 - 1)
        data[entry:end] = data[entry + 12 : end] + bytes(12)
    return bytes(data)


def _marked_upright(block: bytes, transposed: bool) -> bytes:
    """Return the block with orientation 1. It is patched, since writing it anew would break maker notes."""
    data, order = bytearray(block), byte_order(block)
    places, end = directory(data, 4)
    if ORIENTATION in places:
        struct.pack_into(order + "HIHH", data, places[ORIENTATION], 3, 1, 1, 0)
    # The thumbnail is still on its side, so it is unlinked.
    struct.pack_into("I", data, end, 0)
    if EXIF_IFD in places:
        places |= directory(data, places[EXIF_IFD] + 6)[0]
    for pair in _AXIS_TAGS:
        if transposed and set(pair) <= set(places):
            across, down = (slice(places[tag], places[tag] + 10) for tag in pair)
            data[across], data[down] = data[down], data[across]
    return bytes(data)
