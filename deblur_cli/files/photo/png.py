"""PNG, through libpng: Pillow reads 16-bit colour as 8-bit."""

from __future__ import annotations

import io
import logging
import struct
import zlib
from collections.abc import Iterator
from fractions import Fraction
from typing import Any, BinaryIO

import imagecodecs
import numpy as np
from PIL import Image

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, Opened
from deblur_cli.files.metadata import colour, exif
from deblur_cli.files.photo import raster

_SIGNATURE, _XMP = b"\x89PNG\r\n\x1a\n", b"XML:com.adobe.xmp\0"
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_KEPT = (*_TEXT, b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"oFFs", b"sCAL")
_INCH = 0.0254
_GREY, _RGB = 0, 2


def read(opened: Opened) -> Document:
    """Read a PNG picture or animation, upright, with its text and colour chunks."""
    width, height, bits, kind = struct.unpack(">IIBB", opened.file.read(26)[16:])
    opened.check_size((height, width, 1 if kind == 0 else 4), 1 + (bits > 8))
    opened.file.seek(0)
    chunks = list(_chunks(opened.file.read()))
    named = dict(chunks)
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)
    if b"acTL" in named and b"fcTL" in named:
        document = _animation(opened, chunks, (height, width), bits)
    else:
        pixels = imagecodecs.png_decode(_joined([chunk for chunk in chunks if chunk[0] in _PIXELS]))
        document = Document("png", [raster.source_of(pixels)])
    document.exif = named.get(b"eXIf")
    if len(named.get(b"cICP", b"")) == 4:
        document.cicp = colour.code_points(*named[b"cICP"][:2])
    elif named.get(b"gAMA") == struct.pack(">I", 100_000) and not {b"iCCP", b"sRGB"} & set(named):
        document.cicp = colour.BT709, colour.LINEAR
    if b"iCCP" in named:
        document.icc = _inflated(named[b"iCCP"].partition(b"\0")[2][1:])
    if named.get(b"pHYs", b"")[8:] == b"\1":
        document.dpi = tuple(dots * _INCH for dots in struct.unpack(">II", named[b"pHYs"][:8]))
    document.native = []
    for name, data in chunks:
        if name == b"iTXt" and data.startswith(_XMP):
            text = data[len(_XMP) + 2 :].split(b"\0", 2)[-1]
            document.xmp = _inflated(text) if data[len(_XMP) :].startswith(b"\1") else text
        elif name in _KEPT:
            document.native.append((name, data))
            document.native_name = "the PNG text" if name in _TEXT else document.native_name
    return exif.settle(document)


def _animation(
    opened: Opened, chunks: list[tuple[bytes, bytes]], size: tuple[int, int], bits: int
) -> Document:
    names = [name for name, _ in chunks]
    delays = [struct.unpack_from(">HH", data, 20) for name, data in chunks if name == b"fcTL"]
    opened.check_size((len(delays) + 1, *size, 4), 1 + (bits > 8))
    has_poster = names.index(b"IDAT") < names.index(b"fcTL")
    bare = _joined([chunk for chunk in chunks if chunk[0] in (*_PIXELS, *_ANIMATION)])
    frames: Array
    if bits > 8:
        frames = imagecodecs.apng_decode(bare)
        frames = frames if len(delays) + has_poster > 1 else frames[None]
    else:
        image = Image.open(io.BytesIO(bare), formats=("PNG",))
        frames = np.stack(raster.frames_of(image, len(delays) + has_poster)[0])
    frames, moves = frames[-len(delays) :], len(delays) > 1
    document = Document("png", [raster.source_of(frames if moves else frames[0], moves)])
    if moves:
        durations = [1000 * count / (per_second or 100) for count, per_second in delays]
        document.timing = {"duration": durations, "loop": int.from_bytes(dict(chunks)[b"acTL"][4:8], "big")}
    if has_poster:
        document.notes.append(
            "the still that stands in for the animation was not kept; the first frame now does"
        )
    return document


def write(file: BinaryIO, document: Document) -> None:
    """Write 8- or 16-bit PNG, animated if there are several frames."""
    pixels = raster.interleaved(document.pages[0])
    pixels = np.ascontiguousarray(pixels, pixels.dtype.newbyteorder("="))
    if len(pixels) > 1:
        kind = _RGB if pixels.ndim == 4 and pixels.shape[-1] > 2 else _GREY
        encoded = imagecodecs.apng_encode(pixels, photometric=kind, delay=100)
    else:
        encoded = imagecodecs.png_encode(
            pixels[0], level=3, strategy=zlib.Z_RLE if pixels[0].size > 2**20 else None
        )
    header, *body = _timed(list(_chunks(bytes(encoded))), document.timing)
    extra = list(document.native or ()) if document.format == "png" else []
    if document.format != "png" and (points := document.cicp or colour.code_points_in(document.icc)):
        extra.append((b"cICP", bytes([*points, 0, 1])))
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
    """Yield the chunks with each frame's own delay, since the encoder takes one delay for all."""
    durations = iter(timing["duration"] if timing else ())
    for name, data in chunks:
        if timing and name == b"acTL":
            data = data[:4] + struct.pack(">I", timing["loop"])
        elif timing and name == b"fcTL":
            seconds = min(next(durations, 100) / 1000, 65535)
            delay = Fraction(seconds).limit_denominator(int(65535 / max(seconds, 1)))
            data = data[:20] + struct.pack(">HH", delay.numerator, delay.denominator) + data[24:]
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
