"""An image file in memory: its pages, and what else it holds."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, BinaryIO

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError, MemoryBudgetError, SettingsError
from deblur_cli.image.source import Source


@dataclass
class Document:
    """The pages of an image file, with the metadata that a writer can put back."""

    format: str
    pages: list[Source]
    icc: bytes | None = None
    exif: bytes | None = None
    """A TIFF structure, with the orientation already applied to the pixels."""
    xmp: bytes | None = None
    dpi: tuple[float, float] | None = None
    timing: dict[str, Any] | None = None
    """An animation's `duration` of each frame and its `loop` count."""
    native: Any = None
    """What only this format's own writer can put back."""
    native_name: str | None = None
    notes: list[str] = field(default_factory=list)
    history: str = ""
    cicp: tuple[int, int] | None = None
    """The code points of the colour primaries and of the transfer curve, unless they are sRGB's."""
    read_as: list[str] = field(default_factory=list)
    """Each page's sample type in the file that it came from."""
    quality: int | None = None
    """From 1 to 100, for a lossy writer. None is the format's default."""
    row_order: str | None = None
    """Of a FITS file: TOP-DOWN, BOTTOM-UP, or empty if it does not say."""
    keywords: list[Any] = field(default_factory=list)
    """For each page of a FITS or XISF file, an astropy header that describes its rows from the top down."""
    levels: dict[int, list[dict[str, int]]] = field(default_factory=dict)
    """For each page that has a pyramid, the size of each reduced level along its axes, largest first."""
    attachments: list[str] = field(default_factory=list)
    """The names of what is attached to the picture, such as a gain map. Only JPEG can be written with it."""
    stands_alone: bool = True
    """False if its bytes are packed, or describe other files, so that a copy would not do as a result."""
    as_ome: bool = False
    """Whether a TIFF is to be written with OME-XML, whatever it came from."""
    as_stored: list[Source] = field(default_factory=list)
    """The pages with the file's own axes, where `labelled` has replaced those."""

    def labelled(self, axes: str) -> Document:
        """Return the document with the axes of each page named by these letters."""
        try:
            return replace(self, pages=[page.labelled(axes) for page in self.pages], as_stored=self.pages)
        except SettingsError as error:
            # The same axes may fit the other inputs of a batch.
            raise InputError(str(error)) from None

    def with_stored_axes(self) -> Document:
        """Undo `labelled`, so that a result is laid out like its input and fits the input's metadata."""
        pages = list(self.pages)
        for number, (page, old) in enumerate(zip(pages, self.as_stored, strict=False)):
            pixels: Any = page.pixels
            if len(pixels.shape) > len(old.axes):
                pixels = pixels.reshape(old.pixels.shape)
            pages[number] = replace(page, pixels=pixels, axes=old.axes, alpha=old.alpha)
        return replace(self, pages=pages)


@dataclass(frozen=True)
class Opened:
    """A file being read. `path` is None for standard input."""

    file: BinaryIO
    path: Path | None
    memory: int

    def check_size(self, shape: Sequence[int], itemsize: int) -> None:
        """Refuse an image that must be decoded whole and would not fit the memory allowed."""
        limits.check_samples(shape)
        if (needed := 2 * math.prod(shape) * itemsize) > self.memory:
            raise MemoryBudgetError(
                f"it is {'×'.join(map(str, shape))} and needs {needed / 1e6:,.0f} MB to decode, with "
                f"{self.memory / 1e6:,.0f} MB "
                "allowed; give a larger --memory, or save it as tiled TIFF, which is streamed"
            )

    def streams(self, shape: Sequence[int], itemsize: int) -> bool:
        """Return whether an image of this size is to stay on disk. One past the limit is refused."""
        limits.check_samples(shape)
        return is_large(math.prod(shape) * itemsize, self.memory)


def is_large(size: int, memory: int) -> bool:
    """Return whether an image of this many bytes is kept on disk."""
    return size > min(memory // 12, 2**28)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs an extra; in deblur's folder, run: pip install '.[{extra}]'"
        ) from None
