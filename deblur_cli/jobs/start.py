"""Everything that is checked before any work: the config, the flags, and the paths."""

from __future__ import annotations

import contextlib
import os
import sys
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from pathlib import Path

from deblur_cli.base.errors import DeblurError, InputError, SettingsError
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.files.atomic import STANDARD
from deblur_cli.jobs.configs import (
    config_path,
    files_named,
    read_config,
    read_sidecar,
    sidecar_path,
    with_psfs,
)
from deblur_cli.jobs.inputs import find_inputs
from deblur_cli.jobs.job import Job, Request
from deblur_cli.jobs.loading import reference_for
from deblur_cli.jobs.run_report import check_report
from deblur_cli.report.records import REPORT_SUFFIXES
from deblur_cli.settings.options import FILE_KEYS, Layer, combine

_MOST_PREVIEWS, _MOST_CARDS = 40, 1000


def jobs_for(
    request: Request, arguments: Sequence[str], output: str | None, recursive: bool, report: Path | None
) -> list[Job]:
    """Return the jobs of a run, with its config read. Refuse one that is wrong whatever its pictures hold."""
    if report and report.suffix.lower() not in REPORT_SUFFIXES:
        raise SettingsError(f"--report {report}: end the name in one of {', '.join(REPORT_SUFFIXES)}")
    config_file = config_path(request.config_name) if request.config_name else None
    config = read_config(config_file) if config_file else {}
    if "blur" in request.flags:
        config.pop("blur", None)
    request = replace(request, config=with_psfs(config), flags=with_psfs(request.flags))
    settings, command = request.settings, request.command
    for key in FILE_KEYS:
        if isinstance(path := getattr(settings, key), str) and not os.path.exists(path):
            raise SettingsError(f"{key} {path}: no such file or folder; check the path")
    command.check(request)
    reconcile([request.config], request.flags, command.runs_one_method)

    read = [*files_named(request.config), *files_named(request.flags)]
    read += filter(None, [config_file])
    avoid = {os.path.realpath(path) for path in (*read, output) if path}
    inputs = find_inputs(arguments, recursive, avoid)
    if not inputs:
        hint = "" if recursive else ", or add --recursive for subfolders"
        raise InputError(f"{', '.join(arguments)}: no images found; check the path{hint}")
    jobs = command.jobs(request, inputs, output)
    if not settings.frames or (jobs[0].inputs[1:] and not settings.simulate):
        settings.for_frame(0, len(jobs[0].inputs))
    reports = dict.fromkeys([*command.summaries(jobs, output), *([report] if report else ())])
    _check_collisions(jobs, read, [*reports, *command.side_files(jobs)])
    for each in reports:
        check_report(each, request.overwrite)
    if report and report.suffix.lower() == ".html":
        # The page of a large batch stays light: smaller previews, and only for the first images.
        side = 768 if len(jobs) == 1 else 384 if len(jobs) <= 8 else 224
        for number, job in enumerate(jobs[:_MOST_CARDS]):
            shown = replace(job.request, preview=side * (number < _MOST_PREVIEWS), has_card=True)
            jobs[number] = replace(job, request=shown)
    return jobs


def _check_collisions(jobs: Sequence[Job], also_read: Sequence[Path], also_written: Iterable[Path]) -> None:
    """Refuse a run in which a file is both read and written, or written twice."""
    sources = [*also_read, *(path for job in jobs for path in _read_by(job))]
    # A folder that is replaced takes along what it holds.
    folders = {folder for path in sources for folder in Path(os.path.realpath(path)).parents}
    read = set(map(_identity, (*sources, *folders)))
    writers: dict[object, str] = {}
    planned = [(str(job.inputs[0]), path) for job in jobs for path in job.written]
    # An input that is restored in place is copied first, so only another role protects it.
    read -= {_identity(job.output) for job in jobs if job.original} - set(map(_identity, also_read))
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
    """Return an input's sidecar, or nothing if it is bad: that is reported when its own input is reached."""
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
