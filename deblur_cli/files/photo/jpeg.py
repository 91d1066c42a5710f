"""JPEG, with what phones append to the picture: an HDR gain map, a depth map, a motion photo's video.

Attachments lie as the sensor did. So a picture that has some is written in its stored orientation, with
its EXIF and XMP as they were, and the attachments follow it unchanged.
"""

from __future__ import annotations

import re
import struct
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import BinaryIO

from deblur_cli.files.document import Document, Opened
from deblur_cli.files.metadata import exif, xmp
from deblur_cli.files.photo import raster

Segment = tuple[int, bytes]
"""A marker's code, and the data that follow its length."""

_QUALITY = 95
# A segment holds 65,533 bytes. XMP's starts with a name of 29.
_ROOM = {"exif": 65533, "xmp": 65504}
_APP1, _IPTC, _COMMENT, _END = 0xE1, 0xED, 0xFE, 0xD9
_XMP = b"http://ns.adobe.com/xap/1.0/\0"
_EXTENDED_XMP = b"http://ns.adobe.com/xmp/extension/\0"
# The Multi-Picture Format's index of appended images (CIPA DC-007).
_INDEX = b"MPF\0"
_INDEX_ENTRIES = 0xB002
_PREVIEW_CLASS = 1
# ISO 21496-1's version and Apple's tone curve both go with a gain map.
_GAIN_MAP_SEGMENTS = (b"urn:iso:std:iso:ts:21496:-1", b"AROT\0")
# Any marker but stuffing, padding, a restart and the start of the image, none of which has a length.
_MARKER = re.compile(rb"\xff[^\x00\x01\xd0-\xd8\xff]")


@dataclass(frozen=True)
class _Attached:
    """What follows the picture, from `start` in its file, and the metadata that describe it."""

    content: bytes
    start: int
    segments: list[Segment]
    index_at: int
    """The place in the file from which the offsets of the index count."""
    orientation: int
    stored: Document
    """The metadata before the orientation was applied."""


@dataclass(frozen=True)
class _Original:
    """What only JPEG can hold again."""

    captions: list[Segment]
    extended_xmp: list[Segment]
    attached: _Attached | None


def read(opened: Opened) -> Document:
    """Read the main picture, upright, and set aside the rest of the file for the writer."""
    document = raster.read_as_stored(opened)
    stored = replace(document, pages=[], exif=document.exif and document.exif.removeprefix(b"Exif\0\0"))
    orientation = exif.stated_orientation(document)
    exif.settle(document)
    opened.file.seek(0)
    content = opened.file.read()
    placed = dict(_segments(content))
    segments = list(placed.values())
    end = next((place for place, (code, _) in placed.items() if code == _END), len(content))
    captions = [each for each in segments if each[0] in (_IPTC, _COMMENT)]
    extended = [each for each in segments if each[1].startswith(_EXTENDED_XMP)]
    titles = {"the JPEG comment and IPTC fields": captions, "the extended XMP": extended}
    document.native_name = ", ".join(title for title, present in titles.items() if present) or None

    indexes = {place: data for place, (_, data) in placed.items() if data.startswith(_INDEX)}
    index_at, index = next(iter(indexes.items()), (0, b""))
    tail = content[end:]
    document.attachments = _attachment_names(document, segments, index, tail) if tail else []
    if extended and b"/depthmap/" in (stored.xmp or b""):
        document.attachments.append(xmp.DEPTH_MAP)
    attached = None
    if document.attachments:
        pointers = [each for each in segments if each[1].startswith((_INDEX, *_GAIN_MAP_SEGMENTS))]
        attached = _Attached(tail, end, pointers, index_at + len(_INDEX), orientation, stored)
    elif index and tail:
        document.notes.append("the previews embedded in the JPEG show the blurred picture, and were not kept")
    document.native = _Original(captions, extended, attached)
    return document


