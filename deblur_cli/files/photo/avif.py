"""Read and write AVIF.

Pillow reads its metadata, but its pixels only in 8 bits, so imagecodecs decodes those. Neither tells the
depth or the code points, which are read from the container's boxes (ISO/IEC 23008-12).
"""

from __future__ import annotations

import io
from collections.abc import Iterator
from typing import BinaryIO

from deblur_cli.files.document import Document, OpenFile
from deblur_cli.files.metadata import colour, exif, xmp
from deblur_cli.files.photo import pillow

Box = tuple[bytes, bytes]
"""A box's type, and its content."""
# The boxes that describe the pictures come first, and lie within this many bytes.
_HEAD = 2**20
_QUALITY = 90


def read(opened: OpenFile) -> Document:
    """Read an AVIF picture or animation, upright and at its full depth."""
    import imagecodecs

    image, data = pillow.open_lazily(opened.file, "AVIF"), opened.read()
    boxes = _properties(data[:_HEAD])
    count, bits = getattr(image, "n_frames", 1), _bit_depth(boxes)
    opened.check_size((count, image.height, image.width, 4), 1 + (bits > 8))
    document = pillow.with_metadata("deep avif" if bits > 8 else "avif", image.info)
    pixels = imagecodecs.avif_decode(data, numthreads=1)
    if pixels.itemsize > 1:
        pixels = pillow.to_16_bits(pixels, bits)
    document.pages = [pillow.source_of(pixels if count > 1 else pixels[None], lossy=True)]
    for name, body in boxes:
        if name == b"colr" and body.startswith(b"nclx") and not document.icc:
            document.cicp = colour.code_points(body[5], body[7])
    if count > 1:
        _, document.durations = pillow.decode_frames(image, count)
    if b"tmap" in next(_boxes(data))[1]:
        document.attachments = [xmp.GAIN_MAP]
    # Only the container turns an AVIF, never its XMP. Pillow has put the container's turn into the EXIF.
    return exif.make_upright(document, exif.parse(document.exif).get(exif.ORIENTATION, 1))


def write(file: BinaryIO, document: Document) -> None:
    """Write 8-bit AVIF without chroma subsampling."""
    # Pillow would move an orientation into the container, and write the rest anew, breaking maker notes.
    block = document.exif
    document.exif = exif.without_orientation(block) if block and exif.parse(block) else None
    file.write(pillow.encode(document, "AVIF", quality=document.quality or _QUALITY, subsampling="4:4:4"))


def is_deep(file: BinaryIO) -> bool:
    """Return whether the file's primary picture has more than 8 bits a sample."""
    file.seek(0)
    return _bit_depth(_properties(file.read(_HEAD))) > 8


def _bit_depth(boxes: list[Box]) -> int:
    """Return the depth from the pixel information, or else from the codec's flags for 10 and 12 bits."""
    found = dict(boxes)
    flags = int.from_bytes(found.get(b"av1C", b"")[2:3])
    return int.from_bytes(found.get(b"pixi", b"")[5:6]) or 8 + 2 * (flags & 0x60).bit_count()


def _properties(data: bytes) -> list[Box]:
    """Return the boxes that describe the primary picture. A gain map or a thumbnail has others."""
    meta = _child(data, b"meta")[4:]
    primary, properties = int.from_bytes(_child(meta, b"pitm")[4:]), _child(meta, b"iprp")
    every, links = (
        dict(enumerate(_boxes(_child(properties, b"ipco")), 1)),
        io.BytesIO(_child(properties, b"ipma")),
    )

    def take(size: int) -> int:
        return int.from_bytes(links.read(size))

    version, width = take(1), 1 + take(3) % 2
    for _ in range(min(take(4), len(properties))):
        item = take(4 if version else 2)
        # The top bit of each index says whether the property is essential.
        indices = [take(width) % 2 ** (8 * width - 1) for _ in range(take(1))]
        if item == primary:
            return [every[index] for index in indices if index in every]
    # An animation need not have a primary picture.
    return [(b"av1C", data.partition(b"av1C")[2])]


def _child(data: bytes, name: bytes) -> bytes:
    return dict(_boxes(data)).get(name, b"")


def _boxes(data: bytes) -> Iterator[Box]:
    place = 0
    while head := data[place : place + 16]:
        size, skip = int.from_bytes(head[:4]), 8
        if size == 1:
            size, skip = int.from_bytes(head[8:]), 16
        end = place + size if size >= skip else len(data)
        yield head[4:8], data[place + skip : end]
        place = end
