"""The formats: how each is recognised, and what each can hold."""

from __future__ import annotations

import math
from dataclasses import dataclass
from pathlib import Path

from deblur_cli.base.errors import InputError, SettingsError, short_repr
from deblur_cli.files.document import Document


@dataclass(frozen=True)
class Format:
    """A file format: its names, the functions that read and write it, and what it can hold."""

    title: str
    suffixes: tuple[str, ...]
    reader: str
    writer: str | None = None
    depths: tuple[str, ...] = ("8", "16", "float")
    holds: tuple[str, ...] = ()
    side: float = math.inf
    instead: str = "tiff"
    """What it is written as, where it cannot be written itself."""


_TAGS = ("icc", "exif", "xmp", "dpi")
_RAW = (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".orf", ".raf", ".rw2", ".pef", ".srw")
FORMATS = {
    "png": Format(
        "PNG",
        (".png", ".apng"),
        "photo.png.read",
        "photo.png.write",
        ("8", "16"),
        (*_TAGS, "alpha", "frames"),
    ),
    "jpeg": Format(
        "JPEG",
        (".jpg", ".jpeg", ".jpe", ".jfif"),
        "photo.jpeg.read",
        "photo.jpeg.write",
        ("8",),
        _TAGS,
        65500,
    ),
    "tiff": Format(
        "TIFF",
        (".tif", ".tiff", ".btf"),
        "tiff.reader.read",
        "tiff.writer.write",
        holds=(*_TAGS, "levels", "alpha", "frames", "stack", "pages"),
    ),
    "webp": Format(
        "WebP",
        (".webp",),
        "photo.raster.read",
        "photo.raster.write_webp",
        ("8",),
        ("icc", "exif", "xmp", "alpha", "frames"),
        16383,
    ),
    "avif": Format(
        "AVIF",
        (".avif", ".avifs"),
        "photo.avif.read",
        "photo.avif.write",
        ("8",),
        ("icc", "exif", "xmp", "alpha", "frames"),
        16384,
    ),
    # Its 10 or 12 bits cannot be written together with metadata, so by default it becomes TIFF.
    "deep avif": Format("AVIF", (), "photo.avif.read"),
    "bmp": Format("BMP", (".bmp",), "photo.raster.read", "photo.raster.write_bmp", ("8",), ("dpi",)),
    "fits": Format(
        "FITS",
        (".fits", ".fit", ".fts"),
        "astronomy.fits.read",
        "astronomy.fits.write",
        holds=("keywords", "alpha", "frames", "stack", "pages"),
    ),
    "xisf": Format(
        "XISF",
        (".xisf",),
        "astronomy.xisf.read",
        "astronomy.xisf.write",
        holds=("icc", "keywords", "alpha", "stack", "pages"),
    ),
    "npy": Format("NPY", (".npy",), "npy.read", "npy.write", holds=("alpha", "frames", "stack")),
    "zarr": Format(
        "OME-Zarr",
        (".zarr",),
        "microscopy.ome_zarr.read",
        "microscopy.ome_zarr.write",
        holds=("levels", "frames", "stack", "pages"),
    ),
    "gif": Format("GIF", (".gif",), "photo.raster.read", instead="png"),
    "heic": Format("HEIC", (".heic", ".heif", ".hif"), "photo.heic.read"),
    "nd2": Format("ND2", (".nd2",), "microscopy.nd2.read"),
    "czi": Format("CZI", (".czi",), "microscopy.czi.read"),
    "lif": Format("LIF", (".lif",), "microscopy.lif.read"),
    "raw": Format("camera RAW", _RAW, "photo.raw.read"),
    "ser": Format("SER", (".ser",), "astronomy.ser.read"),
    "video": Format("video", (".avi", ".mp4", ".m4v", ".mov"), "video.read"),
}
VIDEOS = ("ser", "video")
"""The formats that are read only as the frames of one scene."""
LOSSY = ("jpeg", "webp", "avif")
"""The formats that take a quality."""
PACKED_SUFFIXES = (".gz", ".fz")
_NAMES = {
    "icc": "the ICC profile",
    "exif": "EXIF",
    "xmp": "XMP",
    "dpi": "the resolution",
    "keywords": "the FITS header",
    "levels": "the pyramid levels",
}
_STARTS = {
    "png": (b"\x89PNG\r\n\x1a\n",),
    "jpeg": (b"\xff\xd8\xff",),
    "raw": (b"IIRO", b"IIRS", b"MMOR", b"IIU\0", b"FUJIFILMCCD-RAW", b"II*\0\x10\0\0\0CR"),
    "tiff": (b"II*\0", b"MM\0*", b"II+\0", b"MM\0+"),
    "gif": (b"GIF87a", b"GIF89a"),
    "fits": (b"SIMPLE  =", b"\x1f\x8b"),
    "xisf": (b"XISF0100",),
    "nd2": (b"\xda\xce\xbe\x0a",),
    "czi": (b"ZISRAWFILE",),
    "lif": (b"\x70\0\0\0",),
    "npy": (b"\x93NUMPY",),
    "ser": (b"LUCAM-RECORDER",),
}
_BRANDS = dict.fromkeys((b"heic", b"heix", b"heim", b"heis", b"hevc", b"mif1", b"msf1"), "heic") | {
    b"crx ": "raw"
}