def _segments(content: bytes) -> Iterator[tuple[int, Segment]]:
    """Yield the first picture's segments, up to its end marker, each with the place of its data."""
    place = 0
    while marker := _MARKER.search(content, place):
        code, place = marker[0][1], marker.end()
        if code == _END:
            yield place, (code, b"")
            return
        length = int.from_bytes(content[place : place + 2], "big")
        yield place + 2, (code, content[place + 2 : place + length])
        place += length


def _attachment_names(document: Document, segments: list[Segment], index: bytes, tail: bytes) -> list[str]:
    """Name what is appended to the picture, other than previews. The XMP has named some of it already."""
    names = list(document.attachments)
    if any(data.startswith(_GAIN_MAP_SEGMENTS) for _, data in segments) or b"HDRGainMap" in tail:
        names.append(xmp.GAIN_MAP)
    # Samsung lists what it appends at the very end, and need not say so in the XMP.
    if tail.endswith(b"SEFT"):
        samsung = {b"MotionPhoto_Data": xmp.VIDEO, b"DepthMap": xmp.DEPTH_MAP}
        names += [name for key, name in samsung.items() if key in tail]
    table = index[len(_INDEX) :]
    kinds = [struct.unpack_from(exif.byte_order(table) + "I", table, at)[0] for at in _index_entries(table)]
    if not names and any(kind >> 16 & 0xFF != _PREVIEW_CLASS for kind in kinds[1:]):
        names.append("appended pictures")
    return list(dict.fromkeys(names))


def _index_entries(table: bytes | bytearray) -> range:
    """Return where the index gives each image's type, size and offset. The main picture is first."""
    try:
        field = exif.directory(table, 4)[0][_INDEX_ENTRIES]
        size, start = struct.unpack_from(exif.byte_order(table) + "2xII", table, field)
    except (KeyError, struct.error):
        return range(0)
    return range(start, min(start + size, len(table)) - 15, 16)


def write(file: BinaryIO, document: Document) -> None:
    """Write the picture without chroma subsampling. A JPEG input's captions and attachments go with it."""
    original: _Original = document.native if document.format == "jpeg" else _Original([], [], None)
    page, attached = document.pages[0], original.attached
    options = raster.metadata(attached.stored if attached else document)
    if attached:
        # Only the two quarter turns are not their own inverses.
        page = exif.upright(page, {6: 8, 8: 6}.get(attached.orientation, attached.orientation))
    for key, room in _ROOM.items():
        if len(options.get(key, b"")) > room:
            document.notes.append(
                f"the {key.upper()} block is too large for JPEG and was dropped; PNG and TIFF keep it"
            )
            del options[key]
    # Pillow would put its XMP after these, and readers expect the main packet before its extension.
    segments = [(_APP1, _XMP + options.pop("xmp")), *original.extended_xmp] if "xmp" in options else []
    segments += original.captions + (attached.segments if attached else [])
    extra = b"".join(struct.pack(">BBH", 0xFF, code, len(data) + 2) + data for code, data in segments)
    quality = document.quality or _QUALITY
    picture = raster.encode_still(page, "JPEG", quality=quality, subsampling=0, extra=extra, **options)
    file.write(_with_index_corrected(picture, attached) + attached.content if attached else picture)


def _with_index_corrected(picture: bytes, attached: _Attached) -> bytes:
    """Correct the index for the picture's new length. XMP and Samsung count from the end, and stay true."""
    for place, (_, data) in _segments(picture):
        if data.startswith(_INDEX):
            index_at = place + len(_INDEX)
            table = bytearray(data[len(_INDEX) :])
            layout = exif.byte_order(table) + "II"
            shift = (len(picture) - index_at) - (attached.start - attached.index_at)
            for entry in _index_entries(table):
                size, offset = struct.unpack_from(layout, table, entry + 4)
                if offset:
                    struct.pack_into(layout, table, entry + 4, size, (offset + shift) % 2**32)
                elif size:
                    struct.pack_into(layout, table, entry + 4, len(picture), 0)
            return picture[:index_at] + table + picture[index_at + len(table) :]
    return picture
