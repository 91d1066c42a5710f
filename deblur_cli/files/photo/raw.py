"""Read camera RAW files, which LibRaw develops."""

from __future__ import annotations

import io
import re
from typing import BinaryIO

from PIL import Image

from deblur_cli.files import formats
from deblur_cli.files.document import Document, OpenFile, require
from deblur_cli.files.metadata import colour, exif
from deblur_cli.files.metadata.exif import EXIF_IFD, GPS_IFD
from deblur_cli.files.tiff import exif_tags, reader
from deblur_cli.image.source import Source

# The metadata lie within this many bytes.
_HEAD = 2**22
_EXIF_IN_PREVIEW = re.compile(rb"\xff\xe1(..)Exif\0\0(?=II\*\0|MM\0\*)", re.DOTALL)
# The photometric interpretations of a colour filter array and of linear raw data.
_SENSOR_DATA = {32803, 34892}
# The EXIF orientation for each of LibRaw's `flip` codes.
_ORIENTATIONS = (1, 2, 4, 3, 5, 8, 6, 7)


def is_raw(opened: OpenFile) -> bool:
    """Return whether a TIFF is a camera's RAW file. Sony's small ones have no tag that shows it."""
    if has_sensor_data(opened):
        return True
    if formats.by_suffix(opened.path) != "raw":
        return False
    rawpy = require("rawpy", "raw", "reading camera RAW")
    try:
        rawpy.imread(io.BytesIO(opened.read())).close()
    except rawpy.LibRawFileUnsupportedError:
        return False
    return True


def has_sensor_data(opened: OpenFile) -> bool:
    """Return whether a TIFF's tags mark it as a RAW file, most of which have a preview in front."""
    with reader.refusing_damage():
        first = reader.open_tiff(opened).pages.first
        return first.is_dng or any(
            page.keyframe.photometric in _SENSOR_DATA for page in (first, *(first.pages or ()))
        )


def read(opened: OpenFile) -> Document:
    """Develop a RAW file to linear 16 bits, with the camera's white balance."""
    with require("rawpy", "raw", "reading camera RAW").imread(opened.file) as raw:
        sizes = raw.sizes
        opened.check_size((sizes.height, sizes.width, 3), 4)
        pixels = raw.postprocess(
            gamma=(1, 1),
            no_auto_bright=True,
            output_bps=16,
            use_camera_wb=True,
            user_flip=0,
            # LibRaw would else take a picture's own brightest value for white, so that exposures differ.
            adjust_maximum_thr=0,
        )
    is_tiff = formats.by_content(opened.read(0, 16)) == "tiff"
    if is_tiff and reader.open_tiff(opened).is_dng and pixels.shape[:2] == (sizes.height, sizes.width):
        # A DNG names the part that is the picture. The rest is a margin for demosaicing.
        top, left = sizes.crop_top_margin - sizes.top_margin, sizes.crop_left_margin - sizes.left_margin
        crop = pixels[top:, left:][: sizes.crop_height, : sizes.crop_width]
        if crop.size and min(top, left) >= 0 and crop.shape[:2] == (sizes.crop_height, sizes.crop_width):
            pixels = crop
    document = Document(
        "raw",
        [exif.orient(Source(pixels, "YXS"), _ORIENTATIONS[sizes.flip % 8])],
        ["the RAW file was developed to linear light, which looks dark in viewers that ignore its profile"],
        icc=colour.profile_for(colour.BT709, colour.LINEAR, grey=pixels.shape[-1] == 1),
    )
    try:
        document.exif = read_exif(opened.file)
    except Exception:
        document.notes.append("the RAW file's EXIF could not be read, and was not kept")
    return exif.update_metadata(document, 1, may_be_camera=False)


def read_exif(file: BinaryIO) -> bytes | None:
    """Return the EXIF of a RAW file, which each family keeps in another place."""
    file.seek(0)
    head = file.read(_HEAD)
    if head[4:8] == b"ftyp":
        return _cr3_exif(head)
    # RAF and RW2 have it whole only in their JPEG preview.
    if head.startswith((b"FUJIFILM", b"IIU")) and (found := _EXIF_IN_PREVIEW.search(head)):
        return head[found.end() : found.start(1) + int.from_bytes(found[1])]
    if b"*" not in head[:4]:
        # ORF is TIFF under another magic number.
        file = io.BytesIO((b"II*\0" if head.startswith(b"II") else b"MM\0*") + head[4:])
    return exif_tags.read_exif(file)


def _cr3_exif(head: bytes) -> bytes | None:
    """Return the EXIF of a CR3, which has each directory as a small TIFF in a box of its own."""

    def box(name: bytes) -> bytes:
        before, _, after = head.partition(name)
        return after[: int.from_bytes(before[-4:]) - 8]

    tags = Image.Exif()
    tags.update(exif_tags.text_tags(exif.parse(box(b"CMT1"))))
    for tag, name in ((EXIF_IFD, b"CMT2"), (GPS_IFD, b"CMT4")):
        if found := dict(exif.parse(box(name))):
            tags[tag] = found
    if len(notes := box(b"CMT3")) > 8:
        # The maker note is this directory, at the place from which its offsets count.
        tags.endian = exif.byte_order(notes)
        place = exif.directory(notes)[1].start - 2
        if 8 <= place < len(notes):
            return exif_tags.around_maker_note(tags, notes[place:], place)
    return tags.tobytes() if tags else None
