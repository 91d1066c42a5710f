"""HEIC and camera RAW. Both are read only."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.files import colour, exif, raster, raw_exif, xmp
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.image.source import Source


def read_heic(opened: Opened) -> Document:
    heif = require("pillow_heif", "heic", "reading HEIC").open_heif(opened.file, convert_hdr_to_8bit=False)
    for image in heif:
        opened.check_size((len(heif), *image.size[::-1], 4), 2)
    pages = [raster.source_of(np.array(image), lossy=True) for image in heif]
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
        document.notes.append(xmp.not_kept(xmp.GAIN_MAP))
    if info.get("depth_images"):
        document.notes.append(xmp.not_kept(xmp.DEPTH_MAP))
    # libheif has turned the pixels already, though the EXIF still asks for it.
    return exif.settle(document, orientation=1)


def read_raw(opened: Opened) -> Document:
    rawpy = require("rawpy", "raw", "reading camera RAW")
    with rawpy.imread(opened.file) as raw:
        opened.check_size((raw.sizes.height, raw.sizes.width, 3), 4)
        # LibRaw would else take a picture's own brightest value for white, so that exposures differ.
        pixels = raw.postprocess(
            gamma=(1, 1), no_auto_bright=True, output_bps=16, use_camera_wb=True, adjust_maximum_thr=0
        )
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
