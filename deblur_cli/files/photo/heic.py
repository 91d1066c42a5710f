"""Read HEIC, through libheif."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.files.document import Document, OpenFile, require
from deblur_cli.files.metadata import colour, exif, xmp
from deblur_cli.files.photo import pillow


def read(opened: OpenFile) -> Document:
    """Read every picture of a HEIC file, at its full depth."""
    heif = require("pillow_heif", "heic", "reading HEIC").open_heif(opened.file, convert_hdr_to_8bit=False)
    info = heif.info
    document = pillow.with_metadata("heic", info)
    for image in heif:
        opened.check_size((len(heif), *image.size[::-1], 4), 2)
        pixels, bits = np.array(image), image.info["bit_depth"]
        if pixels.itemsize > 1:
            # pillow-heif only shifts the bits up, which leaves white short of 65,535.
            pixels = pillow.to_16_bits(pixels >> (16 - bits), bits)
        page = pillow.source_of(pixels[None], lossy=True)
        document.pages.append(replace(page, alpha="premultiplied") if image.premultiplied_alpha else page)
    if nclx := info.get("nclx_profile"):
        document.cicp = colour.code_points(nclx["color_primaries"], nclx["transfer_characteristics"])
    has_gain_map = b"tmap" in opened.read(0, 64) or "gainmap" in str(info.get("aux"))
    document.attachments = [xmp.GAIN_MAP] * has_gain_map + [xmp.DEPTH_MAP] * bool(info.get("depth_images"))
    # libheif has turned the pixels already, though the EXIF still asks for it.
    return exif.update_metadata(document, 1)
