"""The 8-bit formats that Pillow reads exactly: JPEG, WebP, BMP and GIF."""

from __future__ import annotations

import io
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageSequence

from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, Opened
from deblur_cli.files.metadata import exif
from deblur_cli.image.source import Source


def read(opened: Opened) -> Document:
    """Read a WebP, BMP or GIF file, upright."""
    return exif.settle(read_as_stored(opened))


def read_as_stored(opened: Opened) -> Document:
    """Read a JPEG, WebP, BMP or GIF file, and leave its orientation unapplied."""
    is_lossy_webp = _is_lossy_webp(opened.file)
    opened.file.seek(0)
    # Sizes are checked below, against the memory allowed.
    Image.MAX_IMAGE_PIXELS = None
    image = Image.open(opened.file, formats=("JPEG", "WEBP", "BMP", "GIF"))
    name = "jpeg" if image.format == "MPO" else str(image.format).lower()
    count, notes = 1 if name == "jpeg" else getattr(image, "n_frames", 1), []
    opened.check_size((count, image.height, image.width, len(image.getbands()) + (count > 1) * 2), 1)
    info = dict(image.info)
    if image.mode == "CMYK":
        notes.append(
            "CMYK was converted to RGB" + (", without its profile" if info.pop("icc_profile", None) else "")
        )
    frames, durations = frames_of(image, count)
    source = source_of(
        np.stack(frames) if count > 1 else frames[0], count > 1, lossy=name == "jpeg" or is_lossy_webp
    )
    document = Document(
        name,
        [source],
        info.get("icc_profile") or None,
        info.get("exif") or None,
        info.get("xmp") or None,
        notes=notes,
    )
    # Pillow makes up 72 for a JPEG that states no resolution.
    stated = name != "jpeg" or info.get("jfif_unit") in (1, 2) or 282 in exif.parsed(document.exif)
    if stated and all(dots > 0 for dots in info.get("dpi", (0,))):
        document.dpi = float(info["dpi"][0]), float(info["dpi"][1])
    if count > 1:
        document.timing = {"duration": durations, "loop": info.get("loop", 1)}
    return document


def frames_of(image: Image.Image, count: int) -> tuple[list[Array], list[float]]:
    """Return the first frames as grey or RGB, with any alpha, and how long each is shown."""
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    frames, durations = [], []
    for _, frame in zip(range(count), ImageSequence.Iterator(image), strict=False):
        frames.append(np.asarray(frame if frame.mode == mode else frame.convert(mode)))
        durations.append(frame.info.get("duration", 100))
    return frames, durations


def _is_lossy_webp(file: BinaryIO) -> bool:
    """Return whether the first picture of a WebP is lossy. Alpha or a profile may come before it."""
    if file.read(12)[8:] != b"WEBP":
        return False
    while len(head := file.read(8)) == 8 and head[:4] not in (b"VP8 ", b"VP8L"):
        size = int.from_bytes(head[4:], "little")
        # A frame's own chunks follow its header.
        file.seek(16 if head[:4] == b"ANMF" else size + size % 2, 1)
    return head[:4] == b"VP8 "


def source_of(pixels: Array, frames: bool = False, lossy: bool = False) -> Source:
    """Name the axes of an array that has any frames first and any colours last."""
    coloured = pixels.ndim - frames == 3
    alpha = coloured and pixels.shape[-1] in (2, 4)
    return Source(
        pixels, "T" * frames + "YX" + "S" * coloured, alpha="straight" if alpha else None, lossy=lossy
    )


def to_16_bits(pixels: Array, bits: int) -> Array:
    """Scale samples of this many bits so that white is 65,535."""
    return (pixels * np.float32(65535 / (2**bits - 1))).round().astype(np.uint16)


def interleaved(source: Source) -> Array:
    """Return the pixels as (frames, rows, columns), with any colours last."""
    inner = [source.axes.index(axis) for axis in "YXS" if axis in source.axes]
    pixels = np.moveaxis(np.asarray(source.pixels[...]), inner, range(-len(inner), 0))
    pixels = pixels.reshape(-1, *pixels.shape[-len(inner) :])
    return pixels[..., 0] if "S" in source.axes and pixels.shape[-1] == 1 else pixels


def write_bmp(file: BinaryIO, document: Document) -> None:
    """Write the first frame as BMP."""
    file.write(encode_still(document.pages[0], "BMP", **({"dpi": document.dpi} if document.dpi else {})))


def write_webp(file: BinaryIO, document: Document) -> None:
    """Write a WebP picture or animation. It is lossless unless the document has a quality."""
    first, *rest = map(Image.fromarray, interleaved(document.pages[0]))
    if first.mode in ("L", "LA") and document.icc:
        document.notes.append("WebP has no grey mode, so the grey ICC profile was dropped; PNG keeps it")
        document.icc = None
    frames = {"save_all": True, "append_images": rest} if rest else {}
    if rest and document.timing:
        frames["duration"] = [min(round(each), 2**24 - 1) for each in document.timing["duration"]]
        frames["loop"] = min(document.timing["loop"], 2**16 - 1)
    coding = {"quality": document.quality} if document.quality else {"lossless": True}
    first.save(file, "WEBP", exact=True, **coding, **frames, **metadata(document))


def encode_still(source: Source, name: str, **options: Any) -> bytes:
    """Return the first frame, without its alpha, as a file of this format."""
    pixels = interleaved(source)[0]
    if source.alpha:
        pixels = pixels[..., 0] if pixels.shape[-1] == 2 else pixels[..., :-1]
    # Given a real file, Pillow writes past Python, and misses a disk that fills up.
    encoded = io.BytesIO()
    Image.fromarray(pixels).save(encoded, name, **options)
    return encoded.getvalue()


def metadata(document: Document) -> dict[str, Any]:
    """Return the document's profile, EXIF, XMP and resolution as options for Pillow's writers."""
    found = {
        "icc_profile": document.icc,
        "exif": document.exif and b"Exif\0\0" + document.exif,
        "xmp": document.xmp,
        "dpi": document.dpi,
    }
    return {key: value for key, value in found.items() if value}
