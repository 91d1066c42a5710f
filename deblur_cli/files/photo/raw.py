"""Camera RAW files, developed by LibRaw. They are read only."""

from __future__ import annotations

import io
import re
from typing import Any, BinaryIO

import numpy as np
import tifffile
from PIL import Image

from deblur_cli.base.types import Array
from deblur_cli.files import formats
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.files.metadata import colour, exif
from deblur_cli.files.metadata.exif import EXIF_IFD, GPS_IFD, byte_order, parsed
from deblur_cli.files.tiff import exif_tags
from deblur_cli.files.tiff import reader as tiff_read
from deblur_cli.image.source import Source

_HEAD = 2**22
_IN_PREVIEW = re.compile(rb"\xff\xe1(..)Exif\0\0(?=II\*\0|MM\0\*)", re.DOTALL)


def is_raw(opened: Opened) -> bool:
    """Return whether a TIFF is a camera's RAW file. Sony's small ones have no tag that shows it."""
    if tiff_read.has_sensor_data(opened):
        return True
    if not opened.path or formats.by_suffix(opened.path) != "raw":
        return False
    rawpy = require("rawpy", "raw", "reading camera RAW")
    opened.file.seek(0)
    try:
        rawpy.imread(opened.file).close()
    except rawpy.LibRawFileUnsupportedError:
        return False
    return True


def read(opened: Opened) -> Document:
    """Develop a RAW file to linear 16 bits, with the camera's white balance."""
    rawpy = require("rawpy", "raw", "reading camera RAW")
    with rawpy.imread(opened.file) as raw:
        opened.check_size((raw.sizes.height, raw.sizes.width, 3), 4)
        # LibRaw would else take a picture's own brightest value for white, so that exposures differ.
        pixels = raw.postprocess(
            gamma=(1, 1), no_auto_bright=True, output_bps=16, use_camera_wb=True, adjust_maximum_thr=0
        )
        if _is_dng(opened.file):
            pixels = _default_crop(pixels, raw.sizes)
    document = Document(
        "raw",
        [Source(pixels, "YXS")],
        colour.profile_for(colour.BT709, colour.LINEAR, grey=pixels.shape[-1] == 1),
        notes=[
            "the RAW file was developed to linear light, which looks dark in viewers that ignore its profile"
        ],
    )
    try:
        document.exif = read_exif(opened.file)
    except Exception:
        document.notes.append("the RAW file's EXIF could not be read, and was not kept")
    return exif.settle(document, orientation=1, curved=False)


def _is_dng(file: BinaryIO) -> bool:
    file.seek(0)
    if file.read(4) not in (b"II*\0", b"MM\0*"):
        return False
    file.seek(0)
    with tifffile.TiffFile(file, name="image.tif") as tiff:
        return bool(tiff.pages.first.is_dng)


def _default_crop(pixels: Array, sizes: Any) -> Array:
    """Return the part that a DNG names as the picture. The rest is a margin for demosaicing."""
    top = sizes.crop_top_margin - sizes.top_margin
    left = sizes.crop_left_margin - sizes.left_margin
    spans = [(top, sizes.height - top - sizes.crop_height), (left, sizes.width - left - sizes.crop_width)]
    # LibRaw has turned the pixels: bit 2 reversed the rows, bit 1 the columns, and bit 4 then swapped them.
    spans = [span[::-1] if sizes.flip & bit else span for span, bit in zip(spans, (2, 1), strict=True)]
    shape = (sizes.height, sizes.width)
    if sizes.flip & 4:
        spans, shape = spans[::-1], shape[::-1]
    if min(sizes.crop_height, sizes.crop_width) <= 0 or np.min(spans) < 0 or pixels.shape[:2] != shape:
        return pixels
    rows, cols = (slice(start, size - end) for (start, end), size in zip(spans, shape, strict=True))
    return pixels[rows, cols]


def read_exif(file: BinaryIO) -> bytes | None:
    """Return the EXIF of a RAW file, which each family keeps in another place."""
    file.seek(0)
    head = file.read(_HEAD)
    if head[4:8] == b"ftyp":
        return _from_cr3(head)
    # RAF and RW2 have it whole only in their JPEG preview.
    if head.startswith((b"FUJIFILM", b"IIU")) and (found := _IN_PREVIEW.search(head)):
        return head[found.end() : found.start(1) + int.from_bytes(found[1], "big")]
    if head[2:4] in (b"*\0", b"\0*"):
        return exif_tags.read_exif(file)
    # ORF is TIFF under another magic number.
    return exif_tags.read_exif(io.BytesIO((b"II*\0" if head[:2] == b"II" else b"MM\0*") + head[4:]))


def _from_cr3(head: bytes) -> bytes | None:
    """Return the EXIF of a CR3, which has each directory as a small TIFF in a box of its own."""

    def box(name: bytes) -> bytes:
        start = head.find(name)
        size = int.from_bytes(head[start - 4 : start], "big")
        return head[start + 4 : start - 4 + size] if start >= 4 else b""

    def directory(name: bytes) -> dict[int, object]:
        return dict(parsed(box(name)))

    tags = Image.Exif()
    tags.update({tag: value for tag, value in directory(b"CMT1").items() if tag in exif_tags.TEXT_TAGS})
    tags.update(
        {tag: found for tag, box in ((EXIF_IFD, b"CMT2"), (GPS_IFD, b"CMT4")) if (found := directory(box))}
    )
    if len(notes := box(b"CMT3")) > 8:
        # The maker note is this directory, at the place from which its offsets count.
        tags.endian = byte_order(notes)
        tags[EXIF_IFD] = tags.get(EXIF_IFD, {})
        place = int.from_bytes(notes[4:8], "little" if tags.endian == "<" else "big")
        if 8 <= place < len(notes):
            return exif_tags.around_note(tags, notes[place:], place)
    return tags.tobytes() if tags else None
