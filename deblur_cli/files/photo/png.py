"""Read and write PNG. libpng codes the pixels, since Pillow reads 16-bit colour as 8-bit.

It is given only the chunks of the pixels. The metadata chunks are read and added here.
"""

from __future__ import annotations

import io
import logging
import struct
import zlib
from collections.abc import Iterable, Iterator
from fractions import Fraction
from typing import BinaryIO

import imagecodecs
import numpy as np
from PIL import PngImagePlugin

from deblur_cli.base.errors import InputError
from deblur_cli.files.document import CUT_SHORT, Document, OpenFile
from deblur_cli.files.metadata import colour, exif
from deblur_cli.files.photo import pillow

Chunk = tuple[bytes, bytes]
"""A chunk's type, and its data."""
_SIGNATURE, _XMP = b"\x89PNG\r\n\x1a\n", b"XML:com.adobe.xmp\0"
_PIXELS = (b"IHDR", b"PLTE", b"tRNS", b"IDAT", b"IEND")
_ANIMATION = (b"acTL", b"fcTL", b"fdAT")
_TEXT = (b"tEXt", b"zTXt", b"iTXt")
_KEPT = (*_TEXT, b"gAMA", b"cHRM", b"sRGB", b"cICP", b"mDCV", b"cLLI", b"oFFs", b"sCAL")
_LINEAR_GAMMA = (100_000).to_bytes(4)
_METRES_PER_INCH = 0.0254
_GREY, _RGB = 0, 2
# No profile or XMP packet is larger. The limit stops a chunk that unpacks without end.
_MOST_INFLATED = 2**26
# Over this many samples, zlib's run-length strategy is used for its speed.
_LARGE = 2**20


def read(opened: OpenFile) -> Document:
    """Read a PNG picture or animation, upright, with its text and colour chunks."""
    width, height, bits, kind = struct.unpack(">IIBB", opened.read(16, 10))
    itemsize = 1 + (bits > 8)
    opened.check_size((height, width, 1 if kind == _GREY else 4), itemsize)
    chunks = list(_chunks(opened.read()))
    named = dict(chunks)
    document = Document("png", [], exif=named.get(b"eXIf"), native=[])
    logging.getLogger("imagecodecs").setLevel(logging.ERROR)
    delays = [struct.unpack_from(">HH", data, 20) for name, data in chunks if name == b"fcTL"]
    if delays and b"acTL" in named:
        opened.check_size((len(delays) + 1, height, width, 4), itemsize)
        has_poster = next(name for name in named if name in (b"IDAT", b"fcTL")) == b"IDAT"
        count = len(delays) + has_poster
        bare = _join(chunk for chunk in chunks if chunk[0] in _PIXELS + _ANIMATION)
        if bits > 8:
            frames = imagecodecs.apng_decode(bare)
            frames = frames if count > 1 else frames[None]
        else:
            frames, _ = pillow.decode_frames(pillow.open_lazily(io.BytesIO(bare), "PNG"), count)
        frames = frames[-len(delays) :]
        if delays[1:]:
            document.durations = [1000 * ticks / (per_second or 100) for ticks, per_second in delays]
            document.loops = int.from_bytes(named[b"acTL"][4:8])
        if has_poster:
            document.notes.append(
                "the still that stands in for the animation was not kept; the first frame now does"
            )
    else:
        frames = imagecodecs.png_decode(_join(chunk for chunk in chunks if chunk[0] in _PIXELS))[None]
    document.pages = [pillow.source_of(frames)]
    _read_metadata(document, chunks)
    return exif.make_upright(document)


