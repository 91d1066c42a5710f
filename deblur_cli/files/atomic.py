"""Write files under temporary names, and give them their own only when all are whole."""

from __future__ import annotations

import contextlib
import errno
import hashlib
import os
import re
import shutil
import socket
import sys
import tempfile
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import BinaryIO

from deblur_cli.base.errors import InputError, reason, remedy
from deblur_cli.files.opening import LINK_LOOP, PIPE_WAIT_SECONDS

STANDARD = Path("-")
_PARTIAL = re.compile(r"\.deblur-(\d+)-(\w+)-[0-9a-f]{32}\.partial")
# No result takes this long to write, so another machine's partial file of this age was abandoned.
_ABANDONED_SECONDS = 7 * 24 * 3600
# A lock is held only for a few renames, so one that lasts this long belongs to a killed process.
_LOCK_SECONDS = 5


class Staging:
    """Files that are written under temporary names, and renamed when the block ends without an error.

    They are renamed last to first, so an image never appears without the report staged after it.
    `approve` is given their paths. It raises to refuse them, or returns other files to remove with them.
    `last_check` runs immediately before the first rename, and may raise too.
    """

    def __init__(
        self,
        approve: Callable[[Sequence[Path]], Sequence[Path]] = lambda _paths: (),
        last_check: Callable[[], None] = lambda: None,
    ) -> None:
        self.staged: list[tuple[Path, Path]] = []
        self.approve = approve
        self.last_check = last_check

    def __enter__(self) -> Staging:
        return self

    def __exit__(self, kind: object, *_: object) -> None:
        try:
            while kind is None and not self._rename_all():
                pass
        finally:
            for partial, _path in self.staged:
                _remove(partial)

    def _rename_all(self) -> bool:
        """Return False, with nothing renamed, if a file changed while it was being approved."""
        paths = [path for _, path in self.staged if not _is_stream(path)]
        approved = list(map(_version, paths))
        obsolete = self.approve(paths)
        with contextlib.ExitStack() as locks:
            for place in sorted(set(map(resolved, paths))):
                with _writing(place):
                    locks.enter_context(_holding(place.with_name(f".deblur-{_short_hash(place.name)}.lock")))
            if list(map(_version, paths)) != approved:
                return False
            self.last_check()
            for partial, path in reversed(self.staged):
                with _writing(path):
                    _commit(partial, path)
            for path in obsolete:
                _remove(path)
        return True

    @contextlib.contextmanager
    def place(self, path: Path) -> Iterator[Path]:
        """A temporary name for `path`, to be made a file or a folder."""
        with _writing(path):
            # A link is written through, and a device or pipe is fed: neither is replaced.
            folder = Path(tempfile.gettempdir()) if _is_stream(path) else resolved(path).parent
            folder.mkdir(parents=True, exist_ok=True)
            partial = folder / f".deblur-{os.getpid()}-{_machine()}-{uuid.uuid4().hex}.partial"
            self.staged.append((partial, path))
            yield partial

    @contextlib.contextmanager
    def open(self, path: Path) -> Iterator[BinaryIO]:
        """Open a temporary file for this path, and flush it to the disk when the block ends."""
        with self.place(path) as partial, partial.open("w+b") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())

    def write(self, path: Path, content: bytes | str) -> None:
        """Stage a whole file. Text is written as UTF-8."""
        with self.open(path) as file:
            file.write(content.encode("utf-8", "backslashreplace") if isinstance(content, str) else content)


def sweep(folder: Path) -> None:
    """Remove the locks and half-written files of killed processes. Other machines may share the folder."""
    with contextlib.suppress(OSError):
        for lock in folder.glob(".deblur-*.lock"):
            with _holding(lock):
                pass
        for path in folder.glob(".deblur-*.partial"):
            import psutil

            found = _PARTIAL.fullmatch(path.name)
            is_orphan = found and found[2] == _machine() and not psutil.pid_exists(int(found[1]))
            if is_orphan or time.time() - path.stat().st_mtime > _ABANDONED_SECONDS:
                _remove(path)


def _machine() -> str:
    """Name the host and, on Linux, the container: within them a process number means one process."""
    return _short_hash(f"{socket.gethostname()} {os.path.basename(os.path.realpath('/proc/self/ns/pid'))}")


def _short_hash(text: str) -> str:
    return hashlib.sha256(os.fsencode(text)).hexdigest()[:12]


def _version(path: Path) -> tuple[int, ...] | None:
    """Return what changes whenever the file does, or None if there is no file."""
    try:
        status = path.stat()
    except OSError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns, status.st_ctime_ns


@contextlib.contextmanager
def _holding(lock: Path) -> Iterator[None]:
    """Take a lock, or take it over from a killed process. Making a folder is atomic on network disks too."""
    deadline = time.monotonic() + _LOCK_SECONDS
    try:
        while time.monotonic() < deadline:
            with contextlib.suppress(FileExistsError):
                lock.mkdir()
                break
            time.sleep(0.01)
        yield
    finally:
        _remove(lock)


def _is_stream(path: Path) -> bool:
    return path == STANDARD or path.is_char_device() or path.is_fifo()


def resolved(path: Path) -> Path:
    """Follow a path's symbolic links, and refuse a loop of them."""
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
            f"cannot write {path}: {reason(error)}; {remedy(error)}, or choose another place with -o"
        ) from None
