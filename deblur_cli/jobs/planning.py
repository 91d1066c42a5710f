"""Turn a command line into jobs, and check all that can be checked before any work."""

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
    file_options,
    files_named,
    read_config,
    read_sidecar,
    with_psfs,
)
from deblur_cli.jobs.inputs import find_inputs
from deblur_cli.jobs.job import Job, Request
from deblur_cli.jobs.loading import reference_for
from deblur_cli.jobs.origin import sidecar_path
from deblur_cli.jobs.run_report import check_report
from deblur_cli.report.records import REPORT_SUFFIXES
from deblur_cli.settings.options import Layer, combine

# To keep an HTML report light, only this many images get a detail, and this many a place in the gallery.
_MOST_PREVIEWS, _MOST_CARDS = 40, 1000


def jobs_for(
    request: Request, arguments: Sequence[str], output: str | None, recursive: bool, report: Path | None
) -> list[Job]:
    """Return the jobs of a run, with its config read. Refuse one that is wrong whatever its pictures hold."""
    if report and report.suffix.lower() not in REPORT_SUFFIXES:
        raise SettingsError(f"--report {report}: end the name in one of {', '.join(REPORT_SUFFIXES)}")
    request, read = _with_config(replace(request, output=output or ""))
    settings, command = request.settings, request.command
    inputs = find_inputs(arguments, recursive, {os.path.realpath(path) for path in (*read, output) if path})
    if not inputs:
        hint = "" if recursive else ", or add --recursive for subfolders"
        raise InputError(f"{', '.join(arguments)}: no images found; check the path{hint}")
    if settings.frames and command.restores:
        groups = [list(inputs)]
    else:
        groups = [[path] for path in inputs]
        # A folder or a pattern is a batch even if it holds one image today.
        request = replace(request, is_batch=len(inputs) > 1 or not set(inputs) <= set(map(Path, arguments)))
    jobs = command.plan(request, [Job(request, paths, inputs[paths[0]]) for paths in groups])
    if not settings.frames or (groups[0][1:] and not settings.simulate):
        # This refuses a list of blurs or noises that is not one for each frame.
        settings.for_frame(0, len(groups[0]))

    reports = dict.fromkeys(filter(None, [*command.summaries(jobs, output), report]))
    _check_collisions(jobs, read, reports)
    for each in reports:
        check_report(each, request.overwrite)
    if report and report.suffix.lower() == ".html":
        # The more details the page holds, the fewer pixels each has.
        side = 768 if len(jobs) == 1 else 384 if len(jobs) <= 8 else 224
        for number, job in enumerate(jobs[:_MOST_CARDS]):
            jobs[number] = replace(job, preview=side * (number < _MOST_PREVIEWS), has_card=True)
    return jobs


def _with_config(request: Request) -> tuple[Request, list[Path]]:
    """Return the request with its config and PSFs read and checked, and all the files that these name."""
    read = [config_path(request.config_name)] if request.config_name else []
    config, flags = read_config(read[0]) if read else {}, request.flags
    if "blur" in flags:
        config.pop("blur", None)
    request = replace(request, config=with_psfs(config), flags=with_psfs(flags))
    for key, path in file_options(config | flags).items():
        if not os.path.exists(path):
            raise SettingsError(f"{key} {path}: no such file or folder; check the path")
    request.command.check(request)
    reconcile([request.config], request.flags, request.command.runs_one_method)
    return request, [*read, *files_named(config), *files_named(flags)]


def _check_collisions(jobs: Sequence[Job], also_read: Sequence[Path], reports: Iterable[Path]) -> None:
    """Refuse a run in which a file is both read and written, or written twice."""
    sources = [*also_read, *(path for job in jobs for path in _read_by(job))]
    # A folder that is replaced takes along what it holds.
    folders = {folder for path in sources for folder in Path(os.path.realpath(path)).parents}
    read = set(map(_identity, (*sources, *folders)))
    # An input that is restored in place is copied first, so only another role protects it.
    read -= {_identity(job.output) for job in jobs if job.original} - set(map(_identity, also_read))
    writers: dict[object, object] = {}
    planned = [(job.input, path) for job in jobs for path in job.written]
    for writer, path in (*planned, *(("--report", path) for path in reports)):
        key = _identity(path)
        if key in read:
            raise SettingsError(
                f"{path}: this run reads it, so it will not be overwritten; "
                "choose another name with -o or --report"
            )
        if key in writers:
            who = f"{writers[key]} and {writer}" if writers[key] != writer else f"two results of {writer}"
            raise SettingsError(f"{who} would both be written to {path}; rename one, or run them apart")
        writers[key] = writer


def peek_sidecar(job: Job, path: Path) -> Layer:
    """Return an input's sidecar, or nothing if it is bad: that is reported when its own input is reached."""
    try:
        return read_sidecar(path) if job.request.sidecars and path != STANDARD else {}
    except DeblurError:
        return {}


def _read_by(job: Job) -> Iterator[Path]:
    for path in set(job.inputs) - {STANDARD}:
        sidecar = peek_sidecar(job, path)
        yield from (path, *files_named(sidecar), *filter(os.path.exists, [sidecar_path(path)]))
        if reference := combine(sidecar, job.request.config, job.request.flags).reference:
            with contextlib.suppress(DeblurError):
                yield reference_for(Path(reference), job.name)


def _identity(path: Path) -> object:
    """Return what is equal for two names of one file: links, and letter case where the system ignores it."""
    try:
        status = path.stat()
    except OSError:
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()
    return status.st_dev, status.st_ino
