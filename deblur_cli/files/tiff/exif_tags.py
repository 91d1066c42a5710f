"""EXIF inside a TIFF file, which tifffile neither gathers nor writes.

Most maker notes hold offsets from the start of the file, so they are only valid where they lie.
"""

from __future__ import annotations

import struct
import warnings
from typing import Any, BinaryIO

from PIL import Image

from deblur_cli.files.metadata.exif import EXIF_IFD, GPS_IFD, byte_order, directory, parsed

# Document name, make, model, date, artist, host and copyright.
TEXT_TAGS = (269, 271, 272, 306, 315, 316, 33432)
_INTEROPERABILITY, _MAKER_NOTE = 40965, 37500
_HEADER = 8
# A maker note is held in its place only this near the start. Further in, an editor has moved it already.
_NEAR = 2**15


def read_exif(file: BinaryIO) -> bytes | None:
    """Return a TIFF's EXIF, GPS and text tags as a block of their own, or None if it has none."""
    whole, kept = Image.Exif(), Image.Exif()
    file.seek(0)
    head = file.read(2 * _NEAR)
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole.load_from_fp(file)
        kept.endian = whole.endian
        kept.update({tag: whole[tag] for tag in TEXT_TAGS if tag in whole})
        kept.update({tag: dict(found) for tag in (EXIF_IFD, GPS_IFD) if (found := whole.get_ifd(tag))})
        entries = kept.get(EXIF_IFD, {})
        if _INTEROPERABILITY in entries:
            entries[_INTEROPERABILITY] = whole.get_ifd(_INTEROPERABILITY)
        note = entries.get(_MAKER_NOTE)
        if isinstance(note, bytes) and len(note) > 4 and (place := head.find(note[:256], _HEADER, _NEAR)) > 0:
            return around_note(kept, note, place)
        return kept.tobytes() if kept else None


def around_note(exif: Image.Exif, note: bytes, place: int) -> bytes:
    """Return an EXIF block whose maker note lies at `place`, with the directories after it."""
    exif[EXIF_IFD][_MAKER_NOTE] = b"\0"
    front = (bytes(place) + note).ljust(place + len(note) + (place + len(note)) % 2, b"\0")
    packed = exif.tobytes(len(front)).removeprefix(b"Exif\0\0")
    block, order = bytearray(front + packed[_HEADER:]), byte_order(packed)
    block[:_HEADER] = packed[:4] + struct.pack(order + "I", len(front))
    entry = directory(block, directory(block, 4)[0][EXIF_IFD] + 6)[0][_MAKER_NOTE]
    struct.pack_into(order + "HII", block, entry, 7, len(note), place)
    return bytes(block)


def little_endian(block: bytes) -> bytes:
    """Return the block in little-endian order, less the maker note, whose order cannot be changed."""
    old, new = parsed(block), Image.Exif()
    new.endian = "<"
    new.update({tag: old[tag] for tag in TEXT_TAGS if tag in old})
    for tag in _pointers(block):
        new[tag] = {k: v for k, v in old.get_ifd(tag).items() if k not in (_MAKER_NOTE, _INTEROPERABILITY)}
    return new.tobytes().removeprefix(b"Exif\0\0")


def for_writer(block: bytes | None) -> list[tuple[Any, ...]]:
    """Return tags for tifffile, for a file that starts with `block`.

    tifffile will not write the two tags that point at the EXIF and GPS directories. So each is written
    under the unused code just below its own, which sorts into the same place, for `link` to correct.
    """
    exif = parsed(block)
    texts = [
        (tag, "s", 0, str(exif[tag]).encode("latin-1", "replace"), True) for tag in TEXT_TAGS if tag in exif
    ]
    return texts + [(tag - 1, "I", 1, offset, True) for tag, offset in _pointers(block).items()]


def link(file: BinaryIO, block: bytes) -> None:
    """Give the pointers from `for_writer` their real codes, in a classic TIFF."""
    order = byte_order(block)
    file.seek(4)
    file.seek(start := struct.unpack(order + "I", file.read(4))[0])
    table = file.read(12 * struct.unpack(order + "H", file.read(2))[0])
    codes = [struct.unpack_from(order + "H", table, place)[0] for place in range(0, len(table), 12)]
    for tag in _pointers(block):
        file.seek(start + 2 + 12 * codes.index(tag - 1))
        file.write(struct.pack(order + "H", tag))


def _pointers(block: bytes | None) -> dict[int, int]:
    exif = parsed(block)
    found = {tag: exif.get(tag) for tag in (EXIF_IFD, GPS_IFD)}
    return {tag: at for tag, at in found.items() if isinstance(at, int) and _HEADER <= at < len(block or b"")}
