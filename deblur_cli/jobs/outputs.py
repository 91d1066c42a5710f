"""Where each input's results go, and refusing any plan that would lose a file."""

from __future__ import annotations

import contextlib
import os
import re
import sys
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

from deblur_cli.base.errors import DeblurError, InputError, SettingsError
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD
from deblur_cli.files.formats import FORMATS
from deblur_cli.files.images import format_of
from deblur_cli.jobs.configs import files_named, read_sidecar, sidecar_path
from deblur_cli.jobs.inputs import Input, stem_of
from deblur_cli.jobs.job import Job, Request
from deblur_cli.jobs.loading import reference_for
from deblur_cli.methods.selection import several_methods
from deblur_cli.settings.options import Settings, combine

COMPARISON_FILES = ("results.json", "results.csv", "sheet.png", "convergence.png", "index.html")


def report_path(output: Path) -> Path:
    return output.with_name(output.name + ".report.json")


def degraded_path(output: Path, quantized: bool, frame: int | None = None) -> tuple[Path, str]:
    """Beside the output, in its format if that is lossless."""
    name = formats.by_suffix(output) or "tiff"
    name = "tiff" if not quantized else "png" if name == "jpeg" else name
    return output.with_name(
        f"{stem_of(output)}.degraded{'' if frame is None else f'.{frame}'}{_suffix(output, name)}"
    ), name


def comparison_picture(job: Job, label: str, name: str) -> Path:
    return Path(job.output or "", re.sub(r"[^\w.=+-]+", "-", label).strip(".-") + FORMATS[name].suffixes[0])


def plan_jobs(request: Request, inputs: Sequence[Input], output: str | None) -> list[Job]:
    settings = combine(request.config, request.flags)
    groups = [tuple(inputs)] if settings.frames else [(each,) for each in inputs]
    is_zarr = output is not None and formats.by_suffix(Path(output)) == "zarr"
    if request.command == "estimate":
        return [Job(request, (each.path,), each.name, Path(output) if output else None) for each in inputs]
    many = len(groups) > 1 or (not settings.frames and any(each.found for each in inputs))
    in_folder = output is not None and (
        many or (not is_zarr and (output.endswith(("/", os.sep)) or os.path.isdir(output)))
    )
    if in_folder and (
        output == "-"
        or os.path.isfile(str(output))
        or (
            formats.by_suffix(Path(str(output)))
            and not os.path.isdir(str(output))
            and not str(output).endswith("/")
        )
    ):
        raise SettingsError(f"-o {output}: several inputs need a folder; give one, such as -o restored/")
    return [_job(request, settings, group, output, in_folder, many) for group in groups]


def _job(
    request: Request,
    settings: Settings,
    group: Sequence[Input],
    output: str | None,
    in_folder: bool,
    many: bool,
) -> Job:
    first, paths = group[0], tuple(each.path for each in group)
    name = formats.writable(
        format_of(first.path) or "tiff",
        settings.depth if settings.quantize or request.command != "simulate" else "float",
    )
    stem = "stdin" if first.path == STANDARD else stem_of(first.path)
    if request.command == "compare":
        folder = (
            Path(output, first.name.with_name(stem))
            if output and many
            else Path(output or first.path.with_name(f"{stem}.compare"))
        )
        return Job(request, paths, first.name, folder, name, output is not None)
    if request.command == "simulate" and name == "jpeg":
        name = "png"
    if output == "-" or (output is None and first.path == STANDARD):
        return Job(request, paths, first.name, STANDARD, "")
    if output is None:
        target = first.path.with_name(f"{stem}.restored{_suffix(first.path, name)}")
    elif in_folder:
        target = Path(output, first.name.with_name(stem + _suffix(first.path, name)))
    else:
        target = Path(output)
        name = formats.output_format(
            target, settings.depth if settings.quantize or request.command != "simulate" else "float"
        )
    return Job(request, paths, first.name, target, name, in_folder)


def _suffix(path: Path, name: str) -> str:
    """The path's own extension if it suits the format, and else the format's usual one."""
    own = path.name[len(stem_of(path)) :]
    for packed in formats.PACKED_SUFFIXES:
        own = own.removesuffix(packed)
    return own if formats.by_suffix(Path("x" + own)) == name else FORMATS[name].suffixes[0]


def check_collisions(jobs: Sequence[Job], also_read: Iterable[Path], also_written: Iterable[Path]) -> None:
    """Before any work: no file is both read and written, or written twice."""
    read = {_identity(path) for path in (*also_read, *(path for job in jobs for path in _read_by(job)))}
    writers: dict[object, str] = {}
    planned = [(str(job.inputs[0]), path) for job in jobs for path in _written_by(job)]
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


def is_finished(job: Job) -> bool:
    if job.output is None or job.output == STANDARD:
        return False
    return os.path.exists(
        job.output / COMPARISON_FILES[0] if job.request.command == "compare" else job.output
    )


def check_replaceable(job: Job) -> None:
    """In an output folder, only what we wrote ourselves is replaced unasked."""
    if job.output is None or not job.in_folder or job.request.overwrite:
        return
    marks = {"compare": job.output / COMPARISON_FILES[0], "simulate": sidecar_path(job.output)}
    if not os.path.exists(marks.get(job.request.command, report_path(job.output))):
        for path in filter(os.path.exists, _written_by(job)):
            raise InputError(
                f"{path} exists and was not written by deblur; add --overwrite, or choose another folder"
            )


def _settings(job: Job, path: Path) -> tuple[Settings, list[Path]]:
    sidecar = {}
    # A bad sidecar is reported when its own input is reached.
    with contextlib.suppress(DeblurError):
        sidecar = read_sidecar(path) if job.request.sidecars and path != STANDARD else {}
    return combine(sidecar, job.request.config, job.request.flags), list(files_named(sidecar))


def _read_by(job: Job) -> Iterator[Path]:
    for path in job.inputs:
        if path != STANDARD:
            settings, named = _settings(job, path)
            yield from (path, *named, *([sidecar_path(path)] if os.path.exists(sidecar_path(path)) else ()))
            with contextlib.suppress(DeblurError):
                yield from [reference_for(Path(settings.reference), job.name)] if settings.reference else ()


def _written_by(job: Job) -> list[Path]:
    if job.output is None or job.output == STANDARD:
        return []
    if job.request.command == "compare":
        labels = [
            "degraded",
            *(label for label, _ in several_methods([job.request.config], job.request.flags)),
        ]
        pictures = [
            comparison_picture(job, label, "png" if job.format == "jpeg" else job.format) for label in labels
        ]
        return [*(job.output / name for name in COMPARISON_FILES), *pictures]
    if job.request.command != "restore":
        return [job.output, *([sidecar_path(job.output)] if job.request.command == "simulate" else ())]
    settings = _settings(job, job.inputs[0])[0]
    frames = [None, *range(1, len(settings.blur.cells) + 1)] if settings.simulate else []
    return [
        job.output,
        *([report_path(job.output)] * job.request.reports),
        *(degraded_path(job.output, settings.quantize, frame)[0] for frame in frames),
    ]


def _identity(path: Path) -> object:
    """Equal for two names of one file: links, and letter case where the system ignores it."""
    try:
        status = path.stat()
    except OSError:
        name = os.path.realpath(path)
        return name if sys.platform == "linux" else name.casefold()
    return status.st_dev, status.st_ino
