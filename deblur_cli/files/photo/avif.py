"""AVIF. Pillow reads its metadata, but its pixels only in 8 bits, and neither library its code points."""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import BinaryIO

import numpy as np
from PIL import Image, ImageSequence

from deblur_cli.files.document import Document, Opened
from deblur_cli.files.metadata import colour, exif, xmp
from deblur_cli.files.photo import raster

_HEAD = 2**20
_QUALITY = 90


def read(opened: Opened) -> Document:
    """Read an AVIF picture or animation, upright and at its full depth."""
    import imagecodecs

    data = opened.file.read()
    Image.MAX_IMAGE_PIXELS = None
    image, boxes = Image.open(io.BytesIO(data), formats=("AVIF",)), _properties(data[:_HEAD])
    info, count, bits = dict(image.info), getattr(image, "n_frames", 1), _bits(boxes)
    opened.check_size((count, image.height, image.width, 4), 1 + (bits > 8))
    pixels = imagecodecs.avif_decode(data, numthreads=1)
    if pixels.dtype != np.uint8:
        pixels = raster.to_16_bits(pixels, bits)
    document = Document(
        "deep avif" if bits > 8 else "avif",
        [raster.source_of(pixels, count > 1, lossy=True)],
        info.get("icc_profile"),
        info.get("exif"),
        info.get("xmp"),
    )
    for name, body in boxes:
        if name == b"colr" and body[:4] == b"nclx" and len(body) >= 8 and not document.icc:
            document.cicp = colour.code_points(body[5], body[7])
    if count > 1:
        durations = [frame.load() and frame.info["duration"] for frame in ImageSequence.Iterator(image)]
        document.timing = {"duration": durations, "loop": 0}
    if b"tmap" in dict(_boxes(data[:_HEAD])).get(b"ftyp", b""):
        document.attachments.append(xmp.GAIN_MAP)
    # Only the container turns an AVIF, never its XMP. Pillow has put the container's turn into the EXIF.
    return exif.settle(document, exif.parsed(document.exif).get(exif.ORIENTATION, 1))


def write(file: BinaryIO, document: Document) -> None:
    """Write 8-bit AVIF without chroma subsampling."""
    first, *rest = map(Image.fromarray, raster.interleaved(document.pages[0]))
    frames = {"save_all": True, "append_images": rest} if rest else {}
    if rest and document.timing:
        frames["duration"] = [round(each) for each in document.timing["duration"]]
    if document.exif and not exif.parsed(document.exif):
        document.exif = None
    # Pillow would move an orientation into the container, and write the rest anew, breaking maker notes.
    document.exif = document.exif and exif.without_orientation(document.exif)
    options = raster.metadata(document) | frames
    first.save(file, "AVIF", quality=document.quality or _QUALITY, subsampling="4:4:4", **options)


def is_deep(file: BinaryIO) -> bool:
    """Return whether the file's primary picture has more than 8 bits a sample."""
    file.seek(0)
    return _bits(_properties(file.read(_HEAD))) > 8


def _bits(boxes: list[tuple[bytes, bytes]]) -> int:
    found = dict(boxes)
    if len(found.get(b"pixi", b"")) > 5:
        return found[b"pixi"][5]
    flags = found.get(b"av1C", b"").ljust(3, b"\0")[2]
    return 8 + 2 * bool(flags & 0x40) + 2 * bool(flags & 0x20)


def _properties(data: bytes) -> list[tuple[bytes, bytes]]:
    """Return the boxes that describe the primary picture. A gain map or a thumbnail has others."""
    meta = dict(_boxes(dict(_boxes(data)).get(b"meta", b"")[4:]))
    primary, inner = int.from_bytes(meta.get(b"pitm", b"")[4:], "big"), dict(_boxes(meta.get(b"iprp", b"")))
    every, links = list(_boxes(inner.get(b"ipco", b""))), io.BytesIO(inner.get(b"ipma", b""))

    def take(size: int) -> int:
        return int.from_bytes(links.read(size), "big")

    version, width = take(1), 1 + take(3) % 2
    for _ in range(min(take(4), len(links.getvalue()))):
        item, count = take(4 if version else 2), take(1)
        # The top bit of each index says whether the property is essential.
        indices = [take(width) % 2 ** (8 * width - 1) for _ in range(count)]
        if item == primary:
            return [every[index - 1] for index in indices if 0 < index <= len(every)]
    # An animation need not have a primary picture.
    return [(b"av1C", data.partition(b"av1C")[2][:4])]


def _boxes(data: bytes) -> Iterator[tuple[bytes, bytes]]:
    place = 0
    while place + 8 <= len(data):
        size, head = int.from_bytes(data[place : place + 4], "big"), 8
        if size == 1:
            size, head = int.from_bytes(data[place + 8 : place + 16], "big"), 16
        end = place + size if size >= head else len(data)
        yield data[place + 4 : place + 8], data[place + head : end]
        place = end
