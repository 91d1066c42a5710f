"""The report of a whole run. It keeps what earlier runs found of the inputs that this one passed over."""

from __future__ import annotations

import contextlib
import os
import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from deblur_cli.base.errors import SettingsError
from deblur_cli.engine.report import Recalled, Report, Skipped
from deblur_cli.files.atomic import Staging
from deblur_cli.jobs.job import Job, JobResult, Request
from deblur_cli.jobs.origin import read_record
from deblur_cli.jobs.ownership import holds_something
from deblur_cli.report import page, records
from deblur_cli.report.records import Record

# How the JSON, the CSV and the HTML report of any release begin. A table with other columns is the user's.
_RUN_REPORT = re.compile(
    rb'\{\s*"version": 1,\s*"(input|command)":'
    rb"|input,(output,label,method,blur,noise,lambda|blur_size,rating,verdict),[\w,]*,warnings,error\r?\n"
    rb"|<!doctype html>.*(<meta name=.runs. |<title>deblur: )",
    re.DOTALL,
)
_HEAD_BYTES = 2048


def check_report(path: Path, overwrite: bool) -> None:
    """Refuse a place that cannot be written, or that holds anything but an earlier run's report."""
    place = Path(os.path.realpath(path))
    folder = next(filter(os.path.exists, place.parents))
    can_write = os.path.isdir(folder) and (os.path.exists(place) or os.access(folder, os.W_OK))
    if os.path.isdir(place) or os.path.islink(place) or not can_write:
        raise SettingsError(f"{path}: the report cannot be written there; choose another place")
    if not overwrite and holds_something(path):
        with path.open("rb") as file:
            if not _RUN_REPORT.match(file.read(_HEAD_BYTES)):
                raise SettingsError(
                    f"{path} exists, and nothing shows that deblur wrote it; "
                    "add --overwrite, or choose another name"
                )


def write_report(path: Path, jobs: Sequence[Job], results: Mapping[int, JobResult]) -> None:
    """Write the report of a run. `results` lacks the jobs that an interrupted run did not reach."""
    earlier = defaultdict(list)
    for run in _earlier_runs(path):
        if isinstance(run.get("output"), str) and "blur" in run:
            earlier[os.path.abspath(run["input"])].append(run)
    reports: list[Report] = []
    for number, job in enumerate(jobs):
        own = results[number].reports if number in results else []
        if not own or isinstance(own[0], Skipped):
            stored = records.runs_of(read_record(job.record)) if own and job.record else []
            found = stored or [run for run in earlier[os.path.abspath(job.input)] if _is_of(job, run)]
            skipped = {"input": str(job.input), "skipped": True}
            own = [Recalled(record=run if "error" in run else run | skipped) for run in found] or own
        reports += own
    if reports:
        request = jobs[0].request
        text = _render(path.suffix.lower(), reports, [results[number] for number in sorted(results)], request)
        with Staging(last_check=lambda: check_report(path, request.overwrite)) as staging:
            staging.write(path, text)


def _render(suffix: str, reports: list[Report], results: list[JobResult], request: Request) -> str:
    """Return the text of a JSON, CSV or HTML report."""
    ranks, line = request.command.ranks, request.command_line
    if suffix == ".json":
        return records.json_text(
            records.run_record(records.sharpest_first(reports) if ranks else reports, line)
        )
    rows = records.ranking_rows(reports) if ranks else [report.to_json() for report in reports]
    if suffix == ".csv":
        return records.csv_text(rows, records.RANKING_COLUMNS if ranks else records.CSV_COLUMNS)
    cards = [done.card for done in results if done.card]
    if ranks:
        return page.ranking_page(rows, line, cards)
    return page.html_page([done.scene for done in results if done.scene], reports, line, cards)


def _is_of(job: Job, run: Record) -> bool:
    """Return whether an earlier run's output is still there, at this job's output or in its folder."""
    output = Path(os.path.abspath(run["output"]))
    return os.path.exists(output) and Path(os.path.abspath(job.output)) in (output, output.parent)


def _earlier_runs(path: Path) -> list[Record]:
    if parse := {".csv": records.csv_runs, ".html": page.page_runs}.get(path.suffix.lower()):
        with contextlib.suppress(OSError):
            return parse(path.read_bytes().decode("utf-8-sig", "replace")) if path.is_file() else []
    return records.runs_of(read_record(path))
