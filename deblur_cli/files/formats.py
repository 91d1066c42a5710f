"""The formats: how each is recognised, and what each can hold."""

from __future__ import annotations

import math
import os
import re
from dataclasses import dataclass
from pathlib import Path

from deblur_cli.base.errors import InputError, SettingsError, short_repr
from deblur_cli.files.document import Document


@dataclass(frozen=True)
class Format:
    """A file format: its names, the functions that read and write it, and what it can hold."""

    title: str
    suffixes: tuple[str, ...]
    signature: bytes | None
    """A regular expression for the first bytes of a file."""
    reader: str
    """The module in this package whose `read` opens it. It is imported only when it is needed."""
    writer: str | None = None
    """The function that writes it, as module:name."""
    holds: tuple[str, ...] = ()
    """Its metadata, and whether it takes alpha, frames in time, a stack of any axes, and several pages."""
    depths: tuple[str, ...] = ("8", "16", "float")
    longest_side: float = math.inf


_TAGS = ("icc", "exif", "xmp")
_WEB = (*_TAGS, "alpha", "frames")
_ARRAY = ("alpha", "frames", "stack")
FORMATS = {
    "png": Format("PNG", (".png", ".apng"), rb"\x89PNG\r\n\x1a\n", "photo.png", "photo.png:write",
                  (*_WEB, "dpi", "cicp"), ("8", "16")),
    "jpeg": Format("JPEG", (".jpg", ".jpeg", ".jpe", ".jfif"), rb"\xff\xd8\xff", "photo.jpeg",
                   "photo.jpeg:write", (*_TAGS, "dpi"), ("8",), 65500),
    "tiff": Format("TIFF", (".tif", ".tiff", ".btf"), rb"II[*+]\0(?!\x10\0\0\0CR)|MM\0[*+]", "tiff.reader",
                   "tiff.writer:write", (*_TAGS, *_ARRAY, "dpi", "levels", "pages")),
    "webp": Format("WebP", (".webp",), rb"RIFF....WEBP", "photo.pillow", "photo.pillow:write_webp",
                   _WEB, ("8",), 16383),
    "avif": Format("AVIF", (".avif", ".avifs"), rb"....ftyp(....)*avi[fs]", "photo.avif", "photo.avif:write",
                   _WEB, ("8",), 16384),
    # Its 10 or 12 bits cannot be written together with metadata, so by default it becomes TIFF.
    "deep avif": Format("AVIF", (), None, "photo.avif"),
    "bmp": Format("BMP", (".bmp",), rb"BM.{13}\0\0\0", "photo.pillow", "photo.pillow:write_bmp",
                  ("dpi",), ("8",)),
    "fits": Format("FITS", (".fits", ".fit", ".fts"), rb"SIMPLE  =|\x1f\x8b", "astronomy.fits",
                   "astronomy.fits:write", (*_ARRAY, "keywords", "pages")),
    "xisf": Format("XISF", (".xisf",), rb"XISF0100", "astronomy.xisf", "astronomy.xisf:write",
                   ("icc", "keywords", "alpha", "stack", "pages")),
    "npy": Format("NPY", (".npy",), rb"\x93NUMPY", "npy", "npy:write", _ARRAY),
    "zarr": Format("OME-Zarr", (".zarr",), None, "microscopy.ome_zarr", "microscopy.ome_zarr:write",
                   ("levels", "frames", "stack", "pages")),
    "gif": Format("GIF", (".gif",), rb"GIF8[79]a", "photo.pillow"),
    "heic": Format("HEIC", (".heic", ".heif", ".hif"), rb"....ftyp(hei[cxms]|hevc|m[is]f1)", "photo.heic"),
    "nd2": Format("ND2", (".nd2",), rb"\xda\xce\xbe\x0a", "microscopy.nd2"),
    "czi": Format("CZI", (".czi",), rb"ZISRAWFILE", "microscopy.czi"),
    "lif": Format("LIF", (".lif",), rb"\x70\0\0\0", "microscopy.lif"),
    # Most RAW files are TIFFs, which only their tags tell apart.
    "raw": Format("camera RAW",
                  (".dng", ".cr2", ".cr3", ".nef", ".nrw", ".arw", ".orf", ".raf", ".rw2", ".pef", ".srw"),
                  rb"IIR[OS]|MMOR|IIU\0|FUJIFILMCCD-RAW|II\*\0\x10\0\0\0CR|....ftypcrx ", "photo.raw"),
    "ser": Format("SER", (".ser",), rb"LUCAM-RECORDER", "astronomy.ser"),
    "video": Format("video", (".avi", ".mp4", ".m4v", ".mov"), rb"RIFF....AVI |....(moov|mdat|wide|ftyp)",
                    "video"),
}  # fmt: skip
VIDEOS = ("ser", "video")
"""The formats that are read only as the frames of one scene."""
LOSSY = ("jpeg", "webp", "avif")
"""The formats that take a quality."""
PACKED_SUFFIXES = (".gz", ".fz")
"""What follows the name of a compressed FITS file."""
ZARR_CREATOR = {"_creator": {"name": "deblur"}}
"""The attribute that marks a store as written by this program."""


