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
from deblur_cli.jobs.job import Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.origin import report_path
from deblur_cli.jobs.outputs import history, names_folder, output_stem, own_format
from deblur_cli.report.page import html_page
from deblur_cli.report.plots import convergence_plot
from deblur_cli.report.records import csv_text, json_text, run_record
from deblur_cli.report.sheet import contact_sheet
from deblur_cli.report.views import scene_of
from deblur_cli.settings.options import combine

_FILES = ("results.json", "results.csv", "sheet.png", "convergence.png", "index.html")
# The side of the pictures on the sheet and the page, in pixels.
_PREVIEW_SIDE = 640


class Compare(Command):
    """`deblur compare` writes a folder of pictures, tables and a page."""

    name = "compare"
    record_suffix = "/results.json"
    restores = True
    # Its timings would not be comparable.
    runs_side_by_side = False

    def check(self, request: Request) -> None:
        """Refuse a list of methods that cannot be run."""
        several_methods([request.config], request.flags)

    def plan(self, request: Request, jobs: list[Job]) -> list[Job]:
        """Give each job a folder for its results."""
        has_subfolders = request.is_batch and names_folder(request)

        def place(job: Job) -> Job:
            stem = output_stem(job.input)
            folder = Path(request.output or job.input.with_name(f"{stem}.compare"))
            name = own_format(job.input, request.settings.depth, lossless=True)
            return replace(
                job, output=folder / job.name.with_name(stem) if has_subfolders else folder, format=name
            )

        return list(map(place, jobs))

    def written(self, job: Job) -> list[Path]:
        """Return the files that a comparison writes into its folder."""
        pictures = [
            _picture(job, label) for label, _ in several_methods([job.request.config], job.request.flags)
        ]
        reports = map(report_path, pictures) if job.request.reports else ()
        return [*(job.output / name for name in _FILES), _picture(job, "degraded"), *pictures, *reports]

    def summaries(self, jobs: Sequence[Job], output: str | None) -> list[Path]:
        """Return the reports that cover all the inputs."""
        return [Path(output, name) for name in _FILES[:2]] if output and len(jobs) > 1 else []

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Run every method on one input, and write their pictures and the page."""
        job, document = opened.job, opened.documents[0]
        flags, command_line = job.request.flags, job.request.command_line
        choices = several_methods(opened.stored[0], flags)
        asked = opened.merge_settings([combine(*stored, flags) for stored in opened.stored])
        page, *other_pages = split_pages(opened.page(0), asked)
        comparison = Comparison.of(page, asked)
        analysis, settings = comparison.draws[0], comparison.settings
        if other_pages or document.pages[1:]:
            comparison = replace(comparison, notes=(*comparison.notes, "only the first page was compared"))
            document = replace(document, format="page", durations=(), unlabelled=())
        rows = [_save(row, opened, document, staging) for row in comparison.rows(choices, context)]
        if settings.simulate:
            name = job.format if settings.quantize else formats.default_output(job.format, "float")
            degraded = replace(document, pages=analysis.observed[:1])
            write_image(staging, _picture(replace(job, format=name), "degraded"), name, degraded)
        scene = scene_of(analysis, rows, _PREVIEW_SIDE)
        reports = [row.report if isinstance(row, Restored) else row for row in rows]
        record, table, sheet, plot, index = (job.output / name for name in _FILES)
        staging.write(table, csv_text([each.to_json() for each in reports]))
        staging.write(sheet, contact_sheet(scene))
        staging.write(plot, convergence_plot(scene))
        staging.write(index, html_page([scene], reports, command_line))
        origin = plain(opened.origin(staging, record))
        staging.write(record, json_text(run_record(reports, command_line) | {"origin": origin}))
        return JobResult(reports, scene if job.preview else None)


def _save(
    row: Restored | Failure, opened: OpenJob, document: Document, staging: Staging
) -> Restored | Failure:
    """Stage one method's picture and report. Return the row with its paths and the files' warnings."""
    if isinstance(row, Failure):
        return opened.complete(row, None)
    job, report = opened.job, row.report
    path = _picture(job, str(report.label))
    restored = replace(document, pages=[row.outcome.image], history=history(report, report.method))
    report = opened.complete(report, path, document.notes + write_image(staging, path, job.format, restored))
    if job.request.reports:
        staging.write(report_path(path), json_text(report.to_json()))
    return replace(row, report=report)


def _picture(job: Job, label: str) -> Path:
    return job.output / (
        re.sub(r"[^\w.=+-]+", "-", label).strip(".-") + formats.FORMATS[job.format].suffixes[0]
    )
