"""Read and write the 8-bit formats that Pillow handles exactly: JPEG, WebP, BMP and GIF."""

from __future__ import annotations

import io
from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageSequence

from deblur_cli.base.types import Array
from deblur_cli.files.arrays import move_axes_last
from deblur_cli.files.document import Document, OpenFile
from deblur_cli.files.metadata import exif
from deblur_cli.image.source import Source

_RESOLUTION_TAG = 282
# WebP has 24 bits for a frame's milliseconds, and 16 for the loops.
_LONGEST_FRAME, _MOST_LOOPS = 2**24 - 1, 2**16 - 1


def read(opened: OpenFile) -> Document:
    """Read a WebP, BMP or GIF file, upright."""
    return exif.make_upright(read_as_stored(opened))


def read_as_stored(opened: OpenFile) -> Document:
    """Read a JPEG, WebP, BMP or GIF file, and leave its orientation unapplied."""
    is_lossy_webp = _is_lossy_webp(opened.file)
    image = open_lazily(opened.file, "JPEG", "WEBP", "BMP", "GIF")
    is_jpeg = image.format in ("JPEG", "MPO")
    count = 1 if is_jpeg else getattr(image, "n_frames", 1)
    opened.check_size((count, image.height, image.width, len(image.getbands()) + (count > 1) * 2))
    info = dict(image.info)
    document = with_metadata("jpeg" if is_jpeg else str(image.format).lower(), info)
    if image.mode == "CMYK":
        document.notes.append("CMYK was converted to RGB" + (", without its profile" if document.icc else ""))
        document.icc = None
    frames, durations = decode_frames(image, count)
    document.pages = [source_of(frames, lossy=is_jpeg or is_lossy_webp)]
    # Pillow makes up 72 for a JPEG that states no resolution.
    is_stated = not is_jpeg or info.get("jfif_unit") in (1, 2) or _RESOLUTION_TAG in exif.parse(document.exif)
    if is_stated and all(dots > 0 for dots in info.get("dpi", [0])):
        document.dpi = tuple(map(float, info["dpi"]))
    if count > 1:
        document.durations, document.loops = durations, info.get("loop", 1)
    return document


def open_lazily(file: BinaryIO, *formats: str) -> Image.Image:
    """Read the header of a picture of any size. The caller checks that against the memory allowed."""
    Image.MAX_IMAGE_PIXELS = None
    return Image.open(file, formats=formats)


def with_metadata(name: str, info: dict[Any, Any]) -> Document:
    """Return a document with no pages yet, and with the profile, EXIF and XMP of Pillow's `info`."""
    return Document(name, [], icc=info.get("icc_profile") or None, exif=info.get("exif"), xmp=info.get("xmp"))


def decode_frames(image: Image.Image, count: int) -> tuple[Array, list[float]]:
    """Return the first frames as grey or RGB, with any alpha, and the milliseconds that each is shown."""
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    frames, durations = [], []
    for _, frame in zip(range(count), ImageSequence.Iterator(image), strict=False):
        frames.append(np.asarray(frame if frame.mode == mode else frame.convert(mode)))
        durations.append(frame.info.get("duration", 100))
    return np.stack(frames) if count > 1 else frames[0][None], durations


def _is_lossy_webp(file: BinaryIO) -> bool:
    """Return whether the first picture of a WebP is lossy. Alpha or a profile may come before it."""
    if file.read(12)[8:] != b"WEBP":
        return False
    while (name := file.read(4)) not in (b"VP8 ", b"VP8L", b""):
        size = int.from_bytes(file.read(4), "little")
        # A frame's own chunks follow its header.
        file.seek(16 if name == b"ANMF" else size + size % 2, 1)
    return name == b"VP8 "


def source_of(frames: Array, lossy: bool = False) -> Source:
    """Name the axes of (frames, rows, columns), with any colours last. One frame is a still picture."""
    axes, is_still = "TYXS"[: frames.ndim], len(frames) == 1
    has_alpha = frames.shape[3:] in ((2,), (4,))
    pixels = frames[0] if is_still else frames
    return Source(pixels, axes[is_still:], alpha="straight" if has_alpha else None, lossy=lossy)


def frames_of(source: Source) -> Array:
    """Return the pixels as (frames, rows, columns), with any colours last."""
    height, width, samples = map(source.length, "YXS")
    frames = move_axes_last(source, "YXS").pixels[...].reshape(-1, height, width, samples)
    return frames if samples > 1 else frames[..., 0]


def to_16_bits(pixels: Array, bits: int) -> Array:
    """Scale samples of this many bits so that white is 65,535."""
    return (pixels * np.float32(65535 / (2**bits - 1))).round().astype(np.uint16)


def write_bmp(file: BinaryIO, document: Document) -> None:
    """Write a BMP picture."""
    file.write(encode(document, "BMP"))


def write_webp(file: BinaryIO, document: Document) -> None:
    """Write a WebP picture or animation. It is lossless unless the document has a quality."""
    if document.icc and document.pages[0].length("S") < 3:
        document.notes.append("WebP has no grey mode, so the grey ICC profile was dropped; PNG keeps it")
        document.icc = None
    coding = {"quality": document.quality} if document.quality else {"lossless": True}
    file.write(encode(document, "WEBP", exact=True, loop=min(document.loops, _MOST_LOOPS), **coding))


def encode(document: Document, name: str, **options: Any) -> bytes:
    """Return the first page with its metadata, as a file of Pillow's format of this name."""
    page = document.pages[0]
    first, *rest = map(Image.fromarray, frames_of(page))
    if page.alpha and name in ("JPEG", "BMP"):
        first = first.convert(first.mode.removesuffix("A"))
    stated = {
        "icc_profile": document.icc,
        "exif": document.exif and exif.PREFIX + document.exif,
        "xmp": document.xmp,
        "dpi": document.dpi,
        "append_images": rest,
        "duration": [min(round(each), _LONGEST_FRAME) for each in document.durations],
    }
    options |= {key: value for key, value in stated.items() if value}
    # Given a real file, Pillow writes past Python, and misses a disk that fills up.
    encoded = io.BytesIO()
    first.save(encoded, name, save_all=bool(rest), **options)
    return encoded.getvalue()
