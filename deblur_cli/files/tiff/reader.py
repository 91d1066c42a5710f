"""Read TIFF, with its ImageJ and OME axes, through tifffile."""

from __future__ import annotations

import contextlib
import logging.handlers
import math
import re
import sys
import threading
from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import tifffile

from deblur_cli.base.errors import InputError
from deblur_cli.files import arrays
from deblur_cli.files.document import CUT_SHORT, Document, OpenFile
from deblur_cli.files.metadata import exif
from deblur_cli.files.microscopy import ome, ome_sets
from deblur_cli.files.microscopy.optics import MICROMETRES, known
from deblur_cli.files.tiff import exif_tags, photometric
from deblur_cli.files.tiff.photometric import CMYK, GREY, ICC_LAB, JPEG, LAB, PALETTE, PREMULTIPLIED, RGB
from deblur_cli.image.source import Pixels, Source

XMP, NO_DATA, _IPTC = 700, 42113, 33723
BUFFER_BYTES = 2**24
"""How much tifffile may hold while it codes tiles."""
# The kinds of file whose metadata say how their pages make up stacks.
_DESCRIBED = {
    "shaped", "ome", "imagej", "lsm", "mmstack", "ndtiff", "fluoview", "stk", "sis", "scanimage", "nih",
    "svs", "scn", "qpi", "ndpi", "bif", "avs", "eer", "philips", "mdgel",
}  # fmt: skip
_UNDESCRIBED = ("generic", "uniform")
# Palette, resolution and ICC profile: the pages of a stack agree in them, or else leave them out.
_STACK_TAGS = (320, 282, 283, 34675)
# Page name, IPTC, Photoshop's resources, and the GeoTIFF and GDAL tags.
_CARRIED = (285, _IPTC, 34377, 33550, 33922, 34264, 34735, 34736, 34737, 42112, NO_DATA)
# GDAL prints the largest float with too few digits. This share of it is taken for it.
_NEARLY = 0.99999
_PREVIEWS_DROPPED = "previews and mask pages were not kept"
# How many of each resolution unit make an inch.
_PER_INCH = {2: 1, 3: 2.54}
# What tifffile logs of damage. A description that does not match the pages is none: it is just not used.
_DAMAGE = re.compile("(?!.*invalid shaped series).*(invalid page offset|corrupted|invalid offset to first)")


@dataclass(frozen=True)
class TiffMetadata:
    """What a TIFF holds besides its pixels, kept for the writer to put back."""

    options: list[dict[str, Any]]
    """For each series, its profile, resolution and other tags as keywords of `TiffWriter.write`."""
    is_compressed: bool = False
    imagej: dict[str, Any] | None = None
    ome: str | None = None
    shaped: dict[str, Any] | None = None
    """The user's entries in tifffile's own description."""
    description: str = ""


