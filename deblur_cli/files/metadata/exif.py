"""EXIF: applying the orientation once, and telling a camera's file from others.

A block is patched in place and never written anew, since most maker notes hold offsets into it.
"""

from __future__ import annotations

import re
import struct
from dataclasses import replace
from typing import Any, Literal

import numpy as np
from PIL import Image

from deblur_cli.files.document import Document
from deblur_cli.files.metadata import colour, xmp
from deblur_cli.image.source import Source

PREFIX = b"Exif\0\0"
"""What JPEG and Pillow put in front of a block."""
ORIENTATION, EXIF_IFD, GPS_IFD = 274, 34665, 34853
TRANSPOSING = (5, 6, 7, 8)
"""The orientations that swap rows and columns."""
_MAKE, _MODEL, _EXPOSURE = 271, 272, 33434
# Pairs of tags, across and down: size, resolution, the size of the pixel data, the sensor's resolution.
_AXIS_TAGS = ((256, 257), (282, 283), (40962, 40963), (41486, 41487))
_XMP_ORIENTATION = re.compile(rb"(tiff:Orientation(?:=[\"']|>))([1-8])")


def parse(block: bytes | None) -> Image.Exif:
    """Return the tags of an EXIF block. A damaged one reads as empty, and does not cost the picture."""
    exif = Image.Exif()
    try:
        exif.load(block or b"")
        # Pillow decodes a tag only when it is asked for.
        dict(exif), exif.get_ifd(EXIF_IFD)
    except Exception:
        return Image.Exif()
    return exif


def stated_orientation(document: Document) -> int:
    """Return the orientation in the EXIF, else that in the XMP, else 1."""
    stated = parse(document.exif).get(ORIENTATION)
    in_xmp = _XMP_ORIENTATION.search(document.xmp or b"")
    return stated if stated and isinstance(stated, int) else int(in_xmp[2]) if in_xmp else 1


def orient(source: Source, orientation: int) -> Source:
    """Return the image turned and mirrored as this EXIF orientation asks."""
    if orientation not in range(2, 9):
        return source
    pixels, (y, x) = source.pixels[...], map(source.axes.index, "YX")
    if orientation in TRANSPOSING:
        pixels = pixels.swapaxes(y, x)
    flips = [axis for axis, cases in ((x, (2, 3, 6, 7)), (y, (3, 4, 7, 8))) if orientation in cases]
    return replace(source, pixels=np.flip(pixels, tuple(flips)))


def make_upright(document: Document, orientation: int | None = None) -> Document:
    """Turn the pages upright, and bring the metadata in line. `orientation` overrides the stated one."""
    orientation = orientation or stated_orientation(document)
    document.pages = [orient(page, orientation) for page in document.pages]
    return update_metadata(document, orientation)


def update_metadata(document: Document, orientation: int, may_be_camera: bool = True) -> Document:
    """Bring the metadata in line with pages to which this orientation was applied.

    Pages are marked as a camera's if the EXIF names one and their values lie behind a display's curve.
    The XMP loses its pointers to attachments, whose names are noted.
    """
    block = document.exif = document.exif and document.exif.removeprefix(PREFIX)
    if block and not re.match(rb"(II\*\0|MM\0\*)....", block, re.DOTALL):
        block = document.exif = None
        document.notes.append("the EXIF is damaged, and was not kept")
    tags, is_transposed = parse(block), orientation in TRANSPOSING
    names_camera = tags.get(_MAKE) or tags.get(_MODEL) or tags.get_ifd(EXIF_IFD).get(_EXPOSURE)
    if may_be_camera and names_camera and colour.has_display_curve(document):
        document.pages = [replace(page, camera=True) for page in document.pages]
    if block and tags.get(ORIENTATION, 1) != 1:
        document.exif = _reset_orientation(block, is_transposed)
    if document.xmp:
        document.xmp, attached = xmp.without_attachments(_XMP_ORIENTATION.sub(rb"\g<1>1", document.xmp))
        document.attachments = list(dict.fromkeys([*document.attachments, *attached]))
        if document.xmp is None:
            document.notes.append("the XMP is damaged, and was not kept")
    if document.dpi and is_transposed:
        document.dpi = document.dpi[::-1]
    return document


def byte_order(block: Any) -> Literal["<", ">"]:
    """Return the byte order of a TIFF structure, as `struct` spells it."""
    return "<" if block[:2] == b"II" else ">"


def directory(block: Any, pointer: int = 4) -> tuple[dict[int, int], range]:
    """Read the directory whose offset stands at `pointer`, by default the first.

    Return where each tag's type, count and value start, and where each 12-byte entry starts.
    """
    order = byte_order(block)
    (start,) = struct.unpack_from(order + "I", block, pointer)
    count = struct.unpack_from(order + "H", block, start)[0] if start + 2 <= len(block) else 0
    end = min(start + 2 + 12 * count, len(block) - 4)
    tags = {struct.unpack_from(order + "H", block, at)[0]: at + 2 for at in range(start + 2, end - 11, 12)}
    return tags, range(start + 2, end, 12)


def without_orientation(block: bytes) -> bytes:
    """Return the block without its orientation. Only the other entries move, so offsets stay true."""
    tags, entries = directory(block)
    if ORIENTATION not in tags:
        return block
    data, entry, end = bytearray(block), tags[ORIENTATION] - 2, entries.stop + 4
    struct.pack_into(byte_order(block) + "H", data, entries.start - 2, len(entries) - 1)
    data[entry:end] = data[entry + 12 : end] + bytes(12)
    # A damaged block may state it twice.
    return without_orientation(bytes(data))


def _reset_orientation(block: bytes, is_transposed: bool) -> bytes:
    """Return the block with orientation 1, and with its sizes swapped if the picture's were."""
    data, (tags, entries) = bytearray(block), directory(block)
    if ORIENTATION in tags:
        struct.pack_into(byte_order(block) + "HIHH", data, tags[ORIENTATION], 3, 1, 1, 0)
    # The thumbnail is still on its side, so it is unlinked.
    struct.pack_into("I", data, entries.stop, 0)
    if EXIF_IFD in tags:
        tags |= directory(data, tags[EXIF_IFD] + 6)[0]
    for pair in _AXIS_TAGS:
        if is_transposed and set(pair) <= set(tags):
            across, down = (slice(tags[tag], tags[tag] + 10) for tag in pair)
            data[across], data[down] = data[down], data[across]
    return bytes(data)
