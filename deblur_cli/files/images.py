"""Read any image file by its content, and write one in a named format."""

from __future__ import annotations

import contextlib
import os
import pkgutil
import shutil
import sys
import tempfile
import warnings
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from PIL import UnidentifiedImageError

from deblur_cli.base.errors import DeblurError, InputError, reason
from deblur_cli.files import formats
from deblur_cli.files.arrays import move_axes_last
from deblur_cli.files.astronomy import bayer
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.document import Document, OpenFile
from deblur_cli.files.formats import FORMATS, PACKED_SUFFIXES
from deblur_cli.files.metadata import colour, xmp
from deblur_cli.files.opening import is_pipe, open_file, read_bytes, read_up_to
from deblur_cli.image.source import Source

_SIGNATURE_BYTES = 64


@contextlib.contextmanager
def open_image(path: Path, memory: int) -> Iterator[Document]:
    """Open an image of any format within `memory` bytes. A large one can be read only within the block."""
    with regular_file(path, memory) as path, contextlib.ExitStack() as stack:
        opened = None if os.path.isdir(path) else OpenFile(stack.enter_context(open_file(path)), path, memory)
        name = _identify(opened.file.read(_SIGNATURE_BYTES)) if opened else "zarr"
        try:
            if name == "tiff" and _call("photo.raw:is_raw", opened):
                name = "raw"
            if opened:
                opened.file.seek(0)
            document = _call(f"{FORMATS[name].reader}:read", opened or path)
        except DeblurError:
            raise
        except MemoryError:
            raise InputError(
                "there is not enough memory to read it; save it as tiled TIFF, which is streamed"
            ) from None
        except Exception as error:
            cause = "its header is not valid" if isinstance(error, UnidentifiedImageError) else reason(error)
            raise InputError(
                f"cannot be read as {FORMATS[name].title} ({cause}); "
                "it may be cut short or damaged, so copy it again"
            ) from None
        document.stored_types = [page.pixels.dtype.name for page in document.pages]
        yield document


@contextlib.contextmanager
def regular_file(path: Path, memory: int) -> Iterator[Path]:
    """Yield the path itself, or a temporary copy of what a pipe or standard input holds."""
    if path != STANDARD and not is_pipe(path):
        yield path
        return
    if path == STANDARD and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("nothing is piped to standard input; give a file, or add < FILE")
    limit = memory // 2
    with tempfile.TemporaryDirectory() as folder:
        copy = Path(folder, "piped")
        size = copy.write_bytes(
            read_up_to(sys.stdin.buffer, limit) if path == STANDARD else read_bytes(path, limit)
        )
        if size > limit:
            raise InputError("the pipe holds more than half of --memory; give a file, or a larger --memory")
        yield copy


def format_of(path: Path) -> str | None:
    """Guess the format from the first bytes or the name, to name the output before the file is decoded."""
    if os.path.isdir(path):
        return "zarr"
    named = formats.by_suffix(path)
    if os.path.isfile(path):
        with contextlib.suppress(OSError), path.open("rb") as file:
            found = formats.by_content(file.read(_SIGNATURE_BYTES))
            if found == "avif" and _call("photo.avif:is_deep", file):
                return "deep avif"
            if found and (found, named) != ("tiff", "raw"):
                return found
    return named


