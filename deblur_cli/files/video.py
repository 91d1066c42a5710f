"""Read AVI, MP4 and MOV a frame at a time, through PyAV."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.arrays import LazyArray
from deblur_cli.files.document import Document, OpenFile, require
from deblur_cli.image.source import Source


def read(opened: OpenFile) -> Document:
    """Open the frames as a series in time, upright. They are decoded once now, to count them."""
    decoder = _Decoder(opened.file)
    count = sum(1 for _ in decoder.decode())
    if not count:
        raise InputError("it holds no frame that can be decoded; copy it again")
    first = decoder.read((0,))
    opened.check_size(first.shape, 4)
    pixels = LazyArray((count, *first.shape), first.dtype, decoder.read)
    source = Source(pixels, "TYXS"[: first.ndim + 1], lossy=decoder.is_lossy)
    return Document("video", [source], missing_frames(count, decoder.stated_count))


def missing_frames(count: int, stated: int) -> list[str]:
    """Return a warning if a video holds fewer frames than its header states."""
    return [f"it is cut short, and holds {count:,} of its {stated:,} frames"] if count < stated else []


class _Decoder:
    """Reads frames by their number. Going back means decoding from the start."""

    def __init__(self, file: BinaryIO) -> None:
        self.file, self.frames, self.position = file, self.decode(), -1

    def read(self, key: tuple[Any, ...]) -> Array:
        """Return a window of the frame whose number comes first in the key, in the first frame's format."""
        number = key[0]
        if number < self.position:
            self.frames, self.position = self.decode(), -1
        if number > self.position:
            self.frame = next(itertools.islice(self.frames, number - self.position - 1, None))
            self.position = number
        if not number:
            self.first = self.frame
        first = self.first
        layouts = ("gray", "gray16le") if first.format.name.startswith("gray") else ("rgb24", "rgb48le")
        frame = self.frame.reformat(first.width, first.height, layouts[first.format.components[0].bits > 8])
        return np.rot90(frame.to_ndarray(), first.rotation // 90)[key[1:]]

    def decode(self) -> Iterator[Any]:
        """Yield the frames of the first video stream, up to any damage."""
        av = require("av", "video", "reading a video")
        self.file.seek(0)
        # Naming the formats keeps FFmpeg from following a playlist to other files.
        with av.open(self.file, "r", options={"format_whitelist": "avi,mov,mp4"}) as container:
            for stream in container.streams.video[:1]:
                codec = stream.codec_context.codec
                self.is_lossy, self.stated_count = codec.lossy or not codec.lossless, stream.frames
                with contextlib.suppress(av.FFmpegError):
                    yield from container.decode(stream)
