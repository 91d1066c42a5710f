"""The frames of a job under --frames: those of its videos, of its one stack, or one from each file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array, Shape
from deblur_cli.engine.pages import page_of
from deblur_cli.files.document import Document
from deblur_cli.files.formats import VIDEOS
from deblur_cli.files.images import open_image
from deblur_cli.image.source import Source


def split_frames(documents: Sequence[Document]) -> list[Source] | None:
    """Return the frames within videos or within a lone file, or None if each file is one frame."""
    if documents[1:] and not any(document.format in VIDEOS for document in documents):
        return None
    frames = []
    for page in (page for document in documents for page in document.pages):
        is_series = page.axes[0] not in "YXS" and not (page.mosaic and page.axes[0] == "C")
        frames += [page_of(page, index) for index in range(page.pixels.shape[0])] if is_series else [page]
    return frames if frames[1:] or documents[0].format in VIDEOS else None


def as_one_picture(document: Document, frames: Sequence[Source]) -> Document:
    """Return the document that the result is written as: one frame, with no metadata of the series."""
    name, keywords = document.format if document.format in VIDEOS else "page", document.keywords[:1]
    return replace(document, format=name, pages=[frames[0]], timing=None, levels={}, keywords=keywords)


def unopened_frame(path: Path, first: Document, memory: int) -> Document:
    """Return a frame like the first, whose file is open only while its pixels are read."""
    page = first.pages[0]
    pixels = _FrameFile(path, memory, page.pixels.shape, page.pixels.dtype)
    return replace(first, pages=[replace(page, pixels=pixels)])


@dataclass(frozen=True)
class _FrameFile:
    path: Path
    memory: int
    shape: Shape
    dtype: np.dtype[Any]

    def __getitem__(self, key: Any) -> Array:
        with open_image(self.path, self.memory) as document:
            pixels = document.pages[0].pixels
            if (pixels.shape, pixels.dtype.name) != (self.shape, self.dtype.name):
                raise InputError("the frames differ in size or depth; save them alike")
            return np.array(pixels[key])
