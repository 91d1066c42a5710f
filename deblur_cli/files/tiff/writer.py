"""Write TIFF a page or a tile at a time, in the input's flavour: plain, ImageJ or OME."""

from __future__ import annotations

import io
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from deblur_cli.base.types import Array
from deblur_cli.files.arrays import bands, move_axes_last
from deblur_cli.files.document import Document
from deblur_cli.files.metadata.exif import byte_order
from deblur_cli.files.microscopy import ome
from deblur_cli.files.microscopy.optics import voxel_sizes
from deblur_cli.files.pyramids import pyramid
from deblur_cli.files.tiff import exif_tags
from deblur_cli.files.tiff.reader import BUFFER_BYTES, NO_DATA, XMP, TiffMetadata
from deblur_cli.image.source import Source

_TILE = 512
# A plane that comes from disk is written in tiles if it has more pixels than this.
_MOST_UNTILED = 2**22
# Classic TIFF has offsets of 32 bits. Some room is left for the metadata.
_MOST_CLASSIC_BYTES = 2**32 - 2**26
# The axes that need no description: pages, rows, columns and samples.
_PLAIN_AXES = set("IYXS")
# tifffile works these out from the data.
_IMAGEJ_OWN = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def write(file: BinaryIO, document: Document) -> None:
    """Write each page as a series, with any pyramid under it. Past 4 GB the file is BigTIFF."""
    original = document.native or TiffMetadata([{"iccprofile": document.icc}] * len(document.pages))
    # Where the reader made channels of a pixel's samples, it noted their photometric interpretation.
    pages = document.pages = [
        move_axes_last(
            replace(page, axes=page.axes.replace("C", "S")) if "photometric" in kept else page, "YXS"
        )
        for page, kept in zip(document.pages, original.options, strict=False)
    ]
    size = sum(math.prod(page.pixels.shape) * page.pixels.dtype.itemsize for page in pages)
    # Reduced levels, and the padding of their tiles, add less than the picture's own size.
    is_big = size * (2 if document.levels else 1) > _MOST_CLASSIC_BYTES
    exif = _writable_exif(document, is_big)
    order = byte_order(exif) if exif else "<"
    file_tags = exif_tags.extra_tags(exif)
    if document.xmp:
        file_tags.append((XMP, "B", len(document.xmp), document.xmp, True))
    descriptions, is_imagej = _descriptions(document, original, order)
    with tifffile.TiffWriter(
        file, bigtiff=is_big and not is_imagej, byteorder=order, imagej=is_imagej, ome=False
    ) as tiff:

        def write_series(page: Source, is_pyramid: bool, **options: Any) -> None:
            if _is_packed(page):
                options["bitspersample"] = int(page.white or 0).bit_length()
            elif not is_imagej:
                options |= _compression_and_tiles(page, original.is_compressed, is_pyramid)
            dtype = page.pixels.dtype.newbyteorder(order)
            tiff.write(
                _pieces(page, "tile" in options, dtype), shape=page.pixels.shape, dtype=dtype, **options
            )

        # The block is a TIFF itself. Under this file's header, every offset in it stays true.
        tiff.filehandle.write(exif[exif_tags.HEADER_BYTES :] + bytes(len(exif) % 2))
        for number, page in enumerate(pages):
            kept = original.options[number]
            sizes = [] if is_imagej else document.levels.get(number, [])
            shared = _samples(page, kept, is_imagej)
            shared.update(
                iccprofile=kept["iccprofile"], software="deblur", maxworkers=1, buffersize=BUFFER_BYTES
            )
            write_series(
                page,
                bool(sizes),
                extratags=_carried_tags(page, kept) + ([] if number else file_tags),
                subifds=len(sizes) or None,
                **shared,
                **_resolution(page, kept, document),
                **descriptions[number],
            )
            # A level has as many planes as its picture, so only its rows and columns are reduced.
            for pixels in pyramid(page, sizes, "YX"):
                write_series(replace(page, pixels=pixels), True, subfiletype=1, metadata=None, **shared)


def _is_packed(page: Source) -> bool:
    """Return whether the samples have fewer bits than their type, such as 12."""
    return bool(page.white) and page.pixels.dtype.kind == "u"


def _writable_exif(document: Document, is_big: bool) -> bytes:
    block = document.exif or b""
    if block and is_big:
        document.notes.append("EXIF was dropped, because the file is over 4 GB")
        return b""
    if block.startswith(b"MM") and any(map(_is_packed, document.pages)):
        # tifffile packs 12-bit samples wrongly in a big-endian file.
        document.notes.append("any maker notes were dropped to write packed samples; --depth 16 keeps them")
        return exif_tags.read_exif(io.BytesIO(block), "<") or b""
    return block


