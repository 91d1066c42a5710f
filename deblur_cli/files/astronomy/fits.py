"""Read and write FITS, through astropy.

The first image and those that share its name are restored. Every other HDU is copied byte for byte.
Row 0 is the bottom of the picture, so rows are reversed, unless ROWORDER says otherwise.
"""

from __future__ import annotations

import gzip
import re
import tempfile
from collections.abc import Iterator
from dataclasses import replace
from types import SimpleNamespace
from typing import Any, BinaryIO

import numpy as np
from astropy.io import fits

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files import arrays
from deblur_cli.files.astronomy import bayer, fits_header
from deblur_cli.files.document import CUT_SHORT, Document, OpenFile
from deblur_cli.image.source import Pixels, Source

_RECORD_BYTES, _BLOCK_BYTES = 2880, 2**24
# The names of the images that go with a picture: errors, weights, masks and the like.
_ANCILLARY = re.compile(
    "ERR|DQ|VAR|IVAR|SIG|UNCERT|W(EIG)?HT|MASK|FLAG|QUAL|CTX|CON|SAMP|TIME|PSF|BKG|WCS|D2IM"
)
_STALE = ("BLANK", "CHECKSUM", "DATASUM", "DATAMIN", "DATAMAX")


def read(opened: OpenFile) -> Document:
    """Read the first image HDU and those that share its name, with row 0 at the top."""
    if is_zipped := opened.read(0, 2) == b"\x1f\x8b":
        opened = _unzip(opened)
    hdus, images = _open(opened, ignore_blank=True), []
    for hdu in hdus:
        if hdu.is_image and len(hdu.shape) >= 2 and min(hdu.shape) > 0:
            limits.check_samples(hdu.shape)
            images.append(hdu)
        place = hdu.fileinfo()
        # The last record need not be padded.
        is_compressed = isinstance(hdu, fits.CompImageHDU)
        opened.check_span(
            place["datLoc"], place["datSpan"] - _RECORD_BYTES + 1 if is_compressed else hdu.size
        )
    opened.file.seek(place["datLoc"] + place["datSpan"])
    if opened.file.read(8) == b"XTENSION":
        raise InputError(CUT_SHORT)
    if not images:
        raise InputError("it has no image HDU; give a FITS file that holds an image")
    name, primary = images[0].name, hdus[0]
    restored = [hdu for hdu in images if hdu.name == name]
    document = Document("fits", [], native=(opened, hdus, restored), stands_alone=not is_zipped)
    for number, hdu in enumerate(restored):
        document.row_order = _row_order(hdu, hdus)
        is_top_down = document.row_order == "TOP-DOWN"
        inherited = [card for card in primary.header.cards if card.keyword not in hdu.header]
        header = fits_header.descriptive([*inherited, *hdu.header.cards])
        source = replace(
            _decode(opened, hdu, hdus.index(hdu), is_top_down, document.notes),
            facts=fits_header.facts(header),
            is_planet=fits_header.text(header, "OBJECT") in ("MOON", "SUN"),
        )
        document.pages.append(bayer.split(source, fits_header.bayer_pattern(header), document.notes))
        # The coordinates of another image do not hold for this one.
        keywords = document.keywords[number] = (
            fits_header.descriptive(hdu.header.cards) if primary.shape else header
        )
        if not is_top_down:
            fits_header.reverse_rows(keywords, hdu.shape[-2])
    if any(hdu.size for hdu in hdus if hdu not in restored):
        document.native_name = "the other FITS HDUs"
    if copied := [
        hdu.name or "unnamed" for hdu in images if hdu.name != name and not _ANCILLARY.match(hdu.name)
    ]:
        document.notes.append(
            f"the image HDUs {', '.join(dict.fromkeys(copied))} were copied, not restored; "
            "give them the first one's EXTNAME, or files of their own"
        )
    return document


def _open(opened: OpenFile, ignore_blank: bool) -> Any:
    # Given the file itself, astropy would close it.
    file = opened.file
    file.seek(0)
    borrowed = SimpleNamespace(read=file.read, seek=file.seek, tell=file.tell)
    return fits.open(borrowed, memmap=False, ignore_blank=ignore_blank)


def _unzip(opened: OpenFile) -> OpenFile:
    plain = tempfile.TemporaryFile()  # noqa: SIM115
    opened.file.seek(0)
    with gzip.open(opened.file) as zipped:
        while plain.write(zipped.read(_BLOCK_BYTES)):
            opened.check_size([plain.tell()])
    return replace(opened, file=plain)