def is_lossy(name: str, quality: int | None) -> bool:
    """Return whether writing this format, at this quality, changes pixels."""
    return name in LOSSY and (name != "webp" or quality is not None)


def is_zarr(path: Path) -> bool:
    """Return whether a folder is a Zarr store, of version 2 or 3."""
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup"))


def by_content(head: bytes) -> str | None:
    """Return the format that a file's first bytes show, or None."""
    for name, kind in FORMATS.items():
        if kind.signature and re.match(kind.signature, head, re.DOTALL):
            return name
    return None


def by_suffix(path: Path) -> str | None:
    """Return the format that a file's name suggests, or None."""
    suffix = path.suffix.lower()
    if suffix in PACKED_SUFFIXES and by_suffix(path.with_suffix("")) == "fits":
        return "fits"
    return next((name for name, kind in FORMATS.items() if suffix in kind.suffixes), None)


def default_output(name: str, depth: str, lossless: bool = False) -> str:
    """Return the format that an input of this one is written in at this depth, unless another is named."""
    name = "png" if name == "gif" else name
    if not FORMATS[name].writer or depth not in ("auto", *FORMATS[name].depths):
        return "tiff"
    return "png" if lossless and is_lossy(name, None) else name


def output_format(path: Path, depth: str = "auto") -> str:
    """Return the format that an output's name asks for. It must be writable at this depth."""
    name = by_suffix(path)
    if name is None or not FORMATS[name].writer or path.suffix.lower() in PACKED_SUFFIXES:
        known = ", ".join(kind.suffixes[0] for kind in FORMATS.values() if kind.writer)
        raise SettingsError(
            f"{path}: cannot write {short_repr(path.suffix)} files; "
            f"end the name in one of {known}, or in / for a folder"
        )
    if default_output(name, depth) != name:
        raise SettingsError(f"{path}: {FORMATS[name].title} cannot hold --depth {depth}; write TIFF instead")
    return name


def fitting_depth(name: str, document: Document, depth: str) -> tuple[str, list[str]]:
    """Return the depth to write, with any warnings. Raise if the format cannot hold the image at all."""
    kind, page = FORMATS[name], document.pages[0]
    height, width, samples = map(page.length, "YXS")
    has_planes = math.prod(page.pixels.shape) > height * width * samples
    series = "frames" if document.durations or page.axes.startswith("TYX") else "stack"
    if (has_planes and series not in kind.holds) or (document.pages[1:] and "pages" not in kind.holds):
        raise InputError(
            f"it has several pages or planes, which {kind.title} cannot hold; write TIFF instead"
        )
    if max(height, width) > kind.longest_side or (samples > 4 and "stack" not in kind.holds):
        raise InputError(f"it is too large for {kind.title}; write TIFF instead")
    if depth != "auto" or "float" in kind.depths:
        return depth, []
    stored, deepest = page.pixels.dtype.name, kind.depths[-1]
    if (own := stored.removeprefix("uint")) in kind.depths:
        return own if page.white else "auto", []
    return deepest, [
        f"{kind.title} cannot hold {stored}, so full scale became white in {deepest} bits; "
        "TIFF keeps the values"
    ]


def losses(name: str, document: Document) -> list[str]:
    """Return warnings that name whatever of the document this format has no room for."""
    title, holds = FORMATS[name].title, FORMATS[name].holds
    is_own_format = name == document.format
    parts = {
        "icc": document.icc and "the ICC profile",
        "exif": document.exif and "EXIF",
        "xmp": document.xmp and "XMP",
        "dpi": document.dpi and "the resolution",
        "keywords": document.keywords and "the FITS header",
        "levels": document.levels and "the pyramid levels",
        "cicp": document.cicp and not document.icc and "the colour space",
        "alpha": any(page.alpha for page in document.pages) and "transparency",
        "native": not is_own_format and document.native_name,
    }
    notes = []
    if lost := ", ".join(str(part) for key, part in parts.items() if part and key not in holds):
        notes.append(f"{title} cannot hold {lost}, now dropped; another output format keeps more")
    if document.attachments and not (is_own_format and name == "jpeg"):
        remedy = "JPEG output keeps" if document.format == "jpeg" else "hold on to the original if you need"
        notes.append(
            f"the {' and the '.join(document.attachments)} cannot be written to {title}; "
            f"{remedy} {'them' if document.attachments[1:] else 'it'}"
        )
    if document.pages[0].mosaic and "keywords" not in holds:
        notes.append("it is still a Bayer mosaic, but only FITS and XISF keep the pattern's name")
    if document.quality and name not in LOSSY:
        notes.append(f"{title} is lossless, so the quality was ignored")
    return notes
