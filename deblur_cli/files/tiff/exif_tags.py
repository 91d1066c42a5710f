"""Move EXIF out of a TIFF file and into one, which tifffile does not do.

Most maker notes hold offsets from the start of the file, so they are only valid where they lie.
"""

from __future__ import annotations

import struct
from typing import Any, BinaryIO

from PIL import Image

from deblur_cli.files.metadata.exif import EXIF_IFD, GPS_IFD, PREFIX, byte_order, directory, parse

HEADER_BYTES = 8
# Document name, make, model, date, artist, host and copyright.
_TEXT_TAGS = (269, 271, 272, 306, 315, 316, 33432)
# tifffile writes these pointers only if it is given their names.
_POINTERS = {EXIF_IFD: "ExifTag", GPS_IFD: "GPSTag"}
_INTEROPERABILITY, _MAKER_NOTE = 40965, 37500
# A maker note is held in its place only this near the start. Further in, an editor has moved it already.
_NEAR = 2**15


def read_exif(file: BinaryIO, order: str | None = None) -> bytes | None:
    """Return a TIFF's EXIF, GPS and text tags as a block of their own, or None if it has none.

    If a byte `order` is asked for, the maker note is dropped, since its own cannot be changed.
    """
    whole, kept = Image.Exif(), Image.Exif()
    file.seek(0)
    head = file.read(_NEAR)
    file.seek(0)
    whole.load_from_fp(file)
    kept.endian = order or whole.endian
    kept.update(text_tags(whole) | {tag: dict(found) for tag in _POINTERS if (found := whole.get_ifd(tag))})
    entries = kept.get(EXIF_IFD, {})
    if _INTEROPERABILITY in entries:
        entries[_INTEROPERABILITY] = whole.get_ifd(_INTEROPERABILITY)
    note = entries.get(_MAKER_NOTE)
    if order:
        entries.pop(_MAKER_NOTE, None)
    elif isinstance(note, bytes) and len(note) > 4 and (place := head.find(note[:256], HEADER_BYTES)) > 0:
        return around_maker_note(kept, note, place)
    return kept.tobytes().removeprefix(PREFIX) if kept else None


def text_tags(exif: Image.Exif) -> dict[int, Any]:
    """Return the tags of the first directory that describe the photograph, and not how it is stored."""
    return {tag: exif[tag] for tag in _TEXT_TAGS if tag in exif}


def around_maker_note(exif: Image.Exif, note: bytes, place: int) -> bytes:
    """Return an EXIF block whose maker note lies at `place`, with the directories after it."""
    exif.setdefault(EXIF_IFD, {})[_MAKER_NOTE] = b"\0"
    block = bytearray(place) + note
    block += bytes(len(block) % 2)
    packed = exif.tobytes(len(block)).removeprefix(PREFIX)
    order = byte_order(packed)
    block[:HEADER_BYTES] = packed[:4] + struct.pack(order + "I", len(block))
    block += packed[HEADER_BYTES:]
    entry = directory(block, directory(block)[0][EXIF_IFD] + 6)[0][_MAKER_NOTE]
    struct.pack_into(order + "HII", block, entry, 7, len(note), place)
    return bytes(block)


def extra_tags(block: bytes) -> list[tuple[Any, ...]]:
    """Return the text tags and the pointers as tifffile takes them, for a file that starts with `block`."""
    exif = parse(block)
    tags: list[tuple[Any, ...]] = [
        (tag, "s", 0, str(text).encode("latin-1", "replace"), True) for tag, text in text_tags(exif).items()
    ]
    for tag, name in _POINTERS.items():
        if isinstance(offset := exif.get(tag), int) and HEADER_BYTES <= offset < len(block):
            tags.append((name, "I", 1, offset, True))
    return tags
