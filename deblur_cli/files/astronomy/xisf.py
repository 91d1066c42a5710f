"""XISF 1.0, PixInsight's format: an XML header, and blocks of samples after it.

Its one library is under the GPL. The header is kept whole, with every block that it points at.
"""

from __future__ import annotations

import base64
import contextlib
import copy
import datetime
import itertools
import struct
from dataclasses import dataclass
from typing import Any, BinaryIO
from xml.etree import ElementTree

import imagecodecs
import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.astronomy import fits_header, mosaic
from deblur_cli.files.document import Document, Opened
from deblur_cli.image.source import Source

_SPACE, _SIGNATURE, _ALIGNMENT = "http://www.pixinsight.com/xisf", b"XISF0100", 4096
_TYPES = {"UInt8": "u1", "UInt16": "u2", "UInt32": "u4", "UInt64": "u8", "Float32": "f4", "Float64": "f8"}
_CODECS = {"zlib": "zlib_decode", "lz4": "lz4_decode", "lz4hc": "lz4_decode", "zstd": "zstd_decode"}
_OF_THE_BLOCK = ("compression", "subblocks", "checksum", "byteOrder", "pixelStorage")
# PixInsight stores these beside an integration.
_ANCILLARY = ("Rejection", "SlopeMap", "WeightMap", "rejection", "slope", "weight", "crop_mask")
_COMMENTARY = ("HISTORY", "COMMENT")


@dataclass
class _Original:
    root: ElementTree.Element
    file: BinaryIO


def read(opened: Opened) -> Document:
    """Read the first picture and those like it. The writer copies the others, such as masks and maps."""
    (length,) = struct.unpack("<8xI4x", opened.file.read(16))
    opened.check_size((length,), 8)
    root = ElementTree.fromstring(opened.file.read(length).rstrip(b"\0"))
    document = Document("xisf", [], native=_Original(root, opened.file), native_name="the XISF properties")
    pictures = _pictures(root)
    for image in pictures:
        document.keywords.append(_keywords(image))
        document.pages.append(_source(opened, image, document.keywords[-1], document.notes))
    if others := [each for each in root.findall("{*}Image") if each not in pictures]:
        document.native_name = "the XISF properties and other images"
    if copied := [each.get("id", "unnamed") for each in others if not _is_ancillary(each)]:
        document.notes.append(
            f"the images {', '.join(copied)} differ from the first in size or type, so they were not "
            "restored; give them files of their own"
        )
    if not document.pages:
        raise InputError("it holds no image; give an XISF file that does")
    if (profile := root.find("{*}Image/{*}ICCProfile")) is not None:
        document.icc = _block(opened, profile)
    return document


def _pictures(root: ElementTree.Element) -> list[ElementTree.Element]:
    images = root.findall("{*}Image")
    images = [each for each in images if not _is_ancillary(each)] or images
    kinds = [(each.get("geometry"), each.get("imageType")) for each in images]
    return [each for each, kind in zip(images, kinds, strict=True) if kind == kinds[0]]


def _is_ancillary(image: ElementTree.Element) -> bool:
    return any(image.get(key, "").startswith(_ANCILLARY) for key in ("imageType", "id"))


def _keywords(image: ElementTree.Element) -> Any:
    """Return an image's FITS keywords as a header, with its colour filter array as BAYERPAT."""
    cards = []
    for each in image.iterfind("{*}FITSKeyword"):
        name, comment = each.get("name", "").strip(), each.get("comment", "")
        cards.append(
            (name, comment, "") if name in _COMMENTARY else (name, _value(each.get("value", "")), comment)
        )
    if (filters := image.find("{*}ColorFilterArray")) is not None:
        cards = [card for card in cards if card[0] != "BAYERPAT"]
        cards.append(("BAYERPAT", filters.get("pattern", ""), ""))
    return fits_header.from_cards(cards)


