"""Reading TIFF, with its ImageJ and OME axes."""

from __future__ import annotations

import contextlib
import logging
import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tifffile

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files import exif, ome, tiff_metadata
from deblur_cli.files.disk import DiskArray
from deblur_cli.files.document import Document, Opened
from deblur_cli.image.source import Pixels, Source

_MIN_IS_WHITE, _RGB, _PALETTE, _CMYK, _YCBCR, _CFA, _LINEAR_RAW = 0, 2, 3, 5, 6, 32803, 34892
_JPEG = (6, 7)
# Page name, IPTC, Photoshop's resources, and the GeoTIFF and GDAL tags.
_CARRIED = (285, 33723, 34377, 33550, 33922, 34264, 34735, 34736, 34737, 42112, 42113)


@dataclass
class TiffExtras:
    imagej: dict[str, Any] | None
    ome: str | None
    shaped: dict[str, Any] | None
    description: str
    resolution: tuple[Any, Any, int] | None
    compressed: bool
    tags: list[tuple[Any, ...]]


class _Complaints(logging.Handler):
    """tifffile only logs when a file is damaged, and returns what it could read."""

    def __enter__(self) -> None:
        self.broken = False
        logging.getLogger("tifffile").addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        self.broken |= any(
            sign in record.getMessage()
            for sign in ("invalid page offset", "corrupted", "invalid offset to first")
        )

    def __exit__(self, *_: object) -> None:
        logging.getLogger("tifffile").removeHandler(self)
        if self.broken:
            raise InputError("it is cut short or damaged; copy it again")


def is_camera_raw(opened: Opened) -> bool:
    """Most RAW formats are TIFF files with a preview in front."""
    with _Complaints(), tifffile.TiffFile(opened.file, name="image.tif") as tiff:
        first = tiff.pages.first
        kinds = {page.keyframe.photometric for page in (first, *(first.pages or ()))}
        return first.is_dng or bool(kinds & {_CFA, _LINEAR_RAW})