def _descriptions(
    document: Document, original: TiffMetadata, order: str
) -> tuple[list[dict[str, Any]], bool]:
    """Choose the flavour. Return tifffile's keywords for each series, and whether it is ImageJ's."""
    pages, notes, imagej, xml = document.pages, document.notes, original.imagej, original.ome
    are_named = [original.shaped or set(page.axes) - _PLAIN_AXES for page in pages]
    # tifffile's own way of naming axes does not allow for a pyramid.
    if not xml and (document.as_ome or (document.levels and any(are_named) and not imagej)):
        xml = ome.new_xml(pages)
        if imagej or original.description or original.shaped:
            notes.append("OME-XML took the place of the TIFF's own description")
    if xml:
        bare = {"metadata": None}
        return [{**bare, "description": ome.for_tiff(xml, pages, order)}, *[bare] * len(pages)], False
    if imagej:
        axes, dtype = pages[0].axes.replace("I", "Z"), pages[0].pixels.dtype
        if len(pages) == 1 and set(axes) <= set("TZCYXS") and dtype.char in ("B" if "S" in axes else "BHhf"):
            if document.levels:
                notes.append("ImageJ's format cannot hold the pyramid levels; a name in .ome.tif keeps them")
            kept = {key: value for key, value in imagej.items() if key not in _IMAGEJ_OWN}
            return [{"metadata": kept | {"axes": axes}}], True
        notes.append("ImageJ's format cannot hold this image, so its metadata were dropped")
    descriptions: list[dict[str, Any]] = [
        {"metadata": (original.shaped or {}) | {"axes": page.axes} if is_named else None}
        for page, is_named in zip(pages, are_named, strict=True)
    ]
    descriptions[0]["description"] = original.description.encode() or None
    return descriptions, False


def _samples(page: Source, kept: dict[str, Any], is_imagej: bool) -> dict[str, Any]:
    """Return the keywords that say what a pixel's samples mean."""
    samples, table, dtype = page.length("S"), kept.get("colormap"), page.pixels.dtype
    entries = 0 if table is None else table.shape[1]
    if entries == 256**dtype.itemsize and dtype.kind == "u" and not page.white:
        return {"photometric": "palette", "colormap": table}
    if entries == 256 and is_imagej:
        return {"photometric": "minisblack", "colormap": table}
    photometric = kept.get("photometric", "rgb" if samples - bool(page.alpha) >= 3 else "minisblack")
    count, extra = samples - (3 if photometric == "rgb" else 1), kept.get("extrasamples", ())
    if len(extra) != count:
        extra = ["unspecified"] * count
        if page.alpha:
            extra[-1] = "assocalpha" if page.alpha == "premultiplied" else "unassalpha"
    return {
        "photometric": photometric,
        "extrasamples": extra or None,
        "planarconfig": "contig" if samples > 1 else None,
    }


def _compression_and_tiles(page: Source, is_compressed: bool, is_pyramid: bool) -> dict[str, Any]:
    options: dict[str, Any] = {}
    area, dtype = page.length("Y") * page.length("X"), page.pixels.dtype
    if (is_pyramid and area > _TILE**2) or (area > _MOST_UNTILED and not isinstance(page.pixels, np.ndarray)):
        options.update(tile=(_TILE, _TILE))
    if is_compressed:
        predictor = dtype.kind != "f" and dtype.itemsize < 8
        options.update(compression="zlib", compressionargs={"level": 3}, predictor=predictor)
    return options


def _carried_tags(page: Source, kept: dict[str, Any]) -> list[tuple[Any, ...]]:
    """Return the input's own tags. For integers, the no-data code is the page's, whatever it came from."""
    tags = dict(kept.get("extratags", {}))
    if page.pixels.dtype.kind != "f":
        tags[NO_DATA] = page.blank is not None and (NO_DATA, "s", 0, str(int(page.blank)), True)
    return list(filter(None, tags.values()))


def _resolution(page: Source, kept: dict[str, Any], document: Document) -> dict[str, Any]:
    """Return the input's own resolution tags, or else those for its dots per inch or its pixel size."""
    resolution, unit = kept.get("resolution", document.dpi), kept.get("resolutionunit", "inch")
    sizes = voxel_sizes(page.facts)
    if not resolution and "X" in sizes:
        resolution, unit = (1e4 / sizes["X"], 1e4 / sizes["Y"]), "centimeter"
    return {"resolution": resolution, "resolutionunit": unit} if resolution else {}


def _pieces(page: Source, is_tiled: bool, dtype: np.dtype[Any]) -> Iterator[Array]:
    """Yield each plane, or each tile, in storage order."""
    height, width = map(page.length, "YX")
    rows, cols = (_TILE, _TILE) if is_tiled else (height, width)
    for key in bands(page.pixels.shape, page.axes.index("Y"), rows):
        band = page.pixels[key]
        for left in range(0, width, cols):
            yield np.ascontiguousarray(band[:, left : left + cols], dtype)
