"""Read any image file by its content, and write one by its name."""

from __future__ import annotations

import contextlib
import importlib.util
import io
import os
import shutil
import sys
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deblur_cli.base.errors import DeblurError, InputError, reason
from deblur_cli.files import formats, zarr_stores
from deblur_cli.files.astronomy import mosaic
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.disk import copy_folder
from deblur_cli.files.document import Document, Opened
from deblur_cli.files.formats import FORMATS, PACKED_SUFFIXES
from deblur_cli.files.metadata import colour, xmp
from deblur_cli.files.opening import open_bytes
from deblur_cli.image.source import Source

_HEAD = 64


@contextlib.contextmanager
def open_image(path: Path, memory: int) -> Iterator[Document]:
    """Open an image of any format. A large one is read as it is needed, so only within the block."""
    with contextlib.ExitStack() as stack:
        name = None
        try:
            if path.is_dir():
                name = "zarr"
                document = _function(FORMATS[name].reader)(path)
            else:
                file = (
                    sys.stdin.buffer
                    if path == STANDARD
                    else stack.enter_context(open_bytes(path, memory // 2))
                )
                regular = path != STANDARD and path.is_file()
                opened = Opened(
                    file if regular else io.BytesIO(file.read(memory // 2)), path if regular else None, memory
                )
                name = _identify(opened)
                document = _function(FORMATS[name].reader)(opened)
        except DeblurError:
            raise
        except MemoryError:
            raise InputError(
                "there is not enough memory to read it; save it as tiled TIFF, which is streamed"
            ) from None
        except Exception as error:
            if name is None and isinstance(error, OSError):
                raise InputError(f"{reason(error)}; check the path{_near_miss(path)}") from None
            title = FORMATS[name].title if name else "an image"
            cause = (
                "its header is not valid"
                if type(error).__name__ == "UnidentifiedImageError"
                else reason(error)
            )
            raise InputError(
                f"cannot be read as {title} ({cause}); it may be cut short or damaged, so copy it again"
            ) from None
        document.read_as = [page.pixels.dtype.name for page in document.pages]
        yield document


def format_of(path: Path) -> str | None:
    """Guess the format from the first bytes, to name the output before the file is decoded."""
    try:
        if path.is_dir():
            return "zarr"
        if not path.is_file():
            return formats.by_suffix(path)
        with path.open("rb") as file:
            found = formats.by_content(file.read(_HEAD))
            if found == "avif" and _function("photo.avif.is_deep")(file):
                return "deep avif"
    except OSError:
        found = None
    return "raw" if found == "tiff" and formats.by_suffix(path) == "raw" else found or formats.by_suffix(path)


def check_target(path: Path, name: str) -> None:
    """Refuse a place where writing would harm a Zarr store, or delete a folder that is not ours."""
    if path != STANDARD:
        zarr_stores.check_outside_stores(path)
        if os.path.exists(path) and os.path.isdir(path) != (name == "zarr"):
            kind = "folder" if os.path.isdir(path) else "file"
            raise InputError(f"{path} is a {kind}, so it will not be replaced; choose another name with -o")
        if name == "zarr":
            zarr_stores.check_replaceable(path)


def write_image(
    staging: Staging, path: Path, name: str, document: Document, quality: int | None = None
) -> list[str]:
    """Stage the document in this format, and return warnings of what had to be dropped or changed.

    `quality`, from 1 to 100, is for the lossy formats.
    """
    check_target(path, name)
    document = document.with_stored_axes()
    # A plain TIFF has no place for the distance between slices, and runs like pages together into a stack.
    has_optics = any({"step", "na"} & set(page.facts) for page in document.pages)
    needs_ome = document.format in ("nd2", "czi", "lif") or (document.format != "tiff" and has_optics)
    as_ome = needs_ome or _is_named_ome(path)
    has_mosaic = any(page.mosaic for page in document.pages)
    document = replace(
        document, pages=list(map(mosaic.joined, document.pages)), quality=quality, as_ome=as_ome
    )
    if document.cicp and not document.icc and name != "png" and "icc" in FORMATS[name].holds:
        document.icc = colour.profile_for(*document.cicp, grey=document.pages[0].length("S") < 3)
    document.notes = formats.losses(name, document)
    if has_mosaic and "keywords" not in FORMATS[name].holds:
        document.notes.append("it is still a Bayer mosaic, but only FITS and XISF keep the pattern's name")
    if quality and name not in formats.LOSSY:
        document.notes.append(f"{FORMATS[name].title} is lossless, so the quality was ignored")
    if document.xmp and not (name == document.format == "jpeg" and document.native.extended_xmp):
        document.xmp = xmp.without_extension(document.xmp)
    for number, (page, old) in enumerate(zip(document.pages, document.read_as, strict=False)):
        if page.blank is not None and page.pixels.dtype.kind != "f" and page.pixels.dtype.name != old:
            document.pages[number] = replace(page, blank=None)
            document.notes.append(
                "at the new depth, pixels with no data are no longer marked; --depth float keeps them"
            )
    if name != "tiff":
        document.pages = [
            _straightened(page) if page.alpha == "premultiplied" else page for page in document.pages
        ]
    target: Any = staging.place(path) if name == "zarr" else staging.open(path)
    with target as file:
        try:
            _function(str(FORMATS[name].writer))(file, document)
        except (DeblurError, OSError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"cannot write {path} as {FORMATS[name].title} ({reason(error)}); try another output format"
            ) from None
    return document.notes


def _straightened(page: Source) -> Source:
    pixels = np.moveaxis(np.array(page.pixels[...]), page.axes.index("S"), 0)
    white = page.nominal_white or 1
    colours = pixels[:-1] / np.maximum(pixels[-1] / white, 1e-9)
    pixels[:-1] = colours if pixels.dtype.kind == "f" else colours.round().clip(0, white)
    return replace(page, pixels=np.moveaxis(pixels, 0, page.axes.index("S")), alpha="straight")


def _identify(opened: Opened) -> str:
    file: BinaryIO = opened.file
    head = file.read(_HEAD)
    name = formats.by_content(head)
    if name is None:
        known = ", ".join(dict.fromkeys(kind.title for kind in FORMATS.values()))
        raise InputError(
            f"it is not a known kind of image; save it as one of {known}"
            if head
            else "it is empty; copy it again"
        )
    file.seek(0)
    if name == "tiff" and _function("photo.raw.is_raw")(opened):
        name = "raw"
    file.seek(0)
    return name


def _function(name: str) -> Any:
    module, function = name.rsplit(".", 1)
    if module in ("astronomy.fits", "astronomy.xisf") and not importlib.util.find_spec("astropy"):
        # It is not installed on Windows for ARM, where one of its own dependencies needs a compiler.
        raise InputError("FITS and XISF need astropy; run: pip install astropy")
    found = getattr(importlib.import_module(f"deblur_cli.files.{module}"), function)

    def quietly(*arguments: Any) -> Any:
        """The libraries warn of every odd tag. What matters to the user is in the document's notes."""
        with warnings.catch_warnings(action="ignore"):
            return found(*arguments)

    return quietly


def _near_miss(path: Path) -> str:
    import difflib

    with contextlib.suppress(OSError):
        if not path.exists() and (
            near := difflib.get_close_matches(path.name, os.listdir(path.parent)[:5000], 1, 0.8)
        ):
            return f" (did you mean '{near[0]}'?)"
    return ""


def can_copy(document: Document, source: Path, target: Path, name: str) -> bool:
    """Return whether the source's bytes suit the target's name, and are whole without other files."""
    is_packed = source.suffix.lower() in PACKED_SUFFIXES
    becomes_ome = name == "tiff" and _is_named_ome(target) and not _is_named_ome(source)
    return name == document.format and document.stands_alone and not is_packed and not becomes_ome


def copy_image(staging: Staging, source: Path, target: Path, name: str) -> None:
    """Stage a byte-for-byte copy of a picture that was left as it is."""
    check_target(target, name)
    if source.is_dir():
        with staging.place(target) as folder:
            copy_folder(source, folder)
    else:
        with source.open("rb") as original, staging.open(target) as copy:
            shutil.copyfileobj(original, copy)


def _is_named_ome(path: Path) -> bool:
    return path.with_suffix("").suffix.lower() == ".ome"
