"""What passes between the formats and the rest of the program: an open file in, and a document out."""

from __future__ import annotations

import importlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError, MemoryBudgetError
from deblur_cli.base.types import Shape
from deblur_cli.files.arrays import DiskArray
from deblur_cli.image.source import Source

CUT_SHORT = "it is cut short or damaged; copy it again"


@dataclass
class Document:
    """The images of a file, called its pages, with the metadata that a writer can put back."""

    format: str
    """A key of `FORMATS`, or another word if the pages no longer match the file's own metadata."""
    pages: list[Source]
    notes: list[str] = field(default_factory=list)
    """Warnings of what reading or writing had to change."""

    icc: bytes | None = None
    cicp: tuple[int, int] | None = None
    """The code points of the colour primaries and of the transfer curve, unless they are sRGB's."""
    exif: bytes | None = None
    """A TIFF structure, with the orientation already applied to the pixels."""
    xmp: bytes | None = None
    dpi: tuple[float, ...] | None = None
    durations: Sequence[float] = ()
    """How long each frame of an animation is shown, in milliseconds."""
    loops: int = 0
    """How often an animation is played. 0 is for ever."""
    keywords: dict[int, Any] = field(default_factory=dict)
    """For each page of a FITS or XISF file, an astropy header that describes its rows from the top down."""
    row_order: str | None = None
    """A FITS file's ROWORDER: TOP-DOWN, BOTTOM-UP, or empty if it does not say."""
    levels: dict[int, list[dict[str, int]]] = field(default_factory=dict)
    """For each page that has a pyramid, the size of each reduced level along its axes, largest first."""

    native: Any = None
    """What only this format's own writer can put back. The writers of other formats get None."""
    native_name: str | None = None
    """What a warning calls `native` when it is dropped."""
    attachments: Sequence[str] = ()
    """The names of what is attached to the picture, such as a gain map. Only JPEG can be written with it."""
    stands_alone: bool = True
    """False if its bytes are packed, or describe other files, so that a copy would not do as a result."""
    stored_types: Sequence[str] = ()
    """Each page's sample type in the file that it came from."""
    unlabelled: Sequence[Source] = ()
    """The pages with the file's own axes, where `--axes` has replaced those."""

    history: str = ""
    """A line for the output's header that says how it was made."""
    quality: int | None = None
    """From 1 to 100, for a lossy writer. None is the format's default."""
    as_ome: bool = False
    """Whether a TIFF is to be written with OME-XML, whatever it came from."""


@dataclass(frozen=True)
class OpenFile:
    """A regular file being read, and the bytes of memory that its image may take."""

    file: BinaryIO
    path: Path
    memory: int

    def check_size(self, shape: Sequence[int], itemsize: int = 1) -> None:
        """Refuse an image that must be decoded whole and would not fit the memory allowed."""
        limits.check_samples(shape)
        if (needed := 2 * math.prod(shape) * itemsize) > self.memory:
            raise MemoryBudgetError(
                f"it is {'×'.join(map(str, shape))} and needs {needed / 1e6:,.0f} MB to decode, with "
                f"{self.memory / 1e6:,.0f} MB allowed; give a larger --memory, or save it as tiled TIFF, "
                "which is streamed"
            )

    def check_span(self, start: int, size: int) -> None:
        """Refuse the file if it does not hold this many bytes from `start` on."""
        if not 0 <= size <= self.file.seek(0, 2) - start:
            raise InputError(CUT_SHORT)

    def read(self, start: int = 0, size: int = -1) -> bytes:
        """Return exactly this many bytes from `start` on, or else all the rest."""
        self.check_span(start, 0 if size == -1 else size)
        self.file.seek(start)
        return self.file.read(size)

    def map(self, start: int, shape: Shape, dtype: np.dtype[Any]) -> DiskArray:
        """Return the array whose raw samples lie from `start` on, without reading it."""
        self.check_span(start, math.prod(shape) * dtype.itemsize)
        return DiskArray(self.path, shape, dtype, start)


def require(module: str, extra: str, purpose: str) -> Any:
    """Import an optional module, or say which extra installs it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        raise InputError(
            f"{purpose} needs an extra; in deblur's folder, run: pip install '.[{extra}]'"
        ) from None