def _row_order(hdu: Any, hdus: Any) -> str:
    return fits_header.text(hdu.header, "ROWORDER") or fits_header.text(hdus[0].header, "ROWORDER")


def _decode(opened: OpenFile, hdu: Any, index: int, is_top_down: bool, notes: list[str]) -> Source:
    """Return an HDU's physical values. Integers stay integers unless they are scaled."""
    header, shape, section = hdu.header, hdu.shape, hdu.section
    if isinstance(hdu, fits.CompImageHDU):
        opened.check_size(shape, 4)
        notes.append("the tile-compressed image is written uncompressed")
    dtype, blank = section[*[0] * (len(shape) - 1), :1].dtype.newbyteorder("="), None
    if dtype.kind == "f" and header["BITPIX"] > 0:
        notes.append("the scaled integers are written as floats")
        # Floats can hold their blanks as NaN.
        section = _open(opened, ignore_blank=False)[index].section
    elif dtype.kind != "f" and isinstance(header.get("BLANK"), int):
        blank = header["BLANK"] + int(header.get("BZERO", 0))
    pixels = arrays.allocate(shape, dtype, opened.memory)
    for key, block in _bands(section, is_top_down):
        pixels[key] = block
    # Three planes are red, green and blue to every astronomer's program, unless they have a coordinate.
    is_colour = shape[:-2] == (3,) and fits_header.text(header, "CTYPE3") in ("", "RGB")
    axes = "SYX" if is_colour else ("T" * len(shape) + "QYX")[-len(shape) :]
    return Source(pixels, axes, blank=blank, measurement="a FITS file")


def _bands(pixels: Pixels, is_top_down: bool) -> Iterator[tuple[Any, Array]]:
    """Yield an array a few rows at a time, each with its index. It is upside down unless `is_top_down`."""
    height = pixels.shape[-2]
    for key in arrays.bands(pixels.shape, len(pixels.shape) - 2):
        *front, rows = key
        yield (
            key,
            pixels[key] if is_top_down else pixels[*front, height - rows.stop : height - rows.start][::-1],
        )


def write(file: BinaryIO, document: Document) -> None:
    """Write the pages as image HDUs, among the other HDUs of a FITS input."""
    if document.native is None:
        for number, page in enumerate(document.pages):
            header = fits.Header({} if number else {"ROWORDER": "BOTTOM-UP"}) + document.keywords.get(
                number, []
            )
            fits_header.reverse_rows(header, page.length("Y"))
            _write_image(file, header, page, False, document.history)
        return
    (opened, hdus, restored), pages = document.native, iter(document.pages)
    for hdu in hdus:
        if hdu in restored:
            _write_image(file, hdu.header, next(pages), _row_order(hdu, hdus) == "TOP-DOWN", document.history)
            continue
        place = hdu.fileinfo()
        end = place["datLoc"] + place["datSpan"]
        for start in range(opened.file.seek(place["hdrLoc"]), end, _BLOCK_BYTES):
            file.write(opened.file.read(min(_BLOCK_BYTES, end - start)))
        _pad(file)


def _write_image(file: BinaryIO, header: Any, page: Source, is_top_down: bool, history: str) -> None:
    """Write one HDU. astropy makes its header, and the samples follow a few rows at a time."""
    pixels = arrays.move_axes_last(page, "YX").pixels
    dtype = np.dtype({"int8": "int16", "float16": "float32"}.get(pixels.dtype.name, pixels.dtype.name))
    is_primary = not file.tell()
    stand_in = np.broadcast_to(dtype.type(), pixels.shape)
    header = (fits.PrimaryHDU if is_primary else fits.ImageHDU)(stand_in, header).header
    if is_primary:
        header.set("EXTEND", True, after=f"NAXIS{stand_in.ndim}")
    for key in _STALE:
        header.remove(key, ignore_missing=True, remove_all=True)
    # Unsigned integers are stored as signed ones, less this offset.
    zero = header.get("BZERO", 0)
    if page.blank is not None and dtype.kind != "f":
        header["BLANK"] = int(page.blank) - zero
    if history:
        header.add_history(history.encode("ascii", "replace").decode())
    file.write(header.tostring().encode("ascii", "replace"))
    for _, block in _bands(pixels, is_top_down):
        file.write((block ^ zero if zero else block).astype(dtype.newbyteorder(">")).tobytes())
    _pad(file)


def _pad(file: BinaryIO) -> None:
    file.write(bytes(-file.tell() % _RECORD_BYTES))