def _source(opened: Opened, image: ElementTree.Element, header: Any, notes: list[str]) -> Source:
    *sides, count = map(int, image.attrib["geometry"].split(":"))
    if image.get("sampleFormat") not in _TYPES or len(sides) not in (2, 3):
        raise InputError("its samples are complex, or not a picture or a stack; save it as 32-bit floats")
    dtype = np.dtype(_TYPES[image.attrib["sampleFormat"]])
    opened.check_size((count, *sides[::-1]), dtype.itemsize)
    stored = dtype.newbyteorder(">" if image.get("byteOrder") == "big" else "<")
    samples = np.frombuffer(_block(opened, image), stored).astype(dtype)
    if image.get("pixelStorage", "Planar") == "Planar":
        pixels = np.moveaxis(samples.reshape(count, *sides[::-1]), 0, -1)
    else:
        pixels = samples.reshape(*sides[::-1], count)
    is_scaled, axes = dtype.kind == "f", "ZYX"[-len(sides) :] + "S" * (count > 1)
    source = Source(
        pixels if count > 1 else pixels[..., 0],
        axes,
        alpha="straight" if count == (2 if image.get("colorSpace", "Gray") == "Gray" else 4) else None,
        measurement="an XISF file",
        # Floats have been scaled to 0..1, and the camera's keywords have not.
        facts={} if is_scaled else fits_header.facts([header]),
    )
    return mosaic.parted(source, fits_header.bayer_pattern([header]), notes)


def _value(text: str) -> Any:
    """Return what a keyword's value means. It is spelled as on a FITS card."""
    text = text.strip()
    if text in ("T", "F"):
        return text == "T"
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return text.removeprefix("'").removesuffix("'").replace("''", "'").rstrip()


def _spelled(value: Any) -> str:
    """Return a keyword's value as a FITS card spells it."""
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return repr(value).upper() if isinstance(value, int | float) else ""


def _block(opened: Opened, element: ElementTree.Element) -> bytes:
    kind, *place = element.attrib["location"].split(":")
    if kind == "attachment":
        stored = _attached(opened.file, place)
    elif kind in ("inline", "embedded"):
        element = element if kind == "inline" else element.findall("{*}Data")[0]
        is_hex = (place[0] if place else element.get("encoding")) == "hex"
        stored = bytes.fromhex(element.text or "") if is_hex else base64.b64decode(element.text or "")
    else:
        raise InputError("its samples are in another file; save it as one monolithic XISF")
    if "compression" not in element.attrib:
        return stored
    name, size, *item = element.attrib["compression"].split(":")
    opened.check_size((int(size),), 1)
    parts = [part.split(",") for part in element.get("subblocks", f"{len(stored)},{size}").split(":")]
    ends, decode = (
        itertools.accumulate(int(part[0]) for part in parts),
        getattr(imagecodecs, _CODECS[name.split("+")[0]]),
    )
    plain = b"".join(
        decode(stored[end - int(packed) : end], out=min(int(whole), int(size)))
        for (packed, whole), end in zip(parts, ends, strict=True)
    )
    if not item:
        return plain
    shuffled = len(plain) // int(item[0]) * int(item[0])
    return np.frombuffer(plain, np.uint8, shuffled).reshape(int(item[0]), -1).T.tobytes() + plain[shuffled:]


def _attached(file: BinaryIO, place: list[str]) -> bytes:
    start, size = map(int, place)
    if size < 0 or start + size > file.seek(0, 2):
        raise InputError("it is cut short; copy it again")
    file.seek(start)
    return file.read(size)


