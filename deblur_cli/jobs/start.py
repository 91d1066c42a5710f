"""Everything that is checked before any work: the config, the flags, and the paths."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from deblur_cli.api.task import NEEDS_REFERENCE
from deblur_cli.base.errors import InputError, SettingsError
from deblur_cli.files.atomic import STANDARD
from deblur_cli.jobs import configs, outputs
from deblur_cli.jobs.inputs import find_inputs
from deblur_cli.jobs.job import Job, Request
from deblur_cli.methods.selection import several_methods, single_method
from deblur_cli.planning.choice import check_support
from deblur_cli.psf.build import build_blur
from deblur_cli.report.records import REPORT_SUFFIXES
from deblur_cli.settings.options import combine


def jobs_for(
    request: Request, arguments: Sequence[str], output: str | None, recursive: bool, report: Path | None
) -> list[Job]:
    if report and report.suffix.lower() not in REPORT_SUFFIXES:
        raise SettingsError(f"--report {report}: end the name in one of {', '.join(REPORT_SUFFIXES)}")
    config_file = configs.config_path(request.config_name) if request.config_name else None
    config = configs.read_config(config_file) if config_file else {}
    if "blur" in request.flags:
        config.pop("blur", None)
    request = replace(request, config=configs.with_psfs(config), flags=configs.with_psfs(request.flags))
    _check_settings(request)

    read = [
        *configs.files_named(request.config),
        *configs.files_named(request.flags),
        *([config_file] if config_file else ()),
    ]
    inputs = find_inputs(
        arguments, recursive, {path.resolve() for path in (*read, *([Path(output)] if output else ()))}
    )
    if not inputs:
        raise InputError(
            f"{', '.join(arguments)}: no images found; check the path"
            + ("" if recursive else ", or add --recursive for subfolders")
        )
    jobs = outputs.plan_jobs(request, inputs, output)
    settings = combine(request.config, request.flags)
    if not (settings.simulate and settings.frames):
        settings.for_frame(0, len(jobs[0].inputs))
    scored = (
        settings.reference
        or settings.simulate
        or any(os.path.exists(configs.sidecar_path(each.path)) for each in inputs)
    )
    if settings.lambda_ == "best" and request.command == "restore" and not scored:
        raise SettingsError(NEEDS_REFERENCE)
    written = [report] if report else []
    if request.command == "estimate":
        written += _check_estimate(jobs, output)
    outputs.check_collisions(jobs, read, written)
    if report and report.suffix.lower() == ".html":
        # The page of a large batch stays light: smaller previews, and only for the first images.
        shown = replace(request, preview=768 if len(jobs) == 1 else 384 if len(jobs) <= 8 else 224)
        jobs[:40] = [replace(job, request=shown) for job in jobs[:40]]
    return jobs


def _check_settings(request: Request) -> None:
    settings = combine(request.config, request.flags)
    for key, path in (("reference", settings.reference), ("mask", settings.mask)):
        if path and not os.path.exists(path):
            raise SettingsError(f"{key} {path}: no such file or folder; check the path")
    if request.command == "compare":
        several_methods([request.config], request.flags)
    elif request.command == "restore" and single_method([request.config], request.flags).method != "auto":
        leaf = next(settings.blur.leaves())
        if (
            not leaf.needs_estimate
            and leaf.family not in ("widefield", "confocal")
            and len(build_blur(leaf).shape) == 3
        ):
            check_support(settings.method, ["volume"])


def _check_estimate(jobs: Sequence[Job], output: str | None) -> list[Path]:
    from deblur_cli.jobs import estimate

    candidates = jobs[0].request.candidates
    if len(jobs) > 1 and (output or candidates):
        raise SettingsError("-o and --candidates FILE take one input; estimate the images one by one")
    if output and Path(output) != STANDARD:
        estimate.check_output(Path(output))
    if candidates and not candidates.lower().endswith(".png"):
        raise SettingsError(f"--candidates {candidates}: the sheet is a PNG; end the name in .png")
    return [] if candidates is None else [estimate.sheet_path(job.inputs[0], candidates) for job in jobs]
