"""Reading TIFF, with its ImageJ and OME axes."""

from __future__ import annotations

import contextlib
import logging
import math
from dataclasses import replace
from typing import Any

import numpy as np
import tifffile

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Shape
from deblur_cli.files.disk import DiskArray
from deblur_cli.files.document import Document, Opened
from deblur_cli.files.metadata import exif
from deblur_cli.files.microscopy import ome, ome_sets
from deblur_cli.files.tiff import exif_tags, photometric
from deblur_cli.files.tiff import extras as tiff_extras
from deblur_cli.files.tiff.extras import NO_DATA, PageExtras
from deblur_cli.files.tiff.photometric import GREY, JPEG, PALETTE, RGB
from deblur_cli.image.source import Pixels, Source

_CFA, _LINEAR_RAW = 32803, 34892
_UNSPECIFIED, _PREMULTIPLIED = 0, 1
# The kinds of file whose metadata say how their pages make up stacks.
_DESCRIBED = (
    *("shaped", "ome", "imagej", "lsm", "mmstack", "ndtiff", "fluoview", "stk", "sis", "scanimage", "nih"),
    *("svs", "scn", "qpi", "ndpi", "bif", "avs", "eer", "philips", "mdgel"),
)
_PALETTE_TAG = 320
_ONE_OF_A_SET = "it is one file of an OME set; its planes were restored, and described, on their own"
# Resolution and ICC profile, which the later pages of a stack often leave out.
_INHERITED_TAGS = (282, 283, 34675)


class _Complaints(logging.Handler):
    """tifffile only logs when a file is damaged, and returns what it could read."""

    def __enter__(self) -> None:
        self.broken = False
        logging.getLogger("tifffile").addHandler(self)

    def emit(self, record: logging.LogRecord) -> None:
        message = record.getMessage()
        # A description that does not match the pages is no damage; they are then read without it.
        if "invalid shaped series metadata" not in message:
            self.broken |= any(
                sign in message for sign in ("invalid page offset", "corrupted", "invalid offset to first")
            )

    def __exit__(self, *_: object) -> None:
        logging.getLogger("tifffile").removeHandler(self)
        if self.broken:
            raise InputError("it is cut short or damaged; copy it again")


def has_sensor_data(opened: Opened) -> bool:
    """Return whether the tags mark it as a camera's RAW file, most of which have a preview in front."""
    with _Complaints(), tifffile.TiffFile(opened.file, name="image.tif") as tiff:
        first = tiff.pages.first
        kinds = {page.keyframe.photometric for page in (first, *(first.pages or ()))}
        return first.is_dng or bool(kinds & {_CFA, _LINEAR_RAW})


