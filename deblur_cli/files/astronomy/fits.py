"""FITS. Row 0 is the bottom of the picture, so rows are reversed, unless ROWORDER says otherwise.

The first image and those that share its name are restored. Every other HDU is copied byte for byte.
"""

from __future__ import annotations

import gzip
import io
import math
import re
import tempfile
import warnings
from dataclasses import dataclass, replace
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.astronomy import fits_header, mosaic
from deblur_cli.files.disk import DiskArray, blocks, copy_bytes
from deblur_cli.files.document import Document, Opened
from deblur_cli.image.source import Source

_RECORD = 2880
_ANCILLARY = re.compile(
    "ERR|DQ|VAR|IVAR|SIG|UNCERT|W(EIG)?HT|MASK|FLAG|QUAL|CTX|CON|SAMP|TIME|PSF|BKG|WCS|D2IM"
)
_STALE = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


@dataclass
class _Original:
    """Each HDU in turn: the header of one that is restored, or the span of one that is copied."""

    file: BinaryIO
    parts: list[Any]
    top_down: list[bool]


class _Borrowed:
    """A file for astropy to read. It would close a real one, and pick its mode by the file's."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell


def read(opened: Opened) -> Document:
    """Read the first image HDU and those that share its name, with row 0 at the top."""
    if is_zipped := opened.file.read(2) == b"\x1f\x8b":
        opened = _unzipped(opened)
    size = opened.file.seek(0, io.SEEK_END)
    opened.file.seek(0)
    document = Document("fits", [], native=_Original(opened.file, [], []), native_name="the other FITS HDUs")
    document.stands_alone = not is_zipped
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        hdus = fits.open(_Borrowed(opened.file), memmap=False)
        name, end, copied = None, 0, list[str]()
        for hdu in hdus:
            is_image = hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape) > 0
            if is_image:
                opened.streams(hdu.shape, 1)
            place = hdu.fileinfo()
            end = place["datLoc"] + place["datSpan"]
            if end - _RECORD >= size or (
                not isinstance(hdu, fits.CompImageHDU) and place["datLoc"] + hdu.size > size
            ):
                raise InputError("it is cut short; copy it again")
            if is_image and name in (None, hdu.name):
                name, document.row_order = hdu.name, fits_header.row_order([hdu.header, hdus[0].header])
                document.native.parts.append(_header_of(hdu, is_first=not document.native.parts))
                document.native.top_down.append(fits_header.is_top_down([hdu.header, hdus[0].header]))
                document.keywords.append(_keywords(hdu, hdus[0], document.native.top_down[-1]))
                document.pages.append(_source(opened, hdu, place["datLoc"], hdus[0].header, document))
            else:
                document.native.parts.append((place["hdrLoc"], end))
                if is_image and not _ANCILLARY.match(hdu.name):
                    copied.append(hdu.name or "unnamed")
    if not any(hdu.size for hdu in hdus if not (hdu.is_image and hdu.name == name)):
        document.native_name = None
    if copied:
        document.notes.append(
            f"the image HDUs {', '.join(dict.fromkeys(copied))} were copied, not restored; "
            "give them the first one's EXTNAME, or files of their own"
        )
    opened.file.seek(min(end, size))
    if opened.file.read(8) == b"XTENSION":
        raise InputError("it is cut short; copy it again")
    if not document.pages:
        raise InputError("it has no image HDU; give a FITS file that holds an image")
    return document


def _keywords(hdu: Any, primary: Any, is_top_down: bool) -> Any:
    """Return the image's keywords with those that it inherits, for its rows from the top down."""
    cards = fits_header.descriptive_cards(hdu.header)
    if hdu is not primary and not primary.shape:
        inherited = fits_header.descriptive_cards(primary.header)
        cards = [card for card in inherited if card[0] not in hdu.header] + cards
    header = fits_header.from_cards(cards)
    if not is_top_down:
        fits_header.reverse_rows(header, hdu.shape[-2])
    return header


def _header_of(hdu: Any, is_first: bool) -> Any:
    """Return the header to write again. astropy shows that of an fpacked primary image as a primary's."""
    header = hdu.header.copy()
    if not is_first and "SIMPLE" in header:
        for key in ("SIMPLE", "EXTEND", "XTENSION", "PCOUNT", "GCOUNT"):
            header.remove(key, ignore_missing=True, remove_all=True)
        header.insert(0, ("XTENSION", "IMAGE"))
        header.set("PCOUNT", 0, after=f"NAXIS{header['NAXIS']}")
        header.set("GCOUNT", 1, after="PCOUNT")
    return header


def _unzipped(opened: Opened) -> Opened:
    plain = tempfile.TemporaryFile()  # noqa: SIM115
    opened.file.seek(0)
    with gzip.open(opened.file) as zipped:
        while block := zipped.read(2**24):
            plain.write(block)
            opened.check_size((plain.tell(),), 1)
    plain.flush()
    return replace(opened, file=plain, path=None)


