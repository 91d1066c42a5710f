"""EXIF inside a TIFF file, which tifffile neither gathers nor writes."""

from __future__ import annotations

import struct
import warnings
from typing import Any, BinaryIO

from PIL import Image, TiffImagePlugin

from deblur_cli.files.exif import EXIF_IFD, GPS_IFD, parsed

# Document name, make, model, date, artist, host and copyright.
TEXT_TAGS = (269, 271, 272, 306, 315, 316, 33432)
_INTEROPERABILITY = 40965


def read_exif(file: BinaryIO) -> bytes | None:
    whole, kept = Image.Exif(), Image.Exif()
    file.seek(0)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        whole.load_from_fp(file)
        kept.update({tag: whole[tag] for tag in TEXT_TAGS if tag in whole})
        kept.update(_directories(whole))
        return kept.tobytes() if kept else None


def exif_tags(block: bytes | None) -> list[tuple[Any, ...]]:
    """Tags for tifffile. It refuses pointers to directories, so those go in under the code before."""
    exif = parsed(block)
    texts = [
        (tag, "s", 0, str(exif[tag]).encode("latin-1", "replace"), True) for tag in TEXT_TAGS if tag in exif
    ]
    return texts + [(tag - 1, "I", 1, 0, True) for tag in _directories(exif)]


def append_directories(file: BinaryIO, block: bytes | None) -> None:
    """Add the EXIF and GPS directories to a little-endian classic TIFF written with `exif_tags`."""
    file.seek(4)
    file.seek(start := struct.unpack("<I", file.read(4))[0])
    table = file.read(12 * struct.unpack("<H", file.read(2))[0])
    codes = [struct.unpack_from("<H", table, place)[0] for place in range(0, len(table), 12)]
    for tag, entries in _directories(parsed(block)).items():
        directory = TiffImagePlugin.ImageFileDirectory_v2(prefix=b"II", group=tag)
        directory.update(entries)
        file.write(b"\0" * (file.seek(0, 2) % 2))
        offset = file.tell()
        file.write(directory.tobytes(offset))
        file.seek(start + 2 + 12 * codes.index(tag - 1))
        file.write(struct.pack("<HHII", tag, 4, 1, offset))


def _directories(exif: Image.Exif) -> dict[int, dict[int, Any]]:
    found = {
        tag: {k: v for k, v in exif.get_ifd(tag).items() if k != _INTEROPERABILITY}
        for tag in (EXIF_IFD, GPS_IFD)
    }
    return {tag: entries for tag, entries in found.items() if entries}
