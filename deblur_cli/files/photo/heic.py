"""HEIC, through libheif. It is read only."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.files.metadata import colour, exif, xmp
from deblur_cli.files.photo import raster


def read(opened: Opened) -> Document:
    """Read every picture of a HEIC file, at its full depth."""
    heif = require("pillow_heif", "heic", "reading HEIC").open_heif(opened.file, convert_hdr_to_8bit=False)
    for image in heif:
        opened.check_size((len(heif), *image.size[::-1], 4), 2)
    pages = [raster.source_of(_pixels(image), lossy=True) for image in heif]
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


def _pixels(image: Any) -> Array:
    pixels = np.array(image)
    if pixels.dtype == np.uint8:
        return pixels
    # pillow-heif only shifts the bits up, which leaves white short of 65,535.
    bits = image.info["bit_depth"]
    return raster.to_16_bits(pixels >> (16 - bits), bits)