def write(file: BinaryIO, document: Document) -> None:
    """Write a monolithic, uncompressed file, with the properties and other images of an XISF input."""
    root = copy.deepcopy(document.native.root) if document.format == "xisf" else _new_header(document)
    blocks: dict[ElementTree.Element, Any] = {}
    images = _pictures(root) if document.format == "xisf" else root.findall("{*}Image")
    for image, page in zip(images, document.pages, strict=True):
        blocks[image] = _describe(image, page, document).data
        for old in image.findall("{*}Thumbnail") + image.findall("{*}Data"):
            image.remove(old)
    for element in root.iter():
        kind, *place = element.get("location", "").split(":")
        if kind == "attachment" and element not in blocks:
            blocks[element] = memoryview(_attached(document.native.file, place))
    ElementTree.register_namespace("", _SPACE)
    # No place takes more than 64 characters to state.
    start = end = 16 + len(ElementTree.tostring(root, "utf-8", xml_declaration=True)) + 64 * len(blocks)
    places = []
    for element, block in blocks.items():
        places.append(start := end + -end % _ALIGNMENT)
        element.set("location", f"attachment:{start}:{block.nbytes}")
        end = start + block.nbytes
    header = ElementTree.tostring(root, "UTF-8", xml_declaration=True).replace(b"'", b'"', 4)
    end = file.write(_SIGNATURE + struct.pack("<I4x", len(header)) + header)
    for start, block in zip(places, blocks.values(), strict=True):
        end += file.write(bytes(start - end)) + file.write(block)


def _new_header(document: Document) -> ElementTree.Element:
    root = ElementTree.Element(f"{{{_SPACE}}}xisf", version="1.0")
    for _, header in itertools.zip_longest(document.pages, document.keywords):
        image = _add(root, "Image")
        for name, value, comment in fits_header.descriptive_cards(header) if header else ():
            value, comment = ("", value) if name in _COMMENTARY else (_spelled(value), comment)
            _add(image, "FITSKeyword", name=name, value=value, comment=comment)
        if document.icc:
            _add(image, "ICCProfile", location="inline:base64").text = base64.b64encode(document.icc).decode()
    about, now = _add(root, "Metadata"), datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    _add(about, "Property", id="XISF:CreationTime", type="TimePoint", value=now)
    _add(about, "Property", id="XISF:CreatorApplication", type="String").text = "deblur"
    return root


def _add(parent: ElementTree.Element, tag: str, **attributes: str) -> ElementTree.Element:
    return ElementTree.SubElement(parent, f"{{{_SPACE}}}{tag}", attributes)


def _describe(image: ElementTree.Element, page: Source, document: Document) -> Array:
    """Set the element's attributes, and return its samples as they are stored."""
    pixels = np.asarray(page.pixels[...])
    pixels = np.moveaxis(pixels, page.axes.index("S"), 0) if "S" in page.axes else pixels[None]
    name = next((name for name, code in _TYPES.items() if pixels.dtype.newbyteorder("=") == code), None)
    name = name or ("Float32" if pixels.dtype.itemsize <= 2 else "Float64")
    for key in _OF_THE_BLOCK:
        image.attrib.pop(key, None)
    geometry = ":".join(map(str, pixels.shape[::-1]))
    image.attrib.update(geometry=geometry, sampleFormat=name)
    image.attrib.setdefault("colorSpace", "RGB" if len(pixels) >= 3 else "Gray")
    if name.startswith("Float"):
        _set_bounds(image, pixels, page.white, document.notes)
    else:
        image.attrib.pop("bounds", None)
    if document.history:
        _add(image, "FITSKeyword", name="HISTORY", value="", comment=document.history)
    return np.ascontiguousarray(pixels, "<" + _TYPES[name])


def _set_bounds(image: ElementTree.Element, pixels: Array, white: float | None, notes: list[str]) -> None:
    """State the values of black and white. A reader maps them onto 0..1, so the input's own must stay."""
    finite = np.isfinite(pixels)
    if "bounds" not in image.attrib:
        low = 0.0 if white else float(pixels.min(initial=0, where=finite))
        high = float(white or pixels.max(initial=1, where=finite))
        image.set("bounds", f"{low!r}:{high!r}")
    low, high = map(float, image.attrib["bounds"].split(":"))
    if beyond := np.count_nonzero(finite & ((pixels < low) | (pixels > high))):
        notes.append(
            f"{beyond:,} values lie outside the XISF bounds {low:g}:{high:g}; the file keeps them, but "
            "PixInsight clips them on opening; write FITS to rescale them there instead"
        )
