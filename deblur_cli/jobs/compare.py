"""Compare methods on one file, and write the folder of results."""

from __future__ import annotations

from dataclasses import replace

from deblur_cli.api.comparison import compare_methods, comparison_task
from deblur_cli.api.pipeline import Context
from deblur_cli.files import formats
from deblur_cli.files.atomic import Staging
from deblur_cli.files.images import write_image
from deblur_cli.jobs.job import Done, Job
from deblur_cli.jobs.outputs import COMPARISON_FILES, comparison_picture, report_path
from deblur_cli.jobs.restore import history
from deblur_cli.methods.selection import several_methods
from deblur_cli.report.page import html_page
from deblur_cli.report.plots import convergence_plot
from deblur_cli.report.records import csv_text, json_text, run_record
from deblur_cli.report.sheet import contact_sheet
from deblur_cli.report.views import scene_of
from deblur_cli.settings.options import combine


def run(job: Job, context: Context) -> Done:
    assert job.output is not None
    with job.open() as opened, Staging() as staging:
        document, flags = opened.documents[0], job.request.flags
        choices = several_methods(opened.stored[0], flags)
        frames = job.frames([combine(*stored, flags) for stored in opened.stored])
        sources, reference = opened.page(0)
        task, notes = comparison_task(sources, frames, reference)
        if len(document.pages) > 1:
            notes.append("only the first page was compared")
            document = replace(document, format="page")
        name = "png" if job.format == "jpeg" else job.format
        entries = []
        for entry in compare_methods(task, choices, context, notes):
            path = comparison_picture(job, entry.label, name) if entry.restored else None
            entry.report = job.stamped(entry.report, opened, path)
            if entry.restored and path:
                write_image(
                    staging,
                    path,
                    name,
                    replace(document, pages=[entry.restored.source], history=history(entry.report)),
                )
                if job.request.reports:
                    staging.write(report_path(path), json_text(entry.report))
            entries.append(entry)
        if task.settings.simulate:
            name = formats.writable(name, "auto" if task.settings.quantize else "float")
            write_image(
                staging,
                comparison_picture(job, "degraded", name),
                name,
                replace(document, pages=task.observed[:1]),
            )
        reports, scene = [entry.report for entry in entries], scene_of(task, entries, 640)
        page = html_page([scene], reports, job.request.command_line)
        contents: tuple[str | bytes, ...] = (
            json_text(run_record(reports, job.request.command_line)),
            csv_text(reports),
            contact_sheet(scene),
            convergence_plot(scene),
            page,
        )
        for file, content in zip(COMPARISON_FILES, contents, strict=True):
            staging.write(job.output / file, content)
    return Done(reports, scene if job.request.preview else None)
