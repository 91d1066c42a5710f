"""HEIC and camera RAW. Both are read only."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from deblur_cli.base.types import Array
from deblur_cli.files import colour, exif, formats, raster, raw_exif, tiff_read, xmp
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.image.source import Source


def read_heic(opened: Opened) -> Document:
    """Read every picture of a HEIC file, at its full depth."""
    heif = require("pillow_heif", "heic", "reading HEIC").open_heif(opened.file, convert_hdr_to_8bit=False)
    for image in heif:
        opened.check_size((len(heif), *image.size[::-1], 4), 2)
    pages = [raster.source_of(_heic_pixels(image), lossy=True) for image in heif]
    pages = [
        replace(page, alpha="premultiplied") if image.premultiplied_alpha else page
        for page, image in zip(pages, heif, strict=True)
    ]
    info = heif.info
    document = Document("heic", pages, info.get("icc_profile"), info.get("exif"), info.get("xmp"))
    if nclx := info.get("nclx_profile"):
        document.cicp = colour.code_points(nclx["color_primaries"], nclx["transfer_characteristics"])
    opened.file.seek(0)
    if b"tmap" in opened.file.read(64) or any("gainmap" in (kind or "") for kind in info.get("aux", ())):
        document.attachments.append(xmp.GAIN_MAP)
    if info.get("depth_images"):
        document.attachments.append(xmp.DEPTH_MAP)
    # libheif has turned the pixels already, though the EXIF still asks for it.
    return exif.settle(document, orientation=1)


def _heic_pixels(image: Any) -> Array:
    pixels = np.array(image)
    if pixels.dtype == np.uint8:
        return pixels
    # pillow-heif only shifts the bits up, which leaves white short of 65,535.
    bits = image.info["bit_depth"]
    return raster.to_16_bits(pixels >> (16 - bits), bits)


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


def read_raw(opened: Opened) -> Document:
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
        document.exif = raw_exif.read(opened.file)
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
