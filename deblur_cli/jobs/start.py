"""Everything that is checked before any work: the config, the flags, and the paths."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from deblur_cli.base.errors import InputError, SettingsError
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.jobs import configs
from deblur_cli.jobs.collisions import check_collisions
from deblur_cli.jobs.inputs import find_inputs
from deblur_cli.jobs.job import Job, Request
from deblur_cli.jobs.run_report import check_report
from deblur_cli.report.records import REPORT_SUFFIXES
from deblur_cli.settings.options import FILE_KEYS

_MOST_PREVIEWS, _MOST_CARDS = 40, 1000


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
    settings, command = request.settings, request.command
    for key in FILE_KEYS:
        if isinstance(path := getattr(settings, key), str) and not os.path.exists(path):
            raise SettingsError(f"{key} {path}: no such file or folder; check the path")
    command.check(request)
    reconcile([request.config], request.flags, command.runs_one_method)

    read = [*configs.files_named(request.config), *configs.files_named(request.flags)]
    read += filter(None, [config_file])
    avoid = {os.path.realpath(path) for path in (*read, output) if path}
    inputs = find_inputs(arguments, recursive, avoid)
    if not inputs:
        hint = "" if recursive else ", or add --recursive for subfolders"
        raise InputError(f"{', '.join(arguments)}: no images found; check the path{hint}")
    jobs = command.jobs(request, inputs, output)
    if not (settings.simulate and settings.frames):
        settings.for_frame(0, len(jobs[0].inputs))
    reports = dict.fromkeys([*command.summaries(jobs, output), *([report] if report else ())])
    check_collisions(jobs, read, [*reports, *command.side_files(jobs)])
    for each in reports:
        check_report(each, request.overwrite)
    if report and report.suffix.lower() == ".html":
        # The page of a large batch stays light: smaller previews, and only for the first images.
        side = 768 if len(jobs) == 1 else 384 if len(jobs) <= 8 else 224
        for number, job in enumerate(jobs[:_MOST_CARDS]):
            shown = replace(request, preview=side * (number < _MOST_PREVIEWS), has_card=True)
            jobs[number] = replace(job, request=shown)
    return jobs