def _source(opened: Opened, hdu: Any, offset: int, primary: Any, document: Document) -> Source:
    header, shape = hdu.header.copy(), hdu.shape
    bits, scale, zero = header["BITPIX"], header.get("BSCALE", 1), header.get("BZERO", 0)
    stored = np.dtype(f">f{-bits // 8}" if bits < 0 else "u1" if bits == 8 else f">i{bits // 8}")
    unsigned = bits > 8 and scale == 1 and zero == 2 ** (bits - 1)
    rescaled = not unsigned and (scale, zero) != (1, 0)
    dtype = (
        np.dtype(f"u{bits // 8}")
        if unsigned
        else np.result_type(stored, np.float32)
        if rescaled
        else stored.newbyteorder("=")
    )
    blank = header.get("BLANK") if bits > 0 else None

    def physical(block: Array) -> Array:
        if unsigned:
            return block.astype(dtype) ^ dtype.type(zero)
        if not rescaled:
            return block.astype(dtype)
        return np.where(block == blank, np.nan, block * float(scale) + zero).astype(dtype)

    pixels: Any
    step = 1 if fits_header.is_top_down([header, primary]) else -1
    if isinstance(hdu, fits.CompImageHDU):
        opened.check_size(shape, 4)
        pixels = hdu.data.astype(hdu.data.dtype.newbyteorder("="))[..., ::step, :]
        document.notes.append("the tile-compressed image is written uncompressed")
    else:
        pixels = (
            DiskArray.scratch(shape, dtype)
            if opened.streams(shape, dtype.itemsize)
            else np.empty(shape, dtype)
        )
        opened.file.seek(offset)
        rows = max(1, 2**22 // shape[-1])
        for front in np.ndindex(shape[:-2]):
            for done in range(0, shape[-2], rows):
                count = min(rows, shape[-2] - done)
                start = done if step == 1 else shape[-2] - done - count
                block = np.frombuffer(opened.file.read(count * shape[-1] * stored.itemsize), stored)
                pixels[(*front, slice(start, start + count))] = physical(block.reshape(count, -1))[::step]
    if rescaled and bits > 0:
        document.notes.append("the scaled integers are written as floats")
    marked = blank + int(zero) if isinstance(blank, int) and pixels.dtype.kind != "f" else None
    # Three planes are red, green and blue to every astronomer's program, unless they have a coordinate.
    is_colour = shape[:-2] == (3,) and header.get("CTYPE3", "").strip() in ("", "RGB")
    axes = "SYX" if is_colour else "T" * (len(shape) - 3) + "Q" * (len(shape) > 2) + "YX"
    facts = fits_header.facts([header, primary])
    is_planet = str(header.get("OBJECT", "")).strip().lower() in ("moon", "sun")
    source = Source(pixels, axes, blank=marked, measurement="a FITS file", facts=facts, is_planet=is_planet)
    return mosaic.parted(source, fits_header.bayer_pattern([header, primary]), document.notes)


def write(file: BinaryIO, document: Document) -> None:
    """Write the pages as image HDUs, among the other HDUs of a FITS input."""
    top_down = document.native.top_down if document.format == "fits" else [False] * len(document.pages)
    pages = zip(document.pages, top_down, strict=False)
    if document.format == "fits":
        parts = document.native.parts
    else:
        parts = [fits.PrimaryHDU().header, *(fits.ImageHDU().header for _ in document.pages[1:])]
        parts[0]["ROWORDER"] = "BOTTOM-UP"
        for part, keywords, page in zip(parts, document.keywords, document.pages, strict=False):
            part.extend(fits_header.descriptive_cards(keywords), end=True)
            fits_header.reverse_rows(part, page.length("Y"))
    for part in parts:
        if isinstance(part, tuple):
            copy_bytes(document.native.file, file, *part)
        else:
            _write_image(file, part.copy(), *next(pages), document.history)


def _write_image(file: BinaryIO, header: Any, source: Source, top_down: bool, history: str) -> None:
    pixels = source.pixels
    if not source.axes.endswith("YX"):
        pixels = np.moveaxis(pixels[...], [source.axes.index(axis) for axis in "YX"], (-2, -1))
    dtype = np.dtype({"int8": "int16", "float16": "float32"}.get(pixels.dtype.name, pixels.dtype.name))
    bits, shifted = 8 * dtype.itemsize, dtype.kind == "u" and dtype.itemsize > 1
    for key in (*_STALE, *(["BLANK"] if source.blank is None or dtype.kind == "f" else [])):
        header.remove(key, ignore_missing=True, remove_all=True)
    header["BITPIX"], header["NAXIS"] = -bits if dtype.kind == "f" else bits, len(pixels.shape)
    for number, size in enumerate(reversed(pixels.shape), 1):
        header.set(f"NAXIS{number}", size, after=f"NAXIS{number - 1 or ''}")
    if shifted:
        header.update(BSCALE=1, BZERO=2 ** (bits - 1))
    if source.blank is not None and dtype.kind != "f":
        header["BLANK"] = int(source.blank) - shifted * 2 ** (bits - 1)
    if history:
        header.add_history(history.encode("ascii", "replace").decode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file.write(header.tostring().encode("ascii", "replace"))
    for _, block in blocks(pixels, len(pixels.shape) - 2, upwards=not top_down):
        block = block ^ dtype.type(2 ** (bits - 1)) if shifted else block
        file.write(block.astype(dtype.newbyteorder(">")).tobytes())
    file.write(b"\0" * (-math.prod(pixels.shape) * dtype.itemsize % _RECORD))