def read(opened: Opened) -> Document:
    """Read each series of a TIFF as a page, upright. A large one stays on disk."""
    document, kept = Document("tiff", []), []
    with _Complaints():
        tiff = _opened(opened, document.notes)
        document.stands_alone = _ONE_OF_A_SET not in document.notes
        every, levels = _series(tiff, document.notes)
        first = tiff.pages.first
        turns = [_orientation(series.keyframe) for series in every]
        for number, (series, turn) in enumerate(zip(every, turns, strict=True)):
            kept.append(tiff_extras.of_page(series.keyframe, transposed=turn >= 5))
            source = _with_samples_named(_page(opened, tiff, series, document), series.keyframe, kept[-1])
            source = replace(
                source, blank=_no_data(series.keyframe, kept[-1]), **_science(tiff, series, number)
            )
            if levels[number]:
                axes = "XY" if turn >= 5 else "YX"
                document.levels[number] = [dict(zip(axes, size, strict=True)) for size in levels[number]]
            document.pages.append(exif.upright(source, turn) if number else source)
        if (
            sum(math.prod(s.shape) // s.keyframe.size for s in every)
            < (tiff.imagej_metadata or {}).get("images", 0) // 3
        ):
            raise InputError("it is cut short; copy it again")
        document.native = tiff_extras.of_file(tiff, every[0].kind, kept)
    document.native_name, document.icc, xmp = document.native.title, kept[0].icc, first.tags.valueof(700)
    document.xmp = xmp.encode() if isinstance(xmp, str) else xmp if isinstance(xmp, bytes) else None
    with contextlib.suppress(Exception):
        document.exif = exif_tags.read_exif(opened.file)
    # Microscopes and scanners also name their maker, and their data are linear.
    photograph = (
        bool(exif.parsed(document.exif).get_ifd(exif.EXIF_IFD))
        and first.samplesperpixel >= 3
        and first.dtype.kind == "u"
    )
    # Each page has an orientation of its own. The metadata go with the first.
    document.pages, others = document.pages[:1], document.pages[1:]
    exif.settle(
        document, turns[0], curved=photograph and (first.bitspersample == 8 or document.icc is not None)
    )
    document.pages += [replace(page, camera=document.pages[0].camera) for page in others]
    if (resolution := kept[0].resolution) and resolution[2] in (2, 3):
        x, y = (top / bottom * (2.54 if resolution[2] == 3 else 1) for top, bottom in resolution[:2])
        document.dpi = x, y
    return document


def _opened(opened: Opened, notes: list[str]) -> Any:
    """Open the TIFF so that only its own pixels are read, even if its OME-XML names other files."""

    def reopened(**options: Any) -> Any:
        opened.file.seek(0)
        return tifffile.TiffFile(opened.file, name="image.tif", _multifile=False, **options)

    tiff = reopened()
    if not tiff.is_ome:
        return tiff
    with contextlib.suppress(SyntaxError, LookupError, ValueError, OSError):
        if part := ome_sets.own_part(tiff.ome_metadata, opened.path, len(tiff.pages)):
            # Micro-Manager's own index would bring the other files back in.
            tiff = reopened(omexml=part, is_mmstack=False)
            notes.append(_ONE_OF_A_SET)
    with contextlib.suppress(ValueError, RuntimeError, LookupError):
        is_whole = all(page is not None for series in tiff.series for page in series.pages)
        if is_whole and tiff.series[0].kind not in ("generic", "uniform"):
            return tiff
    notes.append("its OME-XML does not match its pages, so they were restored as a plain stack without it")
    return reopened(is_ome=False)


def _series(tiff: Any, notes: list[str]) -> tuple[list[Any], list[list[Shape]]]:
    """Return the series to restore, and for each the rows and columns of its pyramid's reduced levels."""
    found = tiff.series if any(getattr(tiff, f"is_{kind}") for kind in _DESCRIBED) else []
    if not found or found[0].kind in ("generic", "uniform"):
        found = _runs(tiff)
    every = [
        series for series in found if not (series.keyframe.is_reduced or series.keyframe.is_mask)
    ] or found
    others = [series.keyframe for series in found if not any(series is each for each in every)]
    pyramids: list[list[Shape]] = []
    for series in every:
        page = series.keyframe
        reduced = [level.keyframe for level in series.levels[1:]]
        reduced += [child.keyframe for child in page.pages or () if child.keyframe.size < page.size]
        # GDAL puts the overviews of its one picture after it, as pages.
        reduced += others if len(every) == 1 else []
        levels = [each for each in reduced if _is_level(each, page)]
        pyramids.append(sorted({(each.imagelength, each.imagewidth) for each in levels}, reverse=True))
        if len(levels) < len(reduced) or (others and len(every) > 1):
            notes.append("previews and mask pages were not kept")
    return every, pyramids


def _is_level(reduced: Any, page: Any) -> bool:
    """Return whether a page is the same picture at a lower resolution, and not a preview or a mask."""
    is_alike = (reduced.dtype, reduced.samplesperpixel) == (page.dtype, page.samplesperpixel)
    factor = page.imagewidth / reduced.imagewidth
    has_its_shape = abs(page.imagelength / factor - reduced.imagelength) <= 2
    return bool(is_alike and has_its_shape and factor > 1 and not reduced.is_mask)


def _runs(tiff: Any) -> list[Any]:
    """Return each run of like pages as a series. tifffile would reorder them, or see previews in them."""

    def continues(first: Any, page: Any) -> bool:
        looks = [(each.hash, each.is_reduced, _orientation(each)) for each in (first, page)]
        stated = [code for code in (_PALETTE_TAG, *_INHERITED_TAGS) if code in page.tags]
        return looks[0] == looks[1] and all(
            np.array_equal(first.tags.valueof(code), page.tags.valueof(code)) for code in stated
        )

    tiff.pages.useframes = False
    pages = []
    for page in map(tiff.pages.get, range(len(tiff.pages))):
        pages += [page, *(child for child in page.pages or () if child.keyframe.size >= page.size)]
    runs: list[list[Any]] = []
    # Previews between the pages of a stack do not break it up.
    for page in sorted((page for page in pages if page.shape), key=lambda p: p.is_reduced or p.is_mask):
        if runs and continues(runs[-1][0], page):
            runs[-1].append(page)
        else:
            runs.append([page])
    return list(map(_series_of, runs))


def _series_of(run: list[Any]) -> Any:
    """Return like pages as one series. It has the axis I only if there are several."""
    shape, axes = run[0].shape, run[0].axes
    if len(run) > 1:
        shape, axes = (len(run), *shape), "I" + axes
    return tifffile.TiffPageSeries(run, shape, run[0].dtype, axes, kind="generic")


def _orientation(page: Any) -> int:
    stated = page.tags.valueof(exif.ORIENTATION, 1)
    return int(stated) if isinstance(stated, int) and 1 <= stated <= 8 else 1


def _page(opened: Opened, tiff: Any, series: Any, document: Document) -> Source:
    page = series.keyframe
    if series.dtype.kind not in "buif":
        raise InputError(f"its samples are {series.dtype.name}; save them as real numbers")
    plain = page.photometric in (GREY, RGB) and series.dtype.kind != "b" and page.bitspersample >= 8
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
    source = Source(pixels, axes, lossy=page.compression in JPEG)
    if series.dtype.kind in "bu" and 8 < page.bitspersample < 8 * series.dtype.itemsize:
        source = replace(source, white=white)
    source = source if plain else photometric.developed(source, page, document.notes)
    if len(page.extrasamples) > 1 and any(page.extrasamples):
        document.notes.append("its alpha is one of several extra samples, so it was restored like the others")
    return source


def _with_samples_named(source: Source, page: Any, kept: PageExtras) -> Source:
    """Mark one extra sample as alpha, or make channels of extra bands such as infrared."""
    extra, samples = kept.extra_samples, source.length("S")
    if not extra:
        return replace(source, alpha="straight") if page.photometric == RGB and samples == 4 else source
    if len(extra) == 1 and (extra[0] != _UNSPECIFIED or (samples == 4 and _is_filler(source))):
        return replace(source, alpha="premultiplied" if extra[0] == _PREMULTIPLIED else "straight")
    if "C" in source.axes or "S" not in source.axes:
        return source
    kept.bands = "rgb" if samples - len(extra) >= 3 else "minisblack"
    return replace(source, axes=source.axes.replace("S", "C"))


def _is_filler(source: Source) -> bool:
    """Return whether the last sample is all white, as when a program pads RGB to four samples."""
    pixels, axis = source.pixels, source.axes.index("S")
    return isinstance(pixels, np.ndarray) and bool((pixels.take(-1, axis) == source.nominal_white).all())


def _no_data(page: Any, kept: PageExtras) -> float | None:
    if page.photometric == PALETTE and kept.lookup_table is None:
        # It names an index, and those are gone.
        kept.tags.pop(NO_DATA, None)
    with contextlib.suppress(KeyError, ValueError):
        value = float(kept.tags[NO_DATA][1].tobytes().rstrip(b"\0").replace(b",", b"."))
        if page.dtype.kind == "f":
            # GDAL prints the largest float with too few digits, which rounds it out of range.
            largest = float(np.finfo(page.dtype).max)
            return (
                None
                if math.isnan(value)
                else math.copysign(largest, value)
                if abs(value) > 0.99999 * largest
                else value
            )
        return value if value.is_integer() else None
    return None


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


def _science(tiff: Any, series: Any, number: int) -> dict[str, Any]:
    if series.kind == "ome":
        return {
            "facts": ome.optics(tiff.ome_metadata, number),
            "measurement": "OME-TIFF",
            "is_micrograph": True,
        }
    imagej, facts = tiff.imagej_metadata or {}, {}
    units = {"pixel": imagej.get("unit"), "pixel_y": imagej.get("yunit", imagej.get("unit"))}
    for (key, unit), resolution in zip(units.items(), series.keyframe.resolution, strict=True):
        if unit in ome.MICROMETRES and resolution:
            facts[key] = ome.MICROMETRES[unit] / resolution
    depth_unit = ome.MICROMETRES.get(imagej.get("zunit", imagej.get("unit", "")))
    # ImageJ leaves out a spacing of 1.
    spacing = imagej.get("spacing", 1 if "Z" in series.axes else 0)
    if depth_unit and isinstance(spacing, int | float) and spacing:
        facts["step"] = depth_unit * abs(spacing)
    # People also save ordinary colour pictures from ImageJ.
    is_imagej = imagej and "S" not in series.axes
    kind = "OME-TIFF" if tiff.pages.first.is_ome else "an ImageJ file" if is_imagej else None
    return {"facts": facts, "measurement": kind, "is_micrograph": bool(kind)}
