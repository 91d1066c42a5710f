"""The EXIF of camera RAW files, each family of which keeps it in another place."""

from __future__ import annotations

import io
import re
from typing import BinaryIO

from PIL import Image

from deblur_cli.files import tiff_metadata
from deblur_cli.files.exif import EXIF_IFD, GPS_IFD, byte_order, parsed

_HEAD = 2**22
_IN_PREVIEW = re.compile(rb"\xff\xe1(..)Exif\0\0(?=II\*\0|MM\0\*)", re.DOTALL)


def read(file: BinaryIO) -> bytes | None:
    file.seek(0)
    head = file.read(_HEAD)
    if head[4:8] == b"ftyp":
        return _from_cr3(head)
    # RAF and RW2 have it whole only in their JPEG preview.
    if head.startswith((b"FUJIFILM", b"IIU")) and (found := _IN_PREVIEW.search(head)):
        return head[found.end() : found.start(1) + int.from_bytes(found[1], "big")]
    if head[2:4] in (b"*\0", b"\0*"):
        return tiff_metadata.read_exif(file)
    # ORF is TIFF under another magic number.
    return tiff_metadata.read_exif(io.BytesIO((b"II*\0" if head[:2] == b"II" else b"MM\0*") + head[4:]))


def _from_cr3(head: bytes) -> bytes | None:
    """Each directory is a small TIFF in a box of its own."""

    def box(name: bytes) -> bytes:
        start = head.find(name)
        size = int.from_bytes(head[start - 4 : start], "big")
        return head[start + 4 : start - 4 + size] if start >= 4 else b""

    def directory(name: bytes) -> dict[int, object]:
        return dict(parsed(box(name)))

    exif = Image.Exif()
    exif.update({tag: value for tag, value in directory(b"CMT1").items() if tag in tiff_metadata.TEXT_TAGS})
    exif.update(
        {tag: found for tag, box in ((EXIF_IFD, b"CMT2"), (GPS_IFD, b"CMT4")) if (found := directory(box))}
    )
    if len(notes := box(b"CMT3")) > 8:
        # The maker note is this directory, at the place from which its offsets count.
        exif.endian = byte_order(notes)
        exif[EXIF_IFD] = exif.get(EXIF_IFD, {})
        place = int.from_bytes(notes[4:8], "little" if exif.endian == "<" else "big")
        if 8 <= place < len(notes):
            return tiff_metadata.around_note(exif, notes[place:], place)
    return exif.tobytes() if exif else None
