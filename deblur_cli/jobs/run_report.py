"""The report of a whole run. It keeps what earlier runs found of the inputs that this one passed over."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from pathlib import Path

from deblur_cli.base.errors import SettingsError
from deblur_cli.engine.report import Recalled, Report, Skipped
from deblur_cli.files.atomic import Staging
from deblur_cli.files.origin import read_record
from deblur_cli.jobs.job import Job, JobResult
from deblur_cli.jobs.ownership import is_replaceable_report
from deblur_cli.report import page, records
from deblur_cli.report.records import Record


def check_report(path: Path, overwrite: bool) -> None:
    """Refuse a place that cannot be written, or that holds anything but an earlier run's report."""
    folder = next(each for each in Path(os.path.realpath(path)).parents if os.path.exists(each))
    is_new = not os.path.exists(path)
    is_file = not os.path.isdir(path) and not os.path.islink(os.path.realpath(path))
    if not (is_file and os.path.isdir(folder) and (not is_new or os.access(folder, os.W_OK))):
        raise SettingsError(f"{path}: the report cannot be written there; choose another place")
    if not (overwrite or is_replaceable_report(path)):
        raise SettingsError(
            f"{path} exists, and nothing shows that deblur wrote it; add --overwrite, or choose another name"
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
            listed = [run for run in earlier[os.path.abspath(job.inputs[0])] if _is_of(job, run)]
            recalled = {"input": str(job.inputs[0]), "skipped": True}
            found = [run if "error" in run else run | recalled for run in stored or listed]
            own = [Recalled(record=run) for run in found] or own
        reports += own
    if not reports:
        return
    command_line, suffix = jobs[0].request.command_line, path.suffix.lower()
    ordered = [results[number] for number in sorted(results)]
    cards = [done.card for done in ordered if done.card]
    ranks = jobs[0].request.command.ranks
    if suffix == ".json":
        text = records.json_text(
            records.run_record(records.sharpest_first(reports) if ranks else reports, command_line)
        )
    elif ranks:
        rows = records.ranking_rows(reports)
        text = (
            records.csv_text(rows, records.RANKING_COLUMNS)
            if suffix == ".csv"
            else page.ranking_page(rows, command_line, cards)
        )
    elif suffix == ".csv":
        text = records.csv_text([report.to_json() for report in reports])
    else:
        text = page.html_page([done.scene for done in ordered if done.scene], reports, command_line, cards)

    def approve(_paths: Sequence[Path]) -> list[Path]:
        check_report(path, jobs[0].request.overwrite)
        return []

    with Staging(approve) as staging:
        staging.write(path, text)


def _is_of(job: Job, run: Record) -> bool:
    output = Path(os.path.abspath(run["output"]))
    return os.path.exists(output) and Path(os.path.abspath(job.output)) in (output, output.parent)


def _earlier_runs(path: Path) -> list[Record]:
    if path.suffix.lower() == ".json" or not os.path.isfile(path):
        return records.runs_of(read_record(path))
    try:
        text = path.read_bytes().decode("utf-8-sig", "replace")
    except OSError:
        return []
    return records.csv_runs(text) if path.suffix.lower() == ".csv" else page.page_runs(text)
