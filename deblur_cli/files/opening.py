"""Read a path that may be a pipe, a device or a loop of links, without waiting for ever."""

from __future__ import annotations

import contextlib
import difflib
import errno
import io
import os
import select
from pathlib import Path
from typing import BinaryIO

from deblur_cli.base.errors import InputError, reason

# A program that was started beside this one may not have opened its end of a pipe yet.
PIPE_WAIT_SECONDS = 2.0
LINK_LOOP = "it is a link that leads back to itself; remove it, or point it at a file"
# A missing file's name is compared with this many others, and one is suggested if it is this alike.
_MOST_NAMES, _LEAST_SIMILARITY = 5000, 0.8


def open_file(path: Path) -> BinaryIO:
    """Open a file to read, or say why that fails and which name may have been meant."""
    try:
        return path.open("rb")
    except OSError as error:
        message = LINK_LOOP if error.errno == errno.ELOOP else f"{reason(error)}; check the path"
    with contextlib.suppress(OSError):
        names = [] if os.path.lexists(path) else os.listdir(path.parent)[:_MOST_NAMES]
        for near in difflib.get_close_matches(path.name, names, 1, _LEAST_SIMILARITY):
            message += f" (did you mean '{near}'?)"
    raise InputError(message)


def read_bytes(path: Path, limit: int) -> bytes:
    """Return what a file or a pipe holds, up to just past `limit`. A pipe that nothing feeds is refused."""
    if not is_pipe(path) or not hasattr(os, "O_NONBLOCK"):
        with open_file(path) as file:
            return read_up_to(file, limit)
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb") as pipe:
        select.select([pipe], [], [], PIPE_WAIT_SECONDS)
        # With no writer the pipe is at its end at once. With a slow one there is only nothing yet.
        first = pipe.raw.read(1)
        if first == b"":
            raise InputError("it is a pipe that nothing writes to; give a file, or start the writer first")
        os.set_blocking(pipe.fileno(), True)
        return (first or b"") + read_up_to(pipe, limit)


def read_up_to(file: BinaryIO, limit: int) -> bytes:
    """Read to the end or to just past `limit`, in blocks, since one read would reserve all of the limit."""
    content = io.BytesIO()
    while content.tell() <= limit and content.write(file.read(2**20)):
        pass
    return content.getvalue()


def is_pipe(path: Path) -> bool:
    """Return whether a path is a named pipe. One that cannot be reached is not."""
    return os.path.exists(path) and path.is_fifo()
