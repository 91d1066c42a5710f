"""HEIC and camera RAW. Both are read only."""

from __future__ import annotations

import contextlib

import numpy as np

from deblur_cli.files import exif, raster, tiff_metadata
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.image.source import Source


def read_heic(opened: Opened) -> Document:
    heif = require("pillow_heif", "heic", "reading HEIC").open_heif(opened.file, convert_hdr_to_8bit=False)
    for image in heif:
        opened.check_size((len(heif), *image.size[::-1], 4), 2)
    pages = [raster.source_of(np.array(image), lossy=True) for image in heif]
    info = heif.info
    # libheif has turned the pixels already, though the EXIF still asks for it.
    return exif.settle(
        Document("heic", pages, info.get("icc_profile"), info.get("exif"), info.get("xmp")), orientation=1
    )


def read_raw(opened: Opened) -> Document:
    rawpy = require("rawpy", "raw", "reading camera RAW")
    with rawpy.imread(opened.file) as raw:
        opened.check_size((raw.sizes.height, raw.sizes.width, 3), 4)
        pixels = raw.postprocess(gamma=(1, 1), no_auto_bright=True, output_bps=16, use_camera_wb=True)
    document = Document(
        "raw",
        [Source(pixels, "YXS")],
        notes=["the RAW file was developed to linear light, which looks dark until a tone curve is applied"],
    )
    with contextlib.suppress(Exception):
        document.exif = tiff_metadata.read_exif(opened.file)
    return exif.settle(document, orientation=1, curved=False)
