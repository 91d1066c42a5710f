"""Writing TIFF a page or a tile at a time, in the input's flavour: plain, ImageJ or OME."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, BinaryIO

import numpy as np
import tifffile

from deblur_cli.base.types import Array
from deblur_cli.files.document import Document
from deblur_cli.files.metadata.exif import ByteOrder, byte_order
from deblur_cli.files.microscopy import ome
from deblur_cli.files.microscopy.optics import voxel_sizes
from deblur_cli.files.pyramids import pyramid
from deblur_cli.files.tiff import exif_tags
from deblur_cli.files.tiff import extras as tiff_extras
from deblur_cli.files.tiff.extras import NO_DATA, PageExtras, TiffExtras
from deblur_cli.image.source import Source

_TILE = 512
# tifffile works these out from the data.
_IMAGEJ_OWN = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def write(file: BinaryIO, document: Document) -> None:
    """Write each page as a series, with any pyramid under it. Past 4 GB the file is BigTIFF."""
    fresh = TiffExtras([PageExtras(document.icc) for _ in document.pages])
    extras: TiffExtras = document.native if document.format == "tiff" else fresh
    pages = [
        replace(page, axes=page.axes.replace("C", "S")) if own.bands else page
        for page, own in zip(document.pages, extras.pages, strict=False)
    ]
    document, first = replace(document, pages=pages), pages[0]
    # tifffile's own way of naming axes does not allow for a pyramid.
    is_named = extras.shaped or any(set(page.axes) - set("IYXS") for page in pages)
    needs_ome = document.as_ome or (document.levels and is_named and not extras.imagej)
    if needs_ome and not extras.ome:
        if extras.imagej or extras.description or extras.shaped:
            document.notes.append("OME-XML took the place of the TIFF's own description")
        extras = replace(extras, ome=ome.described(pages), imagej=None)
    size = sum(math.prod(page.pixels.shape) * page.pixels.dtype.itemsize for page in pages)
    # Reduced levels, and the padding of their tiles, add less than the picture's own size.
    big = size * (2 if document.levels else 1) > 2**32 - 2**26
    imagej = (
        bool(extras.imagej)
        and not extras.ome
        and len(document.pages) == 1
        and set(first.axes) <= set("TZCYXSI")
        and first.pixels.dtype.char in ("B" if "S" in first.axes else "BHhf")
    )
    if extras.imagej and not imagej and not extras.ome:
        document.notes.append("ImageJ's format cannot hold this image, so its metadata were dropped")
    if imagej and document.levels:
        document.notes.append("ImageJ's format cannot hold the pyramid levels; a name in .ome.tif keeps them")
    exif = None if big else document.exif
    if document.exif and big:
        document.notes.append("EXIF was dropped, because the file is over 4 GB")
    if (
        exif
        and byte_order(exif) == ">"
        and any(page.white and page.pixels.dtype.kind == "u" for page in pages)
    ):
        # tifffile packs 12-bit samples wrongly in a big-endian file.
        exif = exif_tags.little_endian(exif)
        document.notes.append("any maker notes were dropped to write packed samples; --depth 16 keeps them")
    file_tags = exif_tags.for_writer(exif)
    if document.xmp:
        file_tags.append((700, "B", len(document.xmp), document.xmp, True))
    order = byte_order(exif) if exif else "<"
    with tifffile.TiffWriter(
        file, bigtiff=big and not imagej, byteorder=order, imagej=imagej, ome=False
    ) as tiff:
        if exif:
            # The block is a TIFF itself. Under this file's header, every offset in it stays true.
            tiff.filehandle.write(exif[8:] + bytes(len(exif) % 2))
        for number, (page, own) in enumerate(zip(pages, extras.pages, strict=False)):
            sizes = [] if imagej else document.levels.get(number, [])
            shared = {"iccprofile": own.icc, "software": "deblur", "maxworkers": 1, "buffersize": 2**24}
            shared |= _colours(page, own, imagej)
            layout = _layout(page, extras, imagej, order, is_pyramid=bool(sizes))
            tiff.write(
                _pieces(page, "tile" in layout, order),
                extratags=[*_carried(page, own, order), *(() if number else file_tags)],
                subifds=len(sizes) or None,
                **shared,
                **layout,
                **_resolution(document, page, own),
                **_description(document, extras, imagej, number, order),
            )
            # A level has as many planes as its picture, so only its rows and columns are reduced.
            for pixels in pyramid(page, [{axis: size[axis] for axis in "YX"} for size in sizes]):
                level = replace(page, pixels=pixels)
                layout = _layout(level, extras, imagej, order, is_pyramid=True)
                pieces = _pieces(level, "tile" in layout, order)
                tiff.write(pieces, subfiletype=1, metadata=None, **shared, **layout)
    if exif:
        exif_tags.link(file, exif)


def _carried(page: Source, own: PageExtras, order: ByteOrder) -> list[tuple[Any, ...]]:
    tags = dict(own.tags)
    if page.pixels.dtype.kind != "f":
        tags.pop(NO_DATA, None)
        if page.blank is not None:
            tags[NO_DATA] = 2, np.frombuffer(b"%d\0" % page.blank, np.uint8)
    return tiff_extras.packed(tags, order)


def _colours(page: Source, own: PageExtras, imagej: bool) -> dict[str, Any]:
    samples, table, dtype = page.length("S"), own.lookup_table, page.pixels.dtype
    if table is not None and dtype.kind == "u" and table.shape[1] == 256**dtype.itemsize and not page.white:
        return {"photometric": "palette", "colormap": table}
    if table is not None and imagej and table.shape[1] == 256:
        return {"photometric": "minisblack", "colormap": table}
    photometric = own.bands or ("rgb" if samples - bool(page.alpha) >= 3 else "minisblack")
    count = samples - (3 if photometric == "rgb" else 1)
    extra = own.extra_samples
    if len(extra) != count:
        extra = (0,) * (count - bool(page.alpha)) + {"premultiplied": (1,), "straight": (2,), None: ()}[
            page.alpha
        ]
    return {"photometric": photometric, "extrasamples": extra or None}


def _stored_axes(page: Source) -> str:
    """Return the axes as they are stored: planes first, and colours interleaved."""
    return "".join(axis for axis in page.axes if axis not in "YXS") + "YX" + "S" * ("S" in page.axes)


def _layout(
    page: Source, extras: TiffExtras, imagej: bool, order: ByteOrder, is_pyramid: bool
) -> dict[str, Any]:
    front = [size for axis, size in zip(page.axes, page.pixels.shape, strict=True) if axis not in "YXS"]
    options: dict[str, Any] = {
        "shape": (*front, *(page.length(axis) for axis in "YXS" if axis in page.axes)),
        "dtype": page.pixels.dtype.newbyteorder(order),
        "planarconfig": "contig" if page.length("S") > 1 else None,
    }
    if page.white and page.pixels.dtype.kind == "u":
        return options | {"bitspersample": int(page.white).bit_length()}
    area = page.length("Y") * page.length("X")
    is_streamed = not isinstance(page.pixels, np.ndarray) and area > 2**22
    if not imagej and (is_streamed or (is_pyramid and area > _TILE**2)):
        options["tile"] = (_TILE, _TILE)
    if extras.compressed and not imagej:
        options |= {
            "compression": "zlib",
            "compressionargs": {"level": 3},
            "predictor": page.pixels.dtype.kind != "f" and page.pixels.dtype.itemsize < 8,
        }
    return options


def _resolution(document: Document, page: Source, extras: PageExtras) -> dict[str, Any]:
    if extras.resolution:
        return {"resolution": extras.resolution[:2], "resolutionunit": extras.resolution[2]}
    if document.dpi:
        return {"resolution": document.dpi, "resolutionunit": "inch"}
    sizes = voxel_sizes(page.facts)
    if "X" not in sizes:
        return {}
    return {"resolution": (1e4 / sizes["X"], 1e4 / sizes["Y"]), "resolutionunit": "centimeter"}


def _description(
    document: Document, extras: TiffExtras, imagej: bool, number: int, order: ByteOrder
) -> dict[str, Any]:
    axes = _stored_axes(document.pages[number])
    if extras.ome:
        return {
            "description": None if number else ome.repointed(extras.ome, document.pages, order),
            "metadata": None,
        }
    if imagej and extras.imagej:
        kept = {key: value for key, value in extras.imagej.items() if key not in _IMAGEJ_OWN}
        return {"metadata": kept | {"axes": axes.replace("I", "Z")}}
    description = extras.description.encode() if extras.description and number == 0 else None
    named = extras.shaped or set(axes) - set("IYXS")
    return {
        "description": description,
        "metadata": {**(extras.shaped or {}), "axes": axes} if named else None,
    }


def _pieces(page: Source, tiled: bool, order: ByteOrder) -> Iterator[Array]:
    height, width = page.length("Y"), page.length("X")
    rows, cols = (_TILE, _TILE) if tiled else (height, width)
    inner = [axis for axis in page.axes if axis in "YXS"]
    turned = [inner.index(axis) for axis in "YXS" if axis in inner]
    front = [
        range(size) for axis, size in zip(page.axes, page.pixels.shape, strict=True) if axis not in "YXS"
    ]
    for *index, top in itertools.product(*front, range(0, height, rows)):
        spans, places = {"Y": slice(top, top + rows), "X": slice(None), "S": slice(None)}, iter(index)
        band = np.asarray(
            page.pixels[tuple(spans[axis] if axis in spans else next(places) for axis in page.axes)]
        )
        for left in range(0, width, cols):
            yield np.ascontiguousarray(
                band.transpose(turned)[:, left : left + cols], band.dtype.newbyteorder(order)
            )