def _read_metadata(document: Document, chunks: list[Chunk]) -> None:
    for name, data in chunks:
        if name == b"iCCP":
            document.icc = _inflate(data.partition(b"\0")[2][1:])
        elif name == b"pHYs" and data[8:] == b"\1":
            document.dpi = tuple(dots * _METRES_PER_INCH for dots in struct.unpack(">IIx", data))
        elif name == b"iTXt" and data.startswith(_XMP):
            fields = data.removeprefix(_XMP)
            text = fields[2:].split(b"\0", 2)[-1]
            document.xmp = _inflate(text) if fields.startswith(b"\1") else text
        elif name in _KEPT:
            document.native.append((name, data))
            if name in _TEXT:
                document.native_name = "the PNG text"
    named = dict(chunks)
    if len(points := named.get(b"cICP", b"")) == 4:
        document.cicp = colour.code_points(*points[:2])
    elif named.get(b"gAMA") == _LINEAR_GAMMA and not {b"iCCP", b"sRGB"} & set(named):
        document.cicp = colour.BT709, colour.LINEAR


def write(file: BinaryIO, document: Document) -> None:
    """Write 8- or 16-bit PNG, animated if there are several frames."""
    frames = pillow.frames_of(document.pages[0])
    frames = np.ascontiguousarray(frames, frames.dtype.name)
    if len(frames) > 1:
        kind = _RGB if document.pages[0].length("S") > 2 else _GREY
        encoded = imagecodecs.apng_encode(frames, photometric=kind, delay=100)
    else:
        encoded = imagecodecs.png_encode(
            frames[0], level=3, strategy=zlib.Z_RLE if frames.size > _LARGE else None
        )
    header, *body = _with_timing(_chunks(bytes(encoded)), document)
    points = document.native is None and colour.stated_code_points(document)
    dots = [min(round(dots / _METRES_PER_INCH), 2**31 - 1) for dots in document.dpi or ()]
    added = {
        b"cICP": points and bytes([*points, 0, 1]),
        b"iCCP": document.icc and b"ICC profile\0\0" + zlib.compress(document.icc),
        b"pHYs": dots and struct.pack(">IIB", *dots, 1),
        b"eXIf": document.exif,
        b"iTXt": document.xmp and _XMP + b"\0\0\0\0" + document.xmp,
    }
    # A file may not have both a profile and the sRGB chunk.
    kept = [chunk for chunk in document.native or () if not (document.icc and chunk[0] == b"sRGB")]
    file.write(_join([header, *kept, *((name, data) for name, data in added.items() if data), *body]))


def _with_timing(chunks: Iterable[Chunk], document: Document) -> Iterator[Chunk]:
    """Yield the chunks with the loop count and each frame's own delay, which the encoder does not take."""
    durations = iter(document.durations)
    for name, data in chunks:
        if name == b"acTL":
            data = data[:4] + document.loops.to_bytes(4)
        elif name == b"fcTL":
            seconds = min(next(durations, 100) / 1000, 65535)
            delay = Fraction(seconds).limit_denominator(int(65535 / max(seconds, 1)))
            data = data[:20] + struct.pack(">HH", *delay.as_integer_ratio()) + data[24:]
        yield name, data


def _chunks(content: bytes) -> Iterator[Chunk]:
    """Yield a file's chunks. A damaged one is passed over, unless it holds pixels."""
    stream, name = io.BytesIO(content[len(_SIGNATURE) :]), b""
    while name != b"IEND":
        size, name = int.from_bytes(stream.read(4)), stream.read(4)
        data, check = stream.read(size), stream.read(4)
        if zlib.crc32(data, zlib.crc32(name)).to_bytes(4) == check:
            yield name, data
        elif name in _PIXELS or not check:
            raise InputError(CUT_SHORT)


def _join(chunks: Iterable[Chunk]) -> bytes:
    stream = io.BytesIO()
    stream.write(_SIGNATURE)
    for chunk in chunks:
        PngImagePlugin.putchunk(stream, *chunk)
    return stream.getvalue()


def _inflate(data: bytes) -> bytes | None:
    try:
        return zlib.decompressobj().decompress(data, _MOST_INFLATED)
    except zlib.error:
        return None
