"""Read any image file by its content, and write one by its name."""

from __future__ import annotations

import contextlib
import importlib
import io
import os
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deblur_cli.base.errors import DeblurError, InputError, reason
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.document import Document, Opened
from deblur_cli.files.formats import FORMATS


@contextlib.contextmanager
def open_image(path: Path, memory: int) -> Iterator[Document]:
    """Large images are read from the file as they are needed, so it stays open for the block."""
    with contextlib.ExitStack() as stack:
        name = None
        try:
            if path.is_dir():
                name = "zarr"
                document = _function(FORMATS[name].reader)(path)
            else:
                file = sys.stdin.buffer if path == STANDARD else stack.enter_context(path.open("rb"))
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
            raise InputError(
                f"cannot be read as {title} ({reason(error)}); "
                "it may be cut short or damaged, so copy it again"
            ) from None
        yield document


def format_of(path: Path) -> str | None:
    """A cheap guess from the first bytes, for naming the output before the file is decoded."""
    try:
        if path.is_dir():
            return "zarr"
        if not path.is_file():
            return formats.by_suffix(path)
        with path.open("rb") as file:
            found = formats.by_content(file.read(32))
    except OSError:
        found = None
    return "raw" if found == "tiff" and formats.by_suffix(path) == "raw" else found or formats.by_suffix(path)


def write_image(staging: Staging, path: Path, name: str, document: Document) -> list[str]:
    """Returns what had to be dropped or changed."""
    document = replace(document, notes=formats.losses(name, document))
    if name != "tiff":
        document.pages = [
            _straightened(page) if page.alpha == "premultiplied" else page for page in document.pages
        ]
    target: Any = staging.place(path) if name == "zarr" else staging.open(path)
    with target as file:
        _function(str(FORMATS[name].writer))(file, document)
    return document.notes


def _straightened(page: Any) -> Any:
    pixels = np.moveaxis(np.array(page.pixels[...]), page.axes.index("S"), 0)
    white = page.nominal_white or 1
    colours = pixels[:-1] / np.maximum(pixels[-1] / white, 1e-9)
    pixels[:-1] = colours if pixels.dtype.kind == "f" else colours.round().clip(0, white)
    return replace(page, pixels=np.moveaxis(pixels, 0, page.axes.index("S")), alpha="straight")


def _identify(opened: Opened) -> str:
    file: BinaryIO = opened.file
    head = file.read(32)
    name = formats.by_content(head)
    if name is None:
        known = ", ".join(kind.title for kind in FORMATS.values())
        raise InputError(
            f"it is not a known kind of image; save it as one of {known}"
            if head
            else "it is empty; copy it again"
        )
    file.seek(0)
    if name == "tiff" and _function("tiff_read.is_camera_raw")(opened):
        name = "raw"
    file.seek(0)
    return name


def _function(name: str) -> Any:
    module, function = name.split(".")
    return getattr(importlib.import_module(f"deblur_cli.files.{module}"), function)


def _near_miss(path: Path) -> str:
    import difflib

    with contextlib.suppress(OSError):
        if not path.exists() and (
            near := difflib.get_close_matches(path.name, os.listdir(path.parent)[:5000], 1, 0.8)
        ):
            return f" (did you mean '{near[0]}'?)"
    return ""
