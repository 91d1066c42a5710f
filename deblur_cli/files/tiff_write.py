"""Writing TIFF a page or a tile at a time, in the input's flavour: plain, ImageJ or OME."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np
import tifffile

from deblur_cli.base.types import Array
from deblur_cli.files import ome, tiff_metadata
from deblur_cli.files.document import Document
from deblur_cli.files.tiff_read import TiffExtras
from deblur_cli.image.source import Source

_TILE = 512
# tifffile works these out from the data.
_IMAGEJ_OWN = ("ImageJ", "images", "channels", "slices", "frames", "hyperstack")


def write(file: BinaryIO, document: Document) -> None:
    own = document.format == "tiff"
    extras: TiffExtras = document.native if own else TiffExtras(None, None, None, "", None, False, [])
    first = document.pages[0]
    big = (
        sum(math.prod(page.pixels.shape) * page.pixels.dtype.itemsize for page in document.pages)
        > 2**32 - 2**26
    )
    imagej = (
        bool(extras.imagej)
        and not extras.ome
        and len(document.pages) == 1
        and set(first.axes) <= set("TZCYXSI")
        and first.pixels.dtype.char in ("B" if "S" in first.axes else "BHhf")
    )
    if extras.imagej and not imagej and not extras.ome:
        document.notes.append("ImageJ's format cannot hold this image, so its metadata were dropped")
    exif = None if big else document.exif
    if document.exif and big:
        document.notes.append("EXIF was dropped, because the file is over 4 GB")
    tags = [*extras.tags, *tiff_metadata.exif_tags(exif)]
    if document.xmp:
        tags.append((700, "B", len(document.xmp), document.xmp, True))
    with tifffile.TiffWriter(
        file, bigtiff=big and not imagej, byteorder="<", imagej=imagej, ome=False
    ) as tiff:
        for number, page in enumerate(document.pages):
            options = (
                _layout(page, extras, imagej)
                | _resolution(document, extras)
                | _description(document, extras, imagej, number)
            )
            data = _pieces(page, "tile" in options)
            tiff.write(
                data,
                iccprofile=document.icc,
                extratags=tags if number == 0 else (),
                software="deblur",
                maxworkers=1,
                buffersize=2**24,
                **options,
            )
    if exif:
        tiff_metadata.append_directories(file, exif)


def _stored_axes(page: Source) -> str:
    """Pages first, and colours interleaved."""
    return "".join(axis for axis in page.axes if axis not in "YXS") + "YX" + "S" * ("S" in page.axes)


def _layout(page: Source, extras: TiffExtras, imagej: bool) -> dict[str, Any]:
    front = [size for axis, size in zip(page.axes, page.pixels.shape, strict=True) if axis not in "YXS"]
    samples = page.length("S")
    rgb = samples - bool(page.alpha) >= 3
    options: dict[str, Any] = {
        "shape": (*front, *(page.length(axis) for axis in "YXS" if axis in page.axes)),
        "dtype": page.pixels.dtype.newbyteorder("<"),
        "photometric": "rgb" if rgb else "minisblack",
        "planarconfig": "contig" if samples > 1 else None,
    }
    if page.alpha:
        options["extrasamples"] = ["assocalpha" if page.alpha == "premultiplied" else "unassalpha"]
    if page.white and page.pixels.dtype.kind == "u":
        return options | {"bitspersample": int(page.white).bit_length()}
    if not imagej and not isinstance(page.pixels, np.ndarray) and page.length("Y") * page.length("X") > 2**22:
        options["tile"] = (_TILE, _TILE)
    if extras.compressed and not imagej:
        options |= {
            "compression": "zlib",
            "compressionargs": {"level": 3},
            "predictor": page.pixels.dtype.kind != "f" and page.pixels.dtype.itemsize < 8,
        }
    return options


def _resolution(document: Document, extras: TiffExtras) -> dict[str, Any]:
    if extras.resolution:
        return {"resolution": extras.resolution[:2], "resolutionunit": extras.resolution[2]}
    if document.dpi:
        return {"resolution": document.dpi, "resolutionunit": "inch"}
    pixel = document.pages[0].facts.get("pixel")
    return {"resolution": (1e4 / pixel,) * 2, "resolutionunit": "centimeter"} if pixel else {}


def _description(document: Document, extras: TiffExtras, imagej: bool, number: int) -> dict[str, Any]:
    axes = _stored_axes(document.pages[number])
    if extras.ome:
        return {
            "description": None if number else ome.repointed(extras.ome, document.pages),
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


def _pieces(page: Source, tiled: bool) -> Iterator[Array]:
    height, width = page.length("Y"), page.length("X")
    rows, cols = (_TILE, _TILE) if tiled else (height, width)
    inner = [axis for axis in page.axes if axis in "YXS"]
    order = [inner.index(axis) for axis in "YXS" if axis in inner]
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
                band.transpose(order)[:, left : left + cols], band.dtype.newbyteorder("<")
            )