def read(opened: OpenFile) -> Document:
    """Read each series of a TIFF as a page, upright. A large one stays on disk."""
    document, options = Document("tiff", []), []
    with refusing_damage():
        tiff = _open_own_pages(opened, document)
        pictures, overviews = _pictures(tiff, document.notes)
        for number, series in enumerate(pictures):
            page = series.keyframe
            options.append(_writer_options(page))
            source = _name_samples(_decode(opened, series, document.notes), page, options[-1])
            source = replace(source, blank=_no_data(page, options[-1]), **_calibration(series, number))
            document.pages.append(exif.orient(source, _orientation(page)))
            if levels := _levels(series, overviews, document.notes):
                document.levels[number] = levels
        # ImageJ counts each colour as an image.
        planes = sum(series.size // series.keyframe.size for series in pictures)
        if planes < (tiff.imagej_metadata or {}).get("images", 0) // 3:
            raise InputError(CUT_SHORT)
        document.native, document.native_name = _metadata(tiff, pictures[0].kind, options)
    first, own = tiff.pages.first, options[0]
    document.icc, packet = own["iccprofile"], first.tags.valueof(XMP)
    document.xmp = (
        packet.encode() if isinstance(packet, str) else packet if isinstance(packet, bytes) else None
    )
    with contextlib.suppress(Exception):
        document.exif = exif_tags.read_exif(opened.file)
    # Microscopes and scanners also name their maker, and their data are linear.
    is_rgb = first.samplesperpixel >= 3 and first.dtype.kind == "u"
    has_exposure = exif.parse(document.exif).get_ifd(exif.EXIF_IFD)
    may_be_camera = bool(is_rgb and has_exposure and (first.bitspersample == 8 or document.icc))
    exif.update_metadata(document, _orientation(pictures[0].keyframe), may_be_camera)
    if per_inch := _PER_INCH.get(own.get("resolutionunit", 1)):
        document.dpi = tuple(per_inch * top / bottom for top, bottom in own["resolution"])
    return document


@contextlib.contextmanager
def refusing_damage() -> Iterator[None]:
    """Refuse a file whose damage tifffile only logs, while it returns what it could read."""
    log = logging.handlers.BufferingHandler(sys.maxsize)
    tifffile.logger().addHandler(log)
    try:
        yield
    finally:
        tifffile.logger().removeHandler(log)
        if any(
            each.thread == threading.get_ident() and _DAMAGE.match(each.getMessage()) for each in log.buffer
        ):
            raise InputError(CUT_SHORT)


def open_tiff(opened: OpenFile, **options: Any) -> Any:
    """Return the file as a `TiffFile` that goes by its content alone, and opens no other file."""
    opened.file.seek(0)
    return tifffile.TiffFile(opened.file, name="image.tif", _multifile=False, **options)


def _open_own_pages(opened: OpenFile, document: Document) -> Any:
    """Open the TIFF with OME-XML that describes just its own pages, or else without it."""
    tiff = open_tiff(opened)
    if not tiff.is_ome:
        return tiff
    with contextlib.suppress(SyntaxError, LookupError, ValueError, TypeError, OSError):
        if part := ome_sets.own_part(tiff.ome_metadata, opened.path, len(tiff.pages)):
            # Micro-Manager's own index would bring the other files back in.
            tiff = open_tiff(opened, omexml=part, is_mmstack=False)
            document.stands_alone = False
            document.notes.append(
                "it is one file of an OME set; its planes were restored, and described, on their own"
            )
    with contextlib.suppress(ValueError, RuntimeError, LookupError):
        is_whole = all(page is not None for series in tiff.series for page in series.pages)
        if is_whole and tiff.series[0].kind not in _UNDESCRIBED:
            return tiff
    document.notes.append(
        "its OME-XML does not match its pages, so they were restored as a plain stack without it"
    )
    return open_tiff(opened, is_ome=False)


def _pictures(tiff: Any, notes: list[str]) -> tuple[list[Any], list[Any]]:
    """Return the series to restore, and the reduced pages or masks that go with a lone one."""
    found = tiff.series if any(getattr(tiff, f"is_{kind}") for kind in _DESCRIBED) else []
    if not found or found[0].kind in _UNDESCRIBED:
        found = _runs(tiff)
    pictures = [series for series in found if not _is_preview(series.keyframe)]
    others = [series for series in found if _is_preview(series.keyframe)]
    if others and pictures[1:]:
        notes.append(_PREVIEWS_DROPPED)
    return pictures or others, others if len(pictures) == 1 else []


def _runs(tiff: Any) -> list[Any]:
    """Return each run of like pages as a series. tifffile would reorder them, or see previews in them."""
    tiff.pages.useframes = False
    pages = []
    for page in map(tiff.pages.get, range(len(tiff.pages))):
        pages += [page, *(child for child in page.pages or () if child.keyframe.size >= page.size)]
    runs: list[list[Any]] = []
    # Previews between the pages of a stack do not break it up.
    for page in sorted((page for page in pages if page.shape), key=_is_preview):
        if not (runs and _continues(runs[-1][0], page)):
            runs.append([])
        runs[-1].append(page)
    return [
        tifffile.TiffPageSeries(
            run, (len(run), *run[0].shape), run[0].dtype, "I" + run[0].axes, kind="generic"
        )
        if run[1:]
        else tifffile.TiffPageSeries(run, kind="generic")
        for run in runs
    ]


def _continues(first: Any, page: Any) -> bool:
    """Return whether a page belongs to the stack that `first` begins."""
    ours, theirs = ((each.hash, each.is_reduced, _orientation(each)) for each in (first, page))
    return ours == theirs and all(
        np.array_equal(first.tags.valueof(tag.code), tag.value)
        for tag in page.tags
        if tag.code in _STACK_TAGS
    )


def _is_preview(page: Any) -> bool:
    return page.is_reduced or page.is_mask


def _orientation(page: Any) -> int:
    stated = page.tags.valueof(exif.ORIENTATION)
    return int(stated) if isinstance(stated, int) else 1


def _levels(series: Any, overviews: list[Any], notes: list[str]) -> list[dict[str, int]]:
    """Return the sizes of a pyramid's reduced levels. GDAL puts them after its picture, as `overviews`."""
    page, sizes = series.keyframe, set()
    children = [child for child in page.pages or () if child.keyframe.size < page.size]
    for each in (*series.levels[1:], *children, *overviews):
        level = each.keyframe
        factor = page.imagewidth / level.imagewidth
        is_alike = (level.dtype, level.samplesperpixel) == (page.dtype, page.samplesperpixel)
        if (
            is_alike
            and factor > 1
            and abs(page.imagelength / factor - level.imagelength) <= 2
            and not level.is_mask
        ):
            sizes.add((level.imagelength, level.imagewidth))
        else:
            notes.append(_PREVIEWS_DROPPED)
    axes = "XY" if _orientation(page) in exif.TRANSPOSING else "YX"
    return [dict(zip(axes, size, strict=True)) for size in sorted(sizes, reverse=True)]


def _decode(opened: OpenFile, series: Any, notes: list[str]) -> Source:
    """Return a series as grey or RGB."""
    page, shape, dtype = series.keyframe, series.shape, series.dtype
    bits = page.bitspersample
    if dtype.kind not in "buif":
        raise InputError(f"its samples are {dtype.name}; save them as real numbers")
    is_plain = page.photometric in (GREY, RGB) and bits >= 8
    is_streamed = arrays.is_large(shape, dtype, opened.memory) and is_plain
    if not is_streamed:
        opened.check_size(shape, dtype.itemsize)
    for each in series.pages if series.dataoffset is None else [page]:
        opened.check_span(
            0, max(map(sum, zip(each.dataoffsets, each.databytecounts, strict=False)), default=0)
        )
    pixels = _stream(opened, series) if is_streamed else series.asarray(maxworkers=1)
    axes = series.axes
    if len(axes) < 2:
        pixels, axes = np.atleast_2d(pixels[...]), "YX"
    is_packed = dtype.kind == "u" and 8 < bits < 8 * dtype.itemsize
    source = Source(pixels, axes, 2**bits - 1 if is_packed else None, lossy=page.compression in JPEG)
    if page.extrasamples[1:] and any(page.extrasamples):
        notes.append("its alpha is one of several extra samples, so it was restored like the others")
    return source if is_plain else photometric.to_grey_or_rgb(source, page, notes)


def _stream(opened: OpenFile, series: Any) -> Pixels:
    """Return a series that stays on disk: in place if it is raw, and else decoded to a scratch file."""
    if series.dataoffset is not None:
        return opened.map(series.dataoffset, series.shape, series.dtype.newbyteorder(series.parent.byteorder))
    grid = arrays.scratch_array((len(series.pages), *series.keyframe.shaped), series.dtype)
    for number, page in enumerate(series.pages):
        for block, (sample, *corner), _ in page.segments(maxworkers=1, buffersize=BUFFER_BYTES):
            if block is not None:
                # The tiles at the edges are padded.
                block = block[tuple(map(slice, np.subtract(grid.shape[2:], corner)))]
                grid[number, sample, *map(slice, corner, np.add(corner, block.shape))] = block
    return grid.reshape(series.shape)


def _name_samples(source: Source, page: Any, options: dict[str, Any]) -> Source:
    """Mark one extra sample as alpha, or make channels of extra bands such as infrared."""
    extra, samples, pixels = page.extrasamples, source.length("S"), source.pixels
    if not extra:
        return replace(source, alpha="straight") if page.photometric == RGB and samples == 4 else source
    # Some programs pad RGB to four samples with an unspecified one that is all white.
    is_padded = (
        samples == 4
        and isinstance(pixels, np.ndarray)
        and (pixels.take(-1, source.axes.index("S")) == source.nominal_white).all()
    )
    if len(extra) == 1 and (extra[0] or is_padded):
        return replace(source, alpha="premultiplied" if extra[0] == PREMULTIPLIED else "straight")
    if "C" in source.axes or "S" not in source.axes:
        return source
    options["photometric"] = "rgb" if samples - len(extra) >= 3 else "minisblack"
    return replace(source, axes=source.axes.replace("S", "C"))


def _no_data(page: Any, options: dict[str, Any]) -> float | None:
    """Return GDAL's code for pixels with no data, if the page has one that its samples can hold."""
    if page.photometric == PALETTE and options["colormap"] is None:
        # It names an index, and those are gone.
        options["extratags"].pop(NO_DATA, None)
        return None
    try:
        value = float(str(page.tags.valueof(NO_DATA)).replace(",", "."))
    except ValueError:
        return None
    if page.dtype.kind != "f" or math.isnan(value):
        return value if value.is_integer() else None
    largest = float(np.finfo(page.dtype).max)
    return math.copysign(largest, value) if abs(value) > _NEARLY * largest else value


def _calibration(series: Any, number: int) -> dict[str, Any]:
    """Return the voxel size, the optics and the kind of instrument, as fields of a `Source`."""
    tiff = series.parent
    imagej = tiff.imagej_metadata or {}
    if series.kind == "ome":
        facts = ome.optics(tiff.ome_metadata, number)
    else:
        units = (imagej.get(key, imagej.get("unit", "")) for key in ("unit", "yunit", "zunit"))
        x, y, z = (MICROMETRES.get(unit, 0) for unit in units)
        across, down = series.keyframe.resolution
        # ImageJ leaves out a spacing of 1.
        spacing = imagej.get("spacing", "Z" in series.axes)
        step = isinstance(spacing, int | float) and z * abs(spacing)
        facts = known(pixel=across and x / across, pixel_y=down and y / down, step=step)
    # People also save ordinary colour pictures from ImageJ.
    is_imagej = imagej and "S" not in series.axes
    kind = "OME-TIFF" if tiff.pages.first.is_ome else "an ImageJ file" if is_imagej else None
    return {"facts": facts, "measurement": kind, "is_micrograph": bool(kind)}


def _writer_options(page: Any) -> dict[str, Any]:
    """Return the tags of a page that go to the output. The `extratags` are still by their codes."""
    options = {
        "iccprofile": None if page.photometric in (CMYK, LAB, ICC_LAB) else page.iccprofile,
        "colormap": photometric.lookup_table(page),
        "extrasamples": page.extrasamples,
        "extratags": {tag.code: _copy_tag(tag) for tag in page.tags if tag.code in _CARRIED},
    }
    codes = (283, 282) if _orientation(page) in exif.TRANSPOSING else (282, 283)
    resolution = tuple(map(page.tags.valueof, codes))
    if all(isinstance(ratio, tuple) and len(ratio) == 2 and min(ratio) > 0 for ratio in resolution):
        options.update(resolution=resolution, resolutionunit=page.resolutionunit)
    return options


def _copy_tag(tag: Any) -> tuple[Any, ...]:
    """Return a tag as tifffile takes it. Numbers are unpacked, since the output's byte order may differ."""
    tag.parent.filehandle.seek(tag.valueoffset)
    data = tag.parent.filehandle.read(tag.valuebytecount)
    # IPTC is a string of bytes, though it is often labelled as longs.
    is_bytes = len(data) == tag.count or tag.code == _IPTC
    return tag.code, tag.dtype, tag.count, data if is_bytes else np.ravel(tag.value).tolist(), True


def _metadata(tiff: Any, kind: str, options: list[dict[str, Any]]) -> tuple[TiffMetadata, str | None]:
    """Return the description of a TIFF of this kind, and what a warning calls it."""
    first = tiff.pages.first
    kept = TiffMetadata(options, first.compression != 1, tiff.imagej_metadata)
    if kind == "ome":
        return replace(kept, ome=tiff.ome_metadata), "the OME metadata"
    if kind == "shaped":
        entries = tiff.shaped_metadata[0].items()
        kept = replace(kept, shaped={k: v for k, v in entries if k not in ("shape", "axes", "truncated")})
    elif not (tiff.is_imagej or first.is_shaped or "<OME" in first.description):
        kept = replace(kept, description=first.description)
    has_tags = kept.description or any(each["extratags"] for each in options)
    return (
        kept,
        "the ImageJ metadata" if kept.imagej else "the TIFF description and tags" if has_tags else None,
    )
