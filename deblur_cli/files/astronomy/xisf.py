"""Read and write XISF 1.0, PixInsight's format: an XML header, and blocks of samples after it.

Its one library is under the GPL. The header is kept whole, with every block that it points at.
"""

from __future__ import annotations

import base64
import contextlib
import copy
import datetime
import io
import struct
from typing import Any, BinaryIO
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import imagecodecs
import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.astronomy import bayer, fits_header
from deblur_cli.files.document import Document, OpenFile
from deblur_cli.image.source import Source

_NAMESPACE = "http://www.pixinsight.com/xisf"
# The signature, and the length of the XML that follows.
_PREAMBLE = struct.Struct("<8sI4x")
_ALIGNMENT = 4096
# No block's place takes more characters to state.
_LOCATION_BYTES = 64
_TYPES = ("UInt8", "UInt16", "UInt32", "UInt64", "Float32", "Float64")
_CODECS = {"zlib": "zlib_decode", "lz4": "lz4_decode", "lz4hc": "lz4_decode", "zstd": "zstd_decode"}
_STORAGE_ATTRIBUTES = ("compression", "subblocks", "checksum", "byteOrder", "pixelStorage")
# PixInsight stores these beside an integration.
_ANCILLARY = ("Rejection", "SlopeMap", "WeightMap", "rejection", "slope", "weight", "crop_mask")
_COMMENTARY = ("HISTORY", "COMMENT")


def read(opened: OpenFile) -> Document:
    """Read the first picture and those like it. The writer copies the others, such as masks and maps."""
    _, length = _PREAMBLE.unpack(opened.read(0, _PREAMBLE.size))
    opened.check_size([length], 8)
    root = ElementTree.fromstring(opened.read(_PREAMBLE.size, length).rstrip(b"\0"))
    document = Document("xisf", [], native=(opened, root), native_name="the XISF properties")
    pictures = _pictures(root)
    if not pictures:
        raise InputError("it holds no image; give an XISF file that does")
    for number, image in enumerate(pictures):
        header = document.keywords[number] = _keywords(image)
        source = _decode(opened, image, fits_header.facts(header))
        document.pages.append(bayer.split(source, fits_header.bayer_pattern(header), document.notes))
    if others := [each for each in root.findall("{*}Image") if each not in pictures]:
        document.native_name = "the XISF properties and other images"
    if copied := [each.get("id", "unnamed") for each in others if not _is_ancillary(each)]:
        document.notes.append(
            f"the images {', '.join(copied)} differ from the first in size or type, so they were not "
            "restored; give them files of their own"
        )
    if (profile := root.find("{*}Image/{*}ICCProfile")) is not None:
        document.icc = _read_block(opened, profile)
    return document


def _pictures(root: Element) -> list[Element]:
    """Return the images to restore: the first that is no mask or map, and those of its size and type."""
    images = root.findall("{*}Image")
    images = [each for each in images if not _is_ancillary(each)] or images
    return [
        each
        for each in images
        if all(each.get(key) == images[0].get(key) for key in ("geometry", "imageType"))
    ]


def _is_ancillary(image: Element) -> bool:
    return any(image.get(key, "").startswith(_ANCILLARY) for key in ("imageType", "id"))


def _keywords(image: Element) -> Any:
    """Return an image's FITS keywords as a header, with its colour filter array as BAYERPAT."""
    cards = []
    for each in image.iterfind("{*}FITSKeyword"):
        name, value, comment = (each.get(key, "").strip() for key in ("name", "value", "comment"))
        cards.append((name, comment) if name in _COMMENTARY else (name, _parse_value(value), comment))
    header = fits_header.descriptive(cards)
    for filters in image.iterfind("{*}ColorFilterArray"):
        header["BAYERPAT"] = filters.get("pattern", "")
    return header


def _parse_value(text: str) -> Any:
    """Return what a keyword's value means. It is spelled as on a FITS card."""
    if text in ("T", "F"):
        return text == "T"
    for number in (int, float):
        with contextlib.suppress(ValueError):
            return number(text)
    return text.removeprefix("'").removesuffix("'").replace("''", "'").rstrip()


def _format_value(value: Any) -> str:
    """Return a keyword's value as a FITS card spells it."""
    if isinstance(value, bool):
        return "T" if value else "F"
    if isinstance(value, str):
        return "'" + value.replace("'", "''") + "'"
    return repr(value).upper() if isinstance(value, int | float) else ""


def _decode(opened: OpenFile, image: Element, facts: dict[str, float]) -> Source:
    count, *sides = map(int, reversed(image.attrib["geometry"].split(":")))
    name = image.get("sampleFormat", "")
    if name not in _TYPES or len(sides) not in (2, 3):
        raise InputError("its samples are complex, or not a picture or a stack; save it as 32-bit floats")
    dtype = np.dtype(name.lower())
    opened.check_size((count, *sides), dtype.itemsize)
    stored = dtype.newbyteorder(">" if image.get("byteOrder") == "big" else "<")
    samples = np.frombuffer(_read_block(opened, image), stored).astype(dtype)
    is_planar = image.get("pixelStorage", "Planar") == "Planar"
    pixels = (samples.reshape(count, -1).T if is_planar else samples).reshape(*sides, count)
    return Source(
        pixels if count > 1 else pixels[..., 0],
        "ZYX"[-len(sides) :] + "S" * (count > 1),
        alpha="straight" if count == (2 if image.get("colorSpace", "Gray") == "Gray" else 4) else None,
        measurement="an XISF file",
        # Floats have been scaled to 0..1, and the camera's keywords have not.
        facts={} if dtype.kind == "f" else facts,
    )


