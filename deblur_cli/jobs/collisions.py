"""Refusing any run that would lose a file."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from deblur_cli.base.errors import DeblurError, SettingsError
from deblur_cli.files.atomic import STANDARD
from deblur_cli.jobs.configs import files_named, read_sidecar, sidecar_path
from deblur_cli.jobs.job import Job
from deblur_cli.jobs.loading import reference_for
from deblur_cli.settings.options import Layer, combine


def check_collisions(jobs: Sequence[Job], also_read: Iterable[Path], also_written: Iterable[Path]) -> None:
    """Before any work: no file is both read and written, or written twice."""
    sources = [*also_read, *(path for job in jobs for path in _read_by(job))]
    # A folder that is replaced takes along what it holds.
    folders = {folder for path in sources for folder in Path(os.path.realpath(path)).parents}
    read = set(map(_identity, (*sources, *folders)))
    writers: dict[object, str] = {}
    planned = [(str(job.inputs[0]), path) for job in jobs for path in job.written]
    for writer, path in (*planned, *(("--report", path) for path in also_written)):
        key = _identity(path)
        if key in read:
            raise SettingsError(
                f"{path}: this run reads it, so it will not be overwritten; "
                "choose another name with -o or --report"
            )
        if writers.setdefault(key, writer) != writer:
            raise SettingsError(
                f"{writers[key]} and {writer} would both be written to {path}; rename one, or run them apart"
            )


def foreseen_sidecar(job: Job, path: Path) -> Layer:
    """A bad one counts as none here. It is reported when its own input is reached."""
    try:
        return read_sidecar(path) if job.request.sidecars and path != STANDARD else {}
    except DeblurError:
        return {}


def _read_by(job: Job) -> Iterator[Path]:
    for path in job.inputs:
        if path != STANDARD:
            sidecar = foreseen_sidecar(job, path)
            reference = combine(sidecar, job.request.config, job.request.flags).reference
            yield from (path, *files_named(sidecar), *filter(os.path.exists, [sidecar_path(path)]))
            with contextlib.suppress(DeblurError):
                yield from [reference_for(Path(reference), job.name)] if reference else ()


def _identity(path: Path) -> object:
    """Equal for two names of one file: links, and letter case where the system ignores it."""
    try:
        status = path.stat()
    except OSError:
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()
    return status.st_dev, status.st_ino