def is_lossy(name: str, quality: int | None) -> bool:
    """Return whether writing this format, at this quality, changes pixels."""
    return name in LOSSY and (name != "webp" or quality is not None)


def by_content(head: bytes) -> str | None:
    """Return the format that a file's first bytes show, or None."""
    if head[:4] == b"RIFF" and head[8:12] == b"WEBP":
        return "webp"
    if (head[:4], head[8:12]) == (b"RIFF", b"AVI ") or head[4:8] in (b"moov", b"mdat", b"wide"):
        return "video"
    if head[:2] == b"BM" and head[15:18] == b"\0\0\0":
        return "bmp"
    if head[4:8] == b"ftyp":
        brands = {head[at : at + 4] for at in range(8, min(len(head), int.from_bytes(head[:4], "big")), 4)}
        return "avif" if brands & {b"avif", b"avis"} else _BRANDS.get(head[8:12], "video")
    return next((name for name, starts in _STARTS.items() if head.startswith(starts)), None)


def by_suffix(path: Path) -> str | None:
    """Return the format that a file's name suggests, or None."""
    if path.suffix.lower() in PACKED_SUFFIXES:
        return "fits" if by_suffix(path.with_suffix("")) == "fits" else None
    return next((name for name, kind in FORMATS.items() if path.suffix.lower() in kind.suffixes), None)


def writable(name: str, depth: str = "auto") -> str:
    """Return the format that an input of this one is written in by default."""
    name = name if FORMATS[name].writer else FORMATS[name].instead
    return name if depth in ("auto", *FORMATS[name].depths) else "tiff"


def output_format(path: Path, depth: str = "auto") -> str:
    """Return the format that an output's name asks for. It must be writable at this depth."""
    name = by_suffix(path)
    if name is None or not FORMATS[name].writer or path.suffix.lower() in PACKED_SUFFIXES:
        known = ", ".join(kind.suffixes[0] for kind in FORMATS.values() if kind.writer)
        raise SettingsError(
            f"{path}: cannot write {short_repr(path.suffix)} files; "
            f"end the name in one of {known}, or in / for a folder"
        )
    if depth not in ("auto", *FORMATS[name].depths):
        raise SettingsError(f"{path}: {FORMATS[name].title} cannot hold --depth {depth}; write TIFF instead")
    return name


def fitting_depth(name: str, document: Document, depth: str) -> tuple[str, list[str]]:
    """Return the depth to write, with any warnings. Raise if the format cannot hold the image at all."""
    kind, page = FORMATS[name], document.pages[0]
    planes = math.prod(page.pixels.shape) // math.prod(map(page.length, "YXS"))
    needs = (
        "pages"
        if len(document.pages) > 1
        else None
        if planes == 1
        else "frames"
        if document.timing or page.axes.startswith("TYX")
        else "stack"
    )
    if needs and needs not in kind.holds:
        raise InputError(
            f"it has several pages or planes, which {kind.title} cannot hold; write TIFF instead"
        )
    if max(page.length("Y"), page.length("X")) > kind.side or (
        "stack" not in kind.holds and page.length("S") > 4
    ):
        raise InputError(f"it is too large for {kind.title}; write TIFF instead")
    own = {"uint8": "8", "uint16": "16"}.get(page.pixels.dtype.name)
    if depth != "auto" or "float" in kind.depths:
        return depth, []
    if own in kind.depths:
        return own if page.white else "auto", []
    return kind.depths[-1], [
        f"{kind.title} cannot hold {page.pixels.dtype.name}, so full scale became white in "
        f"{kind.depths[-1]} bits; TIFF keeps the values"
    ]


def losses(name: str, document: Document) -> list[str]:
    """Return warnings that name whatever of the document this format has no room for."""
    kind = FORMATS[name]
    lost = [title for key, title in _NAMES.items() if getattr(document, key) and key not in kind.holds]
    if document.cicp and not document.icc and name != "png":
        lost.append("the colour space")
    if any(page.alpha for page in document.pages) and "alpha" not in kind.holds:
        lost.append("transparency")
    if document.native_name and document.format != name:
        lost.append(document.native_name)
    notes = []
    if lost:
        notes.append(
            f"{kind.title} cannot hold {', '.join(lost)}, now dropped; another output format keeps more"
        )
    if document.attachments and not name == document.format == "jpeg":
        remedy = "JPEG output keeps" if document.format == "jpeg" else "hold on to the original if you need"
        notes.append(
            f"the {' and the '.join(document.attachments)} cannot be written to {kind.title}; "
            f"{remedy} {'them' if document.attachments[1:] else 'it'}"
        )
    return notes
