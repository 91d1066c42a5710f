"""AVI, MP4 and MOV, decoded a frame at a time by PyAV."""

from __future__ import annotations

import contextlib
import itertools
from collections.abc import Iterator
from typing import Any, BinaryIO

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.image.source import Source


def read(opened: Opened) -> Document:
    """Open the frames as a series in time, upright. They are decoded once now, to count them."""
    video = _Video(require("av", "video", "reading a video"), opened.file)
    opened.check_size(video.shape[1:], 4)
    count = video.shape[0]
    source = Source(video, "TYXS"[: len(video.shape)], lossy=video.is_lossy)
    notes = [f"it is cut short, and holds {count:,} of its {video.stated:,} frames"] * (count < video.stated)
    return Document("video", [source], notes=notes, stands_alone=False)


class _Video:
    """Frames that read like an array, one at a time. Going back means decoding from the start."""

    def __init__(self, av: Any, file: BinaryIO) -> None:
        self._av, self._file = av, file
        self._frames, self._position = self._decode(), 0
        first = self._frame = next(self._frames, None)
        if first is None:
            raise InputError("it holds no frame that can be decoded; copy it again")
        is_deep = first.format.components[0].bits > 8
        is_grey = first.format.name.startswith("gray")
        self._format = [["rgb24", "rgb48le"], ["gray", "gray16le"]][is_grey][is_deep]
        self._size, self._turns = (first.width, first.height), first.rotation // 90
        picture = self._picture()
        count = 1 + sum(1 for _ in self._frames)
        self.shape, self.dtype, self._position = (count, *picture.shape), picture.dtype, count

    def __getitem__(self, key: tuple[Any, ...]) -> Array:
        if key[0] < self._position:
            self._frames.close()
            self._frames, self._position = self._decode(), -1
        if key[0] > self._position:
            self._frame = next(itertools.islice(self._frames, key[0] - self._position - 1, None))
            self._position = key[0]
        return self._picture()[key[1:]]

    def _picture(self) -> Array:
        frame: Any = self._frame
        return np.rot90(frame.reformat(*self._size, self._format).to_ndarray(), self._turns)

    def _decode(self) -> Any:
        self._file.seek(0)
        # Naming the formats keeps FFmpeg from following a playlist to other files.
        with self._av.open(self._file, "r", options={"format_whitelist": "avi,mov,mp4"}) as container:
            if container.streams.video:
                stream = container.streams.video[0]
                self.is_lossy = not stream.codec_context.codec.lossless or stream.codec_context.codec.lossy
                self.stated = int(stream.frames)
                yield from self._until_damage(container, stream)

    def _until_damage(self, container: Any, stream: Any) -> Iterator[Any]:
        with contextlib.suppress(self._av.FFmpegError):
            yield from container.decode(stream)
