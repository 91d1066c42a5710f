"""PNG, through libpng: Pillow reads 16-bit colour as 8-bit."""

from __future__ import annotations

import logging
import struct
import zlib
from collections.abc import Iterator
from typing import Any, BinaryIO

import imagecodecs
import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.files import exif, raster
from deblur_cli.files.document import Document, Opened

_SIGNATURE, _XMP = b"\x89PNG\r\n\x1a\n", b"XML:com.adobe.xmp\0"
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_KEPT = (*_TEXT, b"gAMA", b"cHRM", b"sRGB", b"cICP", b"oFFs", b"sCAL")
_INCH = 0.0254
_GREY, _RGB = 0, 2


def read(opened: Opened) -> Document:
    width, height, bits, kind = struct.unpack(">IIBB", opened.file.read(26)[16:])
    opened.check_size((height, width, 1 if kind == 0 else 4), 1 + (bits > 8))
    opened.file.seek(0)
    chunks = list(_chunks(opened.file.read()))
    named = dict(chunks)
    if b"acTL" in named and bits <= 8:
        opened.file.seek(0)
        return raster.read(opened)
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)
    bare = _joined(
        [chunk for chunk in chunks if chunk[0] in _PIXELS or chunk[0] in (b"acTL", b"fcTL", b"fdAT")]
    )
    pixels = imagecodecs.apng_decode(bare) if b"acTL" in named else imagecodecs.png_decode(bare)
    frames = b"acTL" in named and named[b"acTL"][:4] != b"\0\0\0\1"
    document = Document("png", [raster.source_of(pixels, frames)], exif=named.get(b"eXIf"))
    if b"iCCP" in named:
        document.icc = _inflated(named[b"iCCP"].partition(b"\0")[2][1:])
    if named.get(b"pHYs", b"")[8:] == b"\1":
        document.dpi = tuple(dots * _INCH for dots in struct.unpack(">II", named[b"pHYs"][:8]))
    document.native = []
    for name, data in chunks:
        if name == b"iTXt" and data.startswith(_XMP):
            text = data[len(_XMP) + 2 :].split(b"\0", 2)[-1]
            document.xmp = _inflated(text) if data[len(_XMP)] else text
        elif name in _KEPT:
            document.native.append((name, data))
            document.native_name = "the PNG text" if name in _TEXT else document.native_name
    return exif.settle(document)


def write(file: BinaryIO, document: Document) -> None:
    pixels = raster.interleaved(document.pages[0])
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    if len(pixels) > 1:
        delay = int(np.mean((document.timing or {}).get("duration") or 100))
        colour = _RGB if pixels.ndim == 4 and pixels.shape[-1] > 2 else _GREY
        encoded = imagecodecs.apng_encode(pixels, photometric=colour, delay=delay)
    else:
        encoded = imagecodecs.png_encode(
            pixels[0], level=3, strategy=zlib.Z_RLE if pixels[0].size > 2**20 else None
        )
    header, *body = _timed(list(_chunks(bytes(encoded))), document.timing)
    extra = list(document.native or ()) if document.format == "png" else []
    if document.icc:
        extra = [chunk for chunk in extra if chunk[0] != b"sRGB"] + [
            (b"iCCP", b"ICC profile\0\0" + zlib.compress(document.icc))
        ]
    if document.dpi:
        extra.append(
            (b"pHYs", struct.pack(">IIB", *(min(round(dots / _INCH), 2**31 - 1) for dots in document.dpi), 1))
        )
    if document.exif:
        extra.append((b"eXIf", document.exif))
    if document.xmp:
        extra.append((b"iTXt", _XMP + b"\0\0\0\0" + document.xmp))
    file.write(_joined([header, *extra, *body]))


def _timed(chunks: list[tuple[bytes, bytes]], timing: dict[str, Any] | None) -> Iterator[tuple[bytes, bytes]]:
    """The encoder takes one delay for all frames, so each frame's own is patched in."""
    durations = iter(timing["duration"] if timing else ())
    for name, data in chunks:
        if timing and name == b"acTL":
            data = data[:4] + struct.pack(">I", timing["loop"])
        elif timing and name == b"fcTL":
            data = data[:20] + struct.pack(">HH", min(round(next(durations, 100)), 65535), 1000) + data[24:]
        yield name, data


def _chunks(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    place, name = 8, b""
    while name != b"IEND":
        size, name = int.from_bytes(data[place : place + 4], "big"), data[place + 4 : place + 8]
        body, check = data[place + 8 : place + 8 + size], data[place + 8 + size : place + 12 + size]
        if len(check) < 4:
            raise InputError("it is cut short; copy it again")
        if zlib.crc32(body, zlib.crc32(name)) == int.from_bytes(check, "big"):
            yield name, body
        elif name in _PIXELS:
            raise InputError("it is damaged (a checksum is wrong); copy it again")
        place += 12 + size


def _joined(chunks: list[tuple[bytes, bytes]]) -> bytes:
    parts = (
        struct.pack(">I", len(data)) + name + data + struct.pack(">I", zlib.crc32(data, zlib.crc32(name)))
        for name, data in chunks
    )
    return _SIGNATURE + b"".join(parts)


def _inflated(data: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(data, 2**26)
    except zlib.error:
        return None
