"""Write files under temporary names, and give them their own only when all are whole."""

from __future__ import annotations

import contextlib
import errno
import os
import re
import shutil
import sys
import tempfile
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import BinaryIO

from deblur_cli.base.errors import InputError, reason
from deblur_cli.files.opening import LINK_LOOP, PIPE_WAIT_SECONDS

STANDARD = Path("-")
_PARTIAL = re.compile(r"\.deblur-(\d+)-[0-9a-f]{32}\.partial")


class Staging:
    """Files are renamed last to first, so an image never appears without the report staged after it."""

    def __init__(self) -> None:
        self.staged: list[tuple[Path, Path]] = []

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            for partial, path in reversed(self.staged) if kind is None else ():
                with _writing(path):
                    _commit(partial, path)
        finally:
            for partial, _path in self.staged:
                _remove(partial)

    @contextlib.contextmanager
    def place(self, path: Path) -> Iterator[Path]:
        """A temporary name for `path`, to be made a file or a folder."""
        with _writing(path):
            # A link is written through, and a device or pipe is fed: neither is replaced.
            folder = Path(tempfile.gettempdir()) if _is_stream(path) else resolved(path).parent
            folder.mkdir(parents=True, exist_ok=True)
            partial = folder / f".deblur-{os.getpid()}-{uuid.uuid4().hex}.partial"
            self.staged.append((partial, path))
            yield partial

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        with self.place(path) as partial, partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    def write(self, path: Path, content: bytes | str) -> None:
        with self.open(path) as file:
            file.write(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)


def sweep(folder: Path) -> None:
    """Remove what killed processes left half written."""
    with contextlib.suppress(OSError):
        for path in folder.glob(".deblur-*.partial"):
            import psutil

            if (found := _PARTIAL.fullmatch(path.name)) and not psutil.pid_exists(int(found[1])):
                _remove(path)


def _is_stream(path: Path) -> bool:
    return path == STANDARD or path.is_char_device() or path.is_fifo()


def resolved(path: Path) -> Path:
    place = Path(os.path.realpath(path))
    if place.is_symlink():
        raise InputError(f"cannot write {path}: {LINK_LOOP}")
    return place


def _opened_stream(path: Path) -> BinaryIO:
    """Opening a pipe that nothing reads would wait for ever."""
    deadline = time.monotonic() + PIPE_WAIT_SECONDS
    while path.is_fifo() and hasattr(os, "O_NONBLOCK"):
        try:
            descriptor = os.open(path, os.O_WRONLY | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            if time.monotonic() > deadline:
                raise InputError(
                    f"cannot write {path}: it is a pipe that nothing reads; start the reader first"
                ) from None
            time.sleep(0.02)
        else:
            os.set_blocking(descriptor, True)
            return open(descriptor, "wb")
    return path.open("wb")


def _commit(partial: Path, path: Path) -> None:
    if path == STANDARD and sys.stdout is None:
        raise InputError("standard output is closed; give -o FILE")
    if _is_stream(path):
        with partial.open("rb") as file, contextlib.ExitStack() as stack:
            target = sys.stdout.buffer if path == STANDARD else stack.enter_context(_opened_stream(path))
            shutil.copyfileobj(file, target)
            target.flush()
    elif partial.is_dir() and path.is_dir():
        place = resolved(path)
        old = place.rename(partial.with_suffix(".old"))
        try:
            partial.rename(place)
        except BaseException:
            old.rename(place)
            raise
        _remove(old)
    else:
        with contextlib.suppress(OSError):
            shutil.copymode(path, partial)
        partial.replace(resolved(path))


def _remove(path: Path) -> None:
    with contextlib.suppress(OSError):
        shutil.rmtree(path) if path.is_dir() else path.unlink()


@contextlib.contextmanager
def _writing(path: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {reason(error)}; check the space and permissions, or choose another "
            "place with -o"
        ) from None
