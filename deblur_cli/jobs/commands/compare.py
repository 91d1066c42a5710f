"""Compare methods on one file, and write the folder of results."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

from deblur_cli.engine.comparison import Comparison
from deblur_cli.engine.pages import split_pages
from deblur_cli.engine.pipeline import Restored
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure, plain
from deblur_cli.engine.selection import several_methods
from deblur_cli.files import formats
from deblur_cli.files.atomic import Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import write_image
from deblur_cli.jobs.inputs import Input
from deblur_cli.jobs.job import Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.outputs import Destination, history, output_stem, own_format, report_path
from deblur_cli.report.page import html_page
from deblur_cli.report.plots import convergence_plot
from deblur_cli.report.records import csv_text, json_text, run_record
from deblur_cli.report.sheet import contact_sheet
from deblur_cli.report.views import scene_of
from deblur_cli.settings.options import combine

_FILES = ("results.json", "results.csv", "sheet.png", "convergence.png", "index.html")


class Compare(Command):
    """`deblur compare` writes a folder of pictures, tables and a page."""

    name = "compare"
    is_scored = True
    # Its timings would not be comparable.
    runs_side_by_side = False

    def check(self, request: Request) -> None:
        """Refuse a list of methods that cannot be run."""
        several_methods([request.config], request.flags)

    def jobs(self, request: Request, inputs: Sequence[Input], output: str | None) -> list[Job]:
        """Return a job for each input, with a folder for its results."""
        destination, jobs = Destination.of(request, inputs, output), []
        for group in destination.groups:
            first, stem = group[0], output_stem(group[0].path)
            folder = Path(output or first.path.with_name(f"{stem}.compare"))
            if output and destination.is_for_many:
                folder /= first.name.with_name(stem)
            name = own_format(first.path, request.settings.depth, lossless=True)
            paths = tuple(each.path for each in group)
            jobs.append(Job(request, paths, first.name, folder, name))
        return jobs

    def written(self, job: Job) -> list[Path]:
        """Return the files that a comparison writes into its folder."""
        labels = [label for label, _ in several_methods([job.request.config], job.request.flags)]
        pictures = [_picture(job, label, job.format) for label in ("degraded", *labels)]
        reports = map(report_path, pictures[1:]) if job.request.reports else ()
        return [*(job.output / name for name in _FILES), *pictures, *reports]

    def summaries(self, jobs: Sequence[Job], output: str | None) -> list[Path]:
        """Return the reports that cover all the inputs."""
        return [Path(output, name) for name in _FILES[:2]] if output and len(jobs) > 1 else []

    def record(self, output: Path) -> Path:
        return output / _FILES[0]

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Run every method on one input, and write their pictures and the page."""
        job = opened.job
        document, flags, command_line = opened.documents[0], job.request.flags, job.request.command_line
        choices = several_methods(opened.stored[0], flags)
        asked = opened.joined([combine(*stored, flags) for stored in opened.stored])
        pages = split_pages(opened.page(0), asked)
        comparison = Comparison.of(pages[0], asked)
        analysis, settings = comparison.draws[0], comparison.settings
        if len(document.pages) > 1 or len(pages) > 1:
            notes = (*comparison.notes, "only the first page was compared")
            comparison = replace(comparison, notes=notes)
            document = replace(document, format="page", timing=None)
        rows = [_saved(row, opened, document, staging) for row in comparison.rows(choices, context)]
        if settings.simulate:
            name = formats.writable(job.format, "auto" if settings.quantize else "float")
            degraded = replace(document, pages=analysis.observed[:1])
            write_image(staging, _picture(job, "degraded", name), name, degraded)
        scene = scene_of(analysis, rows, 640)
        reports = [row.report if isinstance(row, Restored) else row for row in rows]
        staging.write(job.output / "results.csv", csv_text([each.to_json() for each in reports]))
        staging.write(job.output / "sheet.png", contact_sheet(scene))
        staging.write(job.output / "convergence.png", convergence_plot(scene))
        staging.write(job.output / "index.html", html_page([scene], reports, command_line))
        record = run_record(reports, command_line) | {"origin": plain(opened.origin(staging))}
        staging.write(self.record(job.output), json_text(record))
        return JobResult(list(reports), scene if job.request.preview else None)


def _saved(
    row: Restored | Failure, opened: OpenJob, document: Document, staging: Staging
) -> Restored | Failure:
    """The row with its paths, and with what its file could not hold."""
    if isinstance(row, Failure):
        return opened.stamped(row, None)
    job, report = opened.job, row.report
    path = _picture(job, str(report.label), job.format)
    restored = replace(document, pages=[row.outcome.image], history=history(report, report.method))
    warnings = [*document.notes, *report.warnings, *write_image(staging, path, job.format, restored)]
    report = opened.stamped(replace(report, warnings=tuple(dict.fromkeys(warnings))), path)
    if job.request.reports:
        staging.write(report_path(path), json_text(report.to_json()))
    return replace(row, report=report)


def _picture(job: Job, label: str, name: str) -> Path:
    return job.output / (re.sub(r"[^\w.=+-]+", "-", label).strip(".-") + formats.FORMATS[name].suffixes[0])