def write_image(
    staging: Staging, path: Path, name: str, document: Document, quality: int | None = None
) -> list[str]:
    """Stage the document in this format, and return warnings of what had to be dropped or changed.

    `quality`, from 1 to 100, is for the lossy formats.
    """
    kind, pages = FORMATS[name], list(document.pages)
    # A plain TIFF has no place for the distance between slices, and runs like pages together into a stack.
    has_optics = document.format != "tiff" and any({"step", "na"} & set(page.facts) for page in pages)
    as_ome = has_optics or document.format in ("nd2", "czi", "lif") or _is_named_ome(path)
    document = replace(document, pages=pages, quality=quality, as_ome=as_ome)
    if document.cicp and not document.icc and "icc" in kind.holds and "cicp" not in kind.holds:
        document.icc = colour.profile_for(*document.cicp, grey=pages[0].length("S") < 3)
    document.notes = formats.losses(name, document)
    if name != document.format:
        document.native = None
        document.xmp = document.xmp and xmp.without_extension(document.xmp)
    for number, page in enumerate(pages):
        if document.unlabelled:
            page = _with_axes_of(document.unlabelled[number], page)
        dtype = page.pixels.dtype
        if page.blank is not None and dtype.kind != "f" and dtype.name != document.stored_types[number]:
            page = replace(page, blank=None)
            document.notes.append(
                "at the new depth, pixels with no data are no longer marked; --depth float keeps them"
            )
        if page.alpha == "premultiplied" and name != "tiff":
            page = _with_straight_alpha(page)
        pages[number] = bayer.merge(page)
    with staging.place(path) if name == "zarr" else staging.open(path) as target:
        try:
            _call(kind.writer, target, document)
        except (DeblurError, OSError, MemoryError):
            raise
        except Exception as error:
            raise InputError(
                f"cannot write {path} as {kind.title} ({reason(error)}); try another output format"
            ) from None
    return document.notes


def can_copy(document: Document, source: Path, target: Path, name: str) -> bool:
    """Return whether the source's bytes suit the target's name, and are whole without other files."""
    is_packed = source.suffix.lower() in PACKED_SUFFIXES
    becomes_ome = name == "tiff" and _is_named_ome(target) and not _is_named_ome(source)
    return name == document.format and document.stands_alone and not is_packed and not becomes_ome


def copy_image(staging: Staging, source: Path, target: Path) -> None:
    """Stage a byte-for-byte copy of a file or a Zarr store."""
    if source.is_dir():
        with staging.place(target) as folder:
            _call("microscopy.ome_zarr:copy_folder", source, folder)
    else:
        with source.open("rb") as original, staging.open(target) as copy:
            shutil.copyfileobj(original, copy)


def _identify(head: bytes) -> str:
    if name := formats.by_content(head):
        return name
    known = ", ".join(dict.fromkeys(kind.title for kind in FORMATS.values()))
    raise InputError(
        f"it is not a known kind of image; save it as one of {known}"
        if head
        else "it is empty; copy it again"
    )


def _call(name: str | None, *arguments: Any) -> Any:
    """Import a function of this package, named as module:name, and call it."""
    try:
        function = pkgutil.resolve_name(f"{__package__}.{name}")
    except ModuleNotFoundError as error:
        # astropy is not installed on Windows for ARM, where one of its own dependencies needs a compiler.
        raise InputError(f"this format needs {error.name}; run: pip install {error.name}") from None
    # The libraries warn of every odd tag. What matters to the user is in the document's notes.
    with warnings.catch_warnings(action="ignore"):
        return function(*arguments)


def _with_axes_of(stored: Source, page: Source) -> Source:
    """Undo `--axes`, so that a result is laid out like its input and fits the input's metadata."""
    pixels: Any = page.pixels
    if len(page.axes) > len(stored.axes):
        pixels = pixels.reshape(stored.pixels.shape)
    return replace(page, pixels=pixels, axes=stored.axes, alpha=stored.alpha)


def _with_straight_alpha(page: Source) -> Source:
    """Divide premultiplied colours by their opacity."""
    page = move_axes_last(page, "S")
    pixels, white = np.array(page.pixels[...]), page.nominal_white or 1
    colours = pixels[..., :-1] / np.maximum(pixels[..., -1:] / white, 1e-9)
    pixels[..., :-1] = colours if pixels.dtype.kind == "f" else colours.round().clip(0, white)
    return replace(page, pixels=pixels, alpha="straight")


def _is_named_ome(path: Path) -> bool:
    return path.stem.lower().endswith(".ome")
