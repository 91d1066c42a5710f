"""The frames of a job under --frames: those of its videos, of its one stack, or one from each file."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.engine.pages import page_of
from deblur_cli.files.arrays import LazyArray
from deblur_cli.files.document import Document
from deblur_cli.files.formats import VIDEOS
from deblur_cli.files.images import open_image
from deblur_cli.image.source import Source


def split_frames(documents: Sequence[Document]) -> list[Source]:
    """Return the frames within videos or within a lone file. There are none if each file is one frame."""
    has_video = any(document.format in VIDEOS for document in documents)
    frames = []
    for document in documents if has_video or len(documents) == 1 else ():
        for page in document.pages:
            is_series = page.axes[0] not in ("YXSC" if page.mosaic else "YXS")
            frames += [page_of(page, index) for index in range(page.pixels.shape[0])] if is_series else [page]
    return frames if frames[1:] or has_video else []


def as_one_picture(document: Document, page: Source) -> Document:
    """Return a document for one picture made from this one, without the metadata of its series."""
    name = document.format if document.format in VIDEOS else "page"
    keywords = {0: document.keywords[0]} if document.keywords else {}
    return replace(
        document, format=name, pages=[page], durations=(), levels={}, keywords=keywords, unlabelled=()
    )


def lazy_frame(path: Path, first: Document, memory: int) -> Document:
    """Return a frame like the first, whose file is open only while its pixels are read."""
    (page,) = first.pages
    shape, dtype = page.pixels.shape, page.pixels.dtype

    def read(key: Any) -> Array:
        with open_image(path, memory) as document:
            pixels = document.pages[0].pixels
            if pixels.shape != shape or pixels.dtype.name != dtype.name:
                raise InputError("the frames differ in size or depth; save them alike")
            return np.array(pixels[key])

    return replace(first, pages=[replace(page, pixels=LazyArray(shape, dtype, read))])