def read(opened: Opened) -> Document:
    with _Complaints():
        # Only this file is read, even if its OME-XML names others.
        tiff = tifffile.TiffFile(opened.file, name="image.tif", _multifile=False)
        if tiff.is_ome and any(page is None for series in tiff.series for page in series.pages):
            opened.file.seek(0)
            tiff = tifffile.TiffFile(opened.file, name="image.tif", is_ome=False)
        document, first = Document("tiff", []), tiff.pages.first
        every = [series for series in tiff.series if not series.keyframe.is_reduced] or tiff.series
        if len(every) < len(tiff.series) or any(series.is_pyramidal for series in every):
            document.notes.append("reduced-resolution copies were not kept")
        document.icc, document.xmp = first.iccprofile, first.tags.valueof(700)
        document.pages = [
            _page(opened, tiff, number, series, document) for number, series in enumerate(every)
        ]
        if (
            sum(math.prod(s.shape) // s.keyframe.size for s in every)
            < (tiff.imagej_metadata or {}).get("images", 0) // 3
        ):
            raise InputError("it is cut short; copy it again")
        document.native = extras = _extras(tiff, every[0].kind)
    kinds = {
        "the OME metadata": extras.ome,
        "the ImageJ metadata": extras.imagej,
        "the TIFF description and tags": extras.description or extras.tags,
    }
    document.native_name = next((name for name, present in kinds.items() if present), None)
    if extras.resolution and extras.resolution[2] in (2, 3):
        x, y = (
            top / bottom * (2.54 if extras.resolution[2] == 3 else 1) for top, bottom in extras.resolution[:2]
        )
        document.dpi = x, y
    if isinstance(document.xmp, str):
        document.xmp = document.xmp.encode()
    with contextlib.suppress(Exception):
        document.exif = tiff_metadata.read_exif(opened.file)
    orientation = int(first.tags.valueof(exif.ORIENTATION, 1))
    if orientation >= 5 and extras.resolution:
        extras.resolution = extras.resolution[1], extras.resolution[0], extras.resolution[2]
    # Microscopes and scanners also name their maker, and their data are linear.
    photograph = (
        bool(exif.parsed(document.exif).get_ifd(exif.EXIF_IFD))
        and first.samplesperpixel >= 3
        and first.dtype.kind == "u"
    )
    return exif.settle(
        document, orientation, curved=photograph and (first.bitspersample == 8 or document.icc is not None)
    )


def _page(opened: Opened, tiff: Any, number: int, series: Any, document: Document) -> Source:
    page = series.keyframe
    if series.dtype.kind not in "buif":
        raise InputError(f"its samples are {series.dtype.name}; save them as real numbers")
    plain = page.photometric in (1, _RGB) and series.dtype.kind != "b" and page.bitspersample >= 8
    streamed = opened.streams(series.shape, series.dtype.itemsize) and plain
    if not streamed:
        opened.check_size(series.shape, series.dtype.itemsize)
    for each in series.pages if series.dataoffset is None else [page]:
        if any(
            start + size > tiff.filehandle.size
            for start, size in zip(each.dataoffsets, each.databytecounts, strict=False)
        ):
            raise InputError("it is cut short; copy it again")
    pixels: Pixels = _streamed(opened, tiff, series) if streamed else series.asarray(maxworkers=1)
    axes, white = series.axes, 2**page.bitspersample - 1
    if len(axes) < 2:
        pixels, axes = np.atleast_2d(pixels[...]), "YX"
    source = Source(pixels, axes, lossy=page.compression in _JPEG)
    if series.dtype.kind in "bu" and 8 < page.bitspersample < 8 * series.dtype.itemsize:
        source = replace(source, white=white)
    if not plain:
        source = _developed(source, page, document)
    extra = [int(kind) for kind in page.extrasamples]
    colours = source.length("S") - len(extra)
    if "S" in source.axes and len(extra) == 1 and (extra[0] or colours == 3):
        source = replace(source, alpha="premultiplied" if extra[0] == 1 else "straight")
    elif "S" in source.axes and extra and "C" not in source.axes:
        source = replace(source, axes=source.axes.replace("S", "C"))
    return replace(source, **_science(tiff, series, number))


def _streamed(opened: Opened, tiff: Any, series: Any) -> DiskArray:
    if opened.path and series.dataoffset is not None:
        return DiskArray.within(
            opened.path, series.shape, series.dtype.newbyteorder(tiff.byteorder), series.dataoffset
        )
    pixels = DiskArray.scratch(series.shape, series.dtype)
    grid = replace(pixels, shape=(len(series.pages), *series.keyframe.shaped))
    for number, page in enumerate(series.pages):
        for block, (sample, z, y, x, _), _shape in page.segments(maxworkers=1, buffersize=2**24):
            if block is not None:
                block = block[: grid.shape[2] - z, : grid.shape[3] - y, : grid.shape[4] - x]
                grid[number, sample, z : z + len(block), y : y + block.shape[1], x : x + block.shape[2]] = (
                    block
                )
    return pixels


def _developed(source: Source, page: Any, document: Document) -> Source:
    """Palettes, negatives, inks and depths under 8 bits, as plain grey or RGB."""
    pixels: Array = np.asarray(source.pixels)
    if page.photometric == _PALETTE:
        colours = page.colormap.T
        # Palettes have 16 bits, but nearly always hold 8.
        colours = (
            colours
            if colours.max() < 256
            else colours >> 8
            if np.all((colours % 257 == 0) | (colours % 256 == 0)) or page.bitspersample <= 8
            else colours
        )
        if page.parent.is_imagej:
            return source
        return replace(
            source,
            pixels=colours.astype(np.uint8 if colours.max() < 256 else np.uint16)[pixels.astype(int)],
            axes=source.axes + "S",
            white=None,
        )
    if page.bitspersample < 8:
        pixels = (pixels * (255 / (2**page.bitspersample - 1))).round().astype(np.uint8)
    white = replace(source, pixels=pixels).nominal_white or 1
    if page.photometric == _MIN_IS_WHITE:
        pixels = (white - pixels).astype(pixels.dtype)
    elif page.photometric == _CMYK and source.length("S") == 4:
        *inks, black = np.moveaxis(1 - pixels / white, source.axes.index("S"), 0)
        pixels = (
            np.stack([ink * black * white for ink in inks], source.axes.index("S"))
            .round()
            .astype(pixels.dtype)
        )
        document.icc = None
        document.notes.append("CMYK was converted to RGB, without a profile")
    elif page.photometric not in (1, _RGB) and not (page.photometric == _YCBCR and page.compression in _JPEG):
        raise InputError(
            f"its colours are stored as {getattr(page.photometric, 'name', page.photometric)}; "
            "save it as RGB or grey"
        )
    return replace(source, pixels=pixels)


def _science(tiff: Any, series: Any, number: int) -> dict[str, Any]:
    if series.kind == "ome":
        return {"facts": ome.optics(tiff.ome_metadata, number), "measurement": "OME-TIFF"}
    imagej = tiff.imagej_metadata or {}
    if imagej.get("unit") not in ome.MICROMETRES or not series.keyframe.resolution[0]:
        return {}
    unit = ome.MICROMETRES[imagej["unit"]]
    return {
        "facts": {"pixel": unit / series.keyframe.resolution[0]}
        | ({"step": unit * abs(imagej["spacing"])} if imagej.get("spacing") else {})
    }


def _extras(tiff: Any, kind: str) -> TiffExtras:
    first = tiff.pages.first
    x, y = (first.tags.valueof(code) for code in (282, 283))
    stated = all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in (x, y))
    shaped = (
        {
            key: value
            for key, value in tiff.shaped_metadata[0].items()
            if key not in ("shape", "axes", "truncated")
        }
        if kind == "shaped"
        else None
    )
    return TiffExtras(
        imagej=tiff.imagej_metadata,
        ome=tiff.ome_metadata if kind == "ome" else None,
        shaped=shaped,
        description=first.description
        if kind not in ("ome", "imagej", "shaped")
        and not (tiff.is_imagej or "<OME" in first.description or first.is_shaped)
        else "",
        resolution=(x, y, int(first.tags.valueof(296, 2))) if stated else None,
        compressed=first.compression != 1,
        tags=[tag.astuple() for tag in first.tags if tag.code in _CARRIED] if tiff.byteorder == "<" else [],
    )
