"""FITS. Row 0 of the file is the bottom of the picture, so rows are reversed both ways.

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
from deblur_cli.files.disk import DiskArray, blocks, copy_bytes
from deblur_cli.files.document import Document, Opened
from deblur_cli.image.source import Source

_RECORD = 2880
_FACTS = {
    "gain": ("EGAIN", "ATODGAIN", "GAIN", "CCDGAIN"),
    "read": ("RDNOISE", "READNOIS", "READNSE", "RON"),
    "saturation": ("SATURATE", "SATLEVEL"),
}
_ANCILLARY = re.compile(
    "ERR|DQ|VAR|IVAR|SIG|UNCERT|W(EIG)?HT|MASK|FLAG|QUAL|CTX|CON|SAMP|TIME|PSF|BKG|WCS|D2IM"
)
_STALE = ("BSCALE", "BZERO", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


@dataclass
class _Original:
    """Each HDU in turn: the header of one that is restored, or the span of one that is copied."""

    file: BinaryIO
    parts: list[Any]


class _Borrowed:
    """A file for astropy to read. It would close a real one, and pick its mode by the file's."""

    def __init__(self, file: BinaryIO) -> None:
        self.read, self.seek, self.tell = file.read, file.seek, file.tell


def read(opened: Opened) -> Document:
    if opened.file.read(2) == b"\x1f\x8b":
        opened = _unzipped(opened)
    size = opened.file.seek(0, io.SEEK_END)
    opened.file.seek(0)
    document = Document(
        "fits", [], native=_Original(opened.file, []), native_name="the FITS header and other HDUs"
    )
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
                name = hdu.name
                document.native.parts.append(hdu.header.copy())
                document.pages.append(_source(opened, hdu, place["datLoc"], hdus[0].header, document))
            else:
                document.native.parts.append((place["hdrLoc"], end))
                if is_image and not _ANCILLARY.match(hdu.name):
                    copied.append(hdu.name or "unnamed")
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
    if isinstance(hdu, fits.CompImageHDU):
        opened.check_size(shape, 4)
        pixels = np.flip(hdu.data.astype(hdu.data.dtype.newbyteorder("=")), -2)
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
            for stop in range(shape[-2], 0, -rows):
                start = max(stop - rows, 0)
                block = np.frombuffer(opened.file.read((stop - start) * shape[-1] * stored.itemsize), stored)
                pixels[(*front, slice(start, stop))] = physical(block.reshape(-1, shape[-1]))[::-1]
    if rescaled and bits > 0:
        document.notes.append("the scaled integers are written as floats")
    marked = blank + int(zero) if isinstance(blank, int) and pixels.dtype.kind != "f" else None
    axes = "T" * (len(shape) - 3) + "Q" * (len(shape) > 2) + "YX"
    return Source(pixels, axes, blank=marked, measurement="a FITS file", facts=_facts([header, primary]))


def _facts(headers: list[Any]) -> dict[str, float]:
    facts = {}
    for fact, keys in _FACTS.items():
        stated = [
            header[key] for key in keys for header in headers if key in header and _is_number(header, key)
        ]
        if stated and stated[0] > 0:
            facts[fact] = float(stated[0])
    return facts


def _is_number(header: Any, key: str) -> bool:
    try:
        return isinstance(header[key], int | float) and not isinstance(header[key], bool)
    except fits.VerifyError:
        return False


def write(file: BinaryIO, document: Document) -> None:
    pages = iter(document.pages)
    if document.format == "fits":
        parts = document.native.parts
    else:
        parts = [fits.PrimaryHDU().header, *(fits.ImageHDU().header for _ in document.pages[1:])]
    for part in parts:
        if isinstance(part, tuple):
            copy_bytes(document.native.file, file, *part)
        else:
            _write_image(file, part.copy(), next(pages), document.history)


def _write_image(file: BinaryIO, header: Any, source: Source, history: str) -> None:
    pixels = source.pixels
    if not source.axes.endswith("YX"):
        pixels = np.moveaxis(pixels[...], [source.axes.index(axis) for axis in "YX"], (-2, -1))
    dtype = np.dtype({"int8": "int16", "float16": "float32"}.get(pixels.dtype.name, pixels.dtype.name))
    bits, shifted = 8 * dtype.itemsize, dtype.kind == "u" and dtype.itemsize > 1
    for key in (*_STALE, *(["BLANK"] if source.blank is None else [])):
        header.remove(key, ignore_missing=True, remove_all=True)
    header["BITPIX"], header["NAXIS"] = -bits if dtype.kind == "f" else bits, len(pixels.shape)
    for number, size in enumerate(reversed(pixels.shape), 1):
        header.set(f"NAXIS{number}", size, after=f"NAXIS{number - 1 or ''}")
    if shifted:
        header.update(BSCALE=1, BZERO=2 ** (bits - 1))
    if history:
        header.add_history(history.encode("ascii", "replace").decode())
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        file.write(header.tostring().encode("ascii", "replace"))
    for _, block in blocks(pixels, len(pixels.shape) - 2, upwards=True):
        block = block ^ dtype.type(2 ** (bits - 1)) if shifted else block
        file.write(block.astype(dtype.newbyteorder(">")).tobytes())
    file.write(b"\0" * (-math.prod(pixels.shape) * dtype.itemsize % _RECORD))
