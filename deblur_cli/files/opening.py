"""Opening a path that may be a pipe, a device or a loop of links, without waiting for ever."""

from __future__ import annotations

import errno
import io
import os
import select
import stat
from pathlib import Path
from typing import BinaryIO

from deblur_cli.base.errors import InputError

# A program that was started beside this one may not have opened its end of a pipe yet.
PIPE_WAIT_SECONDS = 2.0
LINK_LOOP = "it is a link that leads back to itself; remove it, or point it at a file"


def open_bytes(path: Path, limit: int) -> BinaryIO:
    """Open a file to read. A pipe is read to just past `limit`, and is refused if nothing feeds it."""
    try:
        mode = path.stat().st_mode
    except OSError as error:
        if error.errno == errno.ELOOP:
            raise InputError(LINK_LOOP) from None
        raise
    if not stat.S_ISFIFO(mode) or not hasattr(os, "O_NONBLOCK"):
        return path.open("rb")
    with open(os.open(path, os.O_RDONLY | os.O_NONBLOCK), "rb", buffering=0) as pipe:
        select.select([pipe], [], [], PIPE_WAIT_SECONDS)
        # With no writer the pipe is at its end at once. With a slow one there is only nothing yet.
        first = pipe.read(1)
        if first == b"":
            raise InputError("it is a pipe that nothing writes to; give a file, or start the writer first")
        os.set_blocking(pipe.fileno(), True)
        content = io.BytesIO()
        content.write(first or b"")
        while content.tell() <= limit and (block := pipe.read(2**20)):
            content.write(block)
    content.seek(0)
    return content
