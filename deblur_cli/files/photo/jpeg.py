"""Read and write JPEG, with what phones append to it: a gain map, a depth map, a motion photo's video.

Attachments lie as the sensor did. So a picture that has some is written in its stored orientation, with
its EXIF and XMP as they were, and the attachments follow it unchanged.
"""

from __future__ import annotations

import re
import struct
from dataclasses import dataclass, replace
from typing import BinaryIO

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, OpenFile
from deblur_cli.files.metadata import exif, xmp
from deblur_cli.files.photo import pillow

_QUALITY = 95
# A segment holds 65,533 bytes. EXIF's starts with a name of 6, and XMP's with one of 29.
_ROOM = {"exif": 65527, "xmp": 65504}
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
# The markers of IPTC fields and of a comment.
_CAPTIONS = (b"\xff\xed", b"\xff\xfe")
# The Multi-Picture Format's index of appended images (CIPA DC-007), the tag of its table, and a type in it.
_INDEX, _INDEX_ENTRIES, _PREVIEW_CLASS = b"MPF\0", 0xB002, 1
# ISO 21496-1's version and Apple's tone curve both go with a gain map.
_GAIN_MAP_SEGMENTS = (b"urn:iso:std:iso:ts:21496:-1", b"AROT\0")
# Any marker but stuffing, padding, a restart and the start of the image, none of which has a length.
_MARKER, _END = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]"), b"\xff\xd9"


@dataclass(frozen=True)
class _Original:
    """What only JPEG can hold again. Each segment is whole, with its marker and length."""

    segments: bytes = b""
    stored: Document | None = None
    """If there are attachments, the metadata before the orientation was applied."""
    tail: bytes = b""
    """The attachments."""
    index: bytes = b""
    """The one of the segments that says where they lie."""
    distance: int = 0
    """The bytes from that segment to the tail."""


def read(opened: OpenFile) -> Document:
    """Read the main picture, upright, and set aside the rest of the file for the writer."""
    document = pillow.read_as_stored(opened)
    stored = replace(document, pages=[], exif=document.exif and document.exif.removeprefix(exif.PREFIX))
    exif.make_upright(document)
    content = opened.read()
    segments, end = _split(content)

    def named(*names: bytes) -> bytes:
        return b"".join(segment for segment in segments if segment.startswith(names, 4))

    captions = b"".join(segment for segment in segments if segment.startswith(_CAPTIONS))
    extended, gain_map, index, tail = (
        named(_EXTENDED_XMP),
        named(*_GAIN_MAP_SEGMENTS),
        named(_INDEX),
        content[end:],
    )
    titles = {"the JPEG comment and IPTC fields": captions, "the extended XMP": extended}
    document.native_name = ", ".join(filter(titles.get, titles))
    # Samsung lists what it appends at the very end, and need not say so in the XMP.
    samsung = tail if tail.endswith(b"SEFT") else b""
    found = dict.fromkeys(document.attachments, tail)
    signs = {
        xmp.GAIN_MAP: tail and (gain_map or b"HDRGainMap" in tail),
        xmp.VIDEO: b"MotionPhoto_Data" in samsung,
        xmp.DEPTH_MAP: b"DepthMap" in samsung or (extended and b"/depthmap/" in (stored.xmp or b"")),
    }
    document.attachments = [name for name in found | signs if found.get(name) or signs.get(name)]
    classes = _index_entries(bytearray(index))[1:, 0] >> 16 & 0xFF
    if tail and not document.attachments and any(classes != _PREVIEW_CLASS):
        document.attachments = ["appended pictures"]
    if document.attachments:
        kept = extended + captions + gain_map + index
        document.native = _Original(kept, stored, tail, index, end - content.index(index))
    else:
        document.native = _Original(extended + captions)
        if index and tail:
            document.notes.append(
                "the previews embedded in the JPEG show the blurred picture, and were not kept"
            )
    if not extended:
        document.xmp = document.xmp and xmp.without_extension(document.xmp)
    return document


def write(file: BinaryIO, document: Document) -> None:
    """Write the picture without chroma subsampling. A JPEG input's captions and attachments go with it."""
    original: _Original = document.native or _Original()
    quality, notes = document.quality or _QUALITY, document.notes
    if original.stored:
        orientation = exif.stated_orientation(original.stored)
        # Only the two quarter turns are not their own inverses.
        page = exif.orient(document.pages[0], {6: 8, 8: 6}.get(orientation, orientation))
        document = replace(original.stored, pages=[page])
    for key, room in _ROOM.items():
        if len(getattr(document, key) or b"") > room:
            notes.append(
                f"the {key.upper()} block is too large for JPEG and was dropped; PNG and TIFF keep it"
            )
            setattr(document, key, None)
    extra = original.segments
    if document.xmp:
        # Pillow would put the XMP after the others, and readers expect it before its extension.
        packet, document.xmp = _XMP + document.xmp, None
        extra = b"\xff\xe1" + (len(packet) + 2).to_bytes(2) + packet + extra
    picture = pillow.encode(document, "JPEG", quality=quality, subsampling=0, extra=extra)
    # The index must allow for the picture's new length. XMP and Samsung count from the end, and stay true.
    index = bytearray(original.index)
    _, sizes, offsets, _ = _index_entries(index).T
    shift = np.int64(len(picture) - picture.index(index) - original.distance)
    sizes[(offsets == 0) & (sizes > 0)] = len(picture)
    offsets[offsets > 0] = offsets[offsets > 0] + shift
    file.write(picture.replace(original.index, index, 1) + original.tail)


def _split(content: bytes) -> tuple[list[bytes], int]:
    """Return the first picture's segments, and the place where it ends."""
    segments: list[bytes] = []
    place = 0
    while marker := _MARKER.search(content, place):
        place = marker.end()
        if marker[0] == _END:
            return segments, place
        place += int.from_bytes(content[place : place + 2])
        segments.append(content[marker.start() : place])
    return segments, len(content)


def _index_entries(segment: bytearray) -> Array:
    """Return a view of the index: each image's type, size, offset and links. The main picture is first."""
    table = memoryview(segment)[4 + len(_INDEX) :]
    order = exif.byte_order(table)
    try:
        size, start = struct.unpack_from(order + "2xII", table, exif.directory(table)[0][_INDEX_ENTRIES])
        return np.frombuffer(table[start : start + size], order + "u4").reshape(-1, 4)
    except (KeyError, ValueError, struct.error):
        return np.empty((0, 4), int)