def _read_block(opened: OpenFile, element: Element) -> bytes:
    """Return the data that an element points at or holds, uncompressed."""
    kind, *place = element.attrib["location"].split(":")
    if kind == "attachment":
        stored = opened.read(*map(int, place))
    elif kind in ("inline", "embedded"):
        element = element if kind == "inline" else element.findall("{*}Data")[0]
        is_hex = "hex" in (*place, element.get("encoding"))
        stored = (bytes.fromhex if is_hex else base64.b64decode)(element.text or "")
    else:
        raise InputError("its samples are in another file; save it as one monolithic XISF")
    if "compression" not in element.attrib:
        return stored
    codec, *sizes = element.attrib["compression"].split(":")
    # An item of several bytes means that the bytes were shuffled: all first ones, then all second ones.
    size, item, *_ = *map(int, sizes), 1
    opened.check_size([size])
    decode, stream, plain = (
        getattr(imagecodecs, _CODECS[codec.removesuffix("+sh")]),
        io.BytesIO(stored),
        bytearray(),
    )
    for part in element.get("subblocks", f"{len(stored)},{size}").split(":"):
        packed, whole = map(int, part.split(","))
        plain += decode(stream.read(packed), out=min(whole, size))
    shuffled = len(plain) // item * item
    return np.frombuffer(plain, np.uint8, shuffled).reshape(item, -1).T.tobytes() + plain[shuffled:]


def write(file: BinaryIO, document: Document) -> None:
    """Write a monolithic, uncompressed file, with the properties and other images of an XISF input."""
    opened, root = document.native or (None, _new_header(document))
    root = copy.deepcopy(root)
    blocks: dict[Element, Any] = {
        image: _encode(image, page, document)
        for image, page in zip(_pictures(root), document.pages, strict=True)
    }
    for element in root.iter():
        kind, *place = element.get("location", "").split(":")
        if opened and kind == "attachment" and element not in blocks:
            blocks[element] = opened.read(*map(int, place))
    file.seek(_PREAMBLE.size + len(_to_bytes(root)) + _LOCATION_BYTES * len(blocks))
    for element, block in blocks.items():
        start = file.seek(-file.tell() % _ALIGNMENT, 1)
        size = file.write(block)
        element.set("location", f"attachment:{start}:{size}")
    header = _to_bytes(root)
    file.seek(0)
    file.write(_PREAMBLE.pack(b"XISF0100", len(header)) + header)


def _to_bytes(root: Element) -> bytes:
    ElementTree.register_namespace("", _NAMESPACE)
    return b'<?xml version="1.0" encoding="UTF-8"?>\n' + ElementTree.tostring(root, "utf-8")


def _new_header(document: Document) -> Element:
    root = Element(f"{{{_NAMESPACE}}}xisf", version="1.0")
    for number in range(len(document.pages)):
        image = _add(root, "Image")
        for name, value, comment in document.keywords[number].cards if number in document.keywords else ():
            value, comment = ("", value) if name in _COMMENTARY else (_format_value(value), comment)
            _add(image, "FITSKeyword", name=name, value=value, comment=comment)
        if document.icc:
            _add(image, "ICCProfile", location="inline:base64").text = base64.b64encode(document.icc).decode()
    about, now = _add(root, "Metadata"), datetime.datetime.now(datetime.UTC).isoformat(timespec="seconds")
    _add(about, "Property", id="XISF:CreationTime", type="TimePoint", value=now)
    _add(about, "Property", id="XISF:CreatorApplication", type="String").text = "deblur"
    return root


def _add(parent: Element, tag: str, **attributes: str) -> Element:
    return ElementTree.SubElement(parent, f"{{{_NAMESPACE}}}{tag}", attributes)


def _encode(image: Element, page: Source, document: Document) -> Array:
    """Make the element describe the page, and return the samples as they are stored."""
    pixels = page.pixels[...]
    pixels = np.moveaxis(pixels, page.axes.index("S"), 0) if "S" in page.axes else pixels[None]
    nearest = "Float32" if pixels.itemsize <= 2 else "Float64"
    name = next((name for name in _TYPES if name.lower() == pixels.dtype.name), nearest)
    image[:] = [child for child in image if not child.tag.endswith(("Thumbnail", "Data"))]
    for key in _STORAGE_ATTRIBUTES:
        image.attrib.pop(key, None)
    image.attrib.update(geometry=":".join(map(str, pixels.shape[::-1])), sampleFormat=name)
    image.attrib.setdefault("colorSpace", "RGB" if len(pixels) >= 3 else "Gray")
    if name.startswith("Float"):
        _set_bounds(image, pixels, page.white, document.notes)
    else:
        image.attrib.pop("bounds", None)
    if document.history:
        _add(image, "FITSKeyword", name="HISTORY", value="", comment=document.history)
    return np.ascontiguousarray(pixels, np.dtype(name.lower()).newbyteorder("<"))


def _set_bounds(image: Element, pixels: Array, white: float | None, notes: list[str]) -> None:
    """State the values of black and white. A reader maps them onto 0..1, so the input's own must stay."""
    finite = pixels[np.isfinite(pixels)]
    low, high = (0, white) if white else (finite.min(initial=0), finite.max(initial=1))
    low, high = map(float, image.attrib.setdefault("bounds", f"{float(low)}:{float(high)}").split(":"))
    if beyond := np.count_nonzero((finite < low) | (finite > high)):
        notes.append(
            f"{beyond:,} values lie outside the XISF bounds {low:g}:{high:g}; the file keeps them, but "
            "PixInsight clips them on opening; write FITS to rescale them there instead"
        )
