"""The 8-bit formats that Pillow reads exactly: JPEG, WebP, BMP, GIF and animated PNG."""

from __future__ import annotations

from typing import Any, BinaryIO

import numpy as np
from PIL import Image, ImageSequence

from deblur_cli.base.types import Array
from deblur_cli.files import exif
from deblur_cli.files.document import Document, Opened
from deblur_cli.image.source import Source

_JPEG_SEGMENT = 65500


def read(opened: Opened) -> Document:
    is_lossy_webp = b"VP8 " in opened.file.read(4096)
    opened.file.seek(0)
    # Sizes are checked below, against the memory allowed.
    Image.MAX_IMAGE_PIXELS = None
    image = Image.open(opened.file, formats=("JPEG", "WEBP", "BMP", "GIF", "PNG"))
    name = "jpeg" if image.format == "MPO" else str(image.format).lower()
    count, notes = 1 if name == "jpeg" else getattr(image, "n_frames", 1), []
    opened.check_size((count, image.height, image.width, len(image.getbands()) + (count > 1) * 2), 1)
    info = dict(image.info)
    if image.format == "MPO":
        notes.append("the previews or depth maps embedded in the JPEG were not kept")
    if image.mode == "CMYK":
        notes.append(
            "CMYK was converted to RGB" + (", without its profile" if info.pop("icc_profile", None) else "")
        )
    mode = ("L" if image.mode in ("1", "L", "LA") else "RGB") + "A" * image.has_transparency_data
    frames, durations = [], []
    for _, frame in zip(range(count), ImageSequence.Iterator(image), strict=False):
        frames.append(np.asarray(frame if frame.mode == mode else frame.convert(mode)))
        durations.append(frame.info.get("duration", 100))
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
    if name == "jpeg":
        iptc = [data for marker, data in getattr(image, "applist", ()) if marker == "APP13"]
        document.native = {"comment": info.get("comment"), "iptc": iptc}
        document.native_name = "the JPEG comment and IPTC fields" if iptc or info.get("comment") else None
    return exif.settle(document)


def source_of(pixels: Array, frames: bool = False, lossy: bool = False) -> Source:
    coloured = pixels.ndim - frames == 3
    alpha = coloured and pixels.shape[-1] in (2, 4)
    return Source(
        pixels, "T" * frames + "YX" + "S" * coloured, alpha="straight" if alpha else None, lossy=lossy
    )


def interleaved(source: Source) -> Array:
    """As (frames, rows, columns) with any colours last."""
    inner = [source.axes.index(axis) for axis in "YXS" if axis in source.axes]
    pixels = np.moveaxis(np.asarray(source.pixels[...]), inner, range(-len(inner), 0))
    pixels = pixels.reshape(-1, *pixels.shape[-len(inner) :])
    return pixels[..., 0] if "S" in source.axes and pixels.shape[-1] == 1 else pixels


def write_jpeg(file: BinaryIO, document: Document) -> None:
    options = _metadata(document)
    for key in ("exif", "xmp"):
        if len(options.get(key, b"")) > _JPEG_SEGMENT:
            document.notes.append(
                f"the {key.upper()} block is too large for JPEG and was dropped; PNG and TIFF keep it"
            )
            del options[key]
    if document.format == "jpeg":
        options["extra"] = b"".join(
            b"\xff\xed" + (len(data) + 2).to_bytes(2, "big") + data for data in document.native["iptc"]
        )
        options["comment"] = document.native["comment"]
    _write_still(file, document, "JPEG", quality=95, subsampling=0, **options)


def write_bmp(file: BinaryIO, document: Document) -> None:
    _write_still(file, document, "BMP", **({"dpi": document.dpi} if document.dpi else {}))


def write_webp(file: BinaryIO, document: Document) -> None:
    first, *rest = map(Image.fromarray, interleaved(document.pages[0]))
    if first.mode in ("L", "LA") and document.icc:
        document.notes.append("WebP has no grey mode, so the grey ICC profile was dropped; PNG keeps it")
        document.icc = None
    frames = {"save_all": True, "append_images": rest, **(document.timing or {})} if rest else {}
    first.save(file, "WEBP", lossless=True, exact=True, **frames, **_metadata(document))


def _write_still(file: BinaryIO, document: Document, name: str, **options: Any) -> None:
    import imageio.v3 as iio

    source = document.pages[0]
    pixels = interleaved(source)[0]
    if source.alpha:
        pixels = pixels[..., 0] if pixels.shape[-1] == 2 else pixels[..., :-1]
    file.write(
        iio.imwrite(
            "<bytes>", pixels, plugin="pillow", extension=f".{name.lower()}", is_batch=False, **options
        )
    )


def _metadata(document: Document) -> dict[str, Any]:
    found = {
        "icc_profile": document.icc,
        "exif": document.exif and b"Exif\0\0" + document.exif,
        "xmp": document.xmp,
        "dpi": document.dpi,
    }
    return {key: value for key, value in found.items() if value}
