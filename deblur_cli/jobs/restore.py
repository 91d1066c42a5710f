"""Restore one file, and write the image and its report."""

from __future__ import annotations

import time
from dataclasses import replace
from pathlib import Path
from typing import Any

from deblur_cli.api.comparison import traced
from deblur_cli.api.pipeline import Context, restore_task
from deblur_cli.api.reporting import merged, quality
from deblur_cli.api.task import Task, prepare
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import open_image, write_image
from deblur_cli.jobs.job import Done, Job
from deblur_cli.jobs.outputs import degraded_path, report_path
from deblur_cli.methods.selection import single_method
from deblur_cli.report.records import json_text
from deblur_cli.report.views import scene_of


def run(job: Job, context: Context) -> Done:
    began, output = time.perf_counter(), job.output or STANDARD
    with job.open() as opened, Staging() as staging:
        document = opened.documents[0]
        each = [single_method(stored, job.request.flags) for stored in opened.stored]
        name = job.format or formats.writable(document.format, each[0].depth)
        depth, notes = formats.fitting_depth(name, document, each[0].depth)
        frames, context = (
            job.frames([replace(settings, depth=depth) for settings in each]),
            job.on_disk_if_large(context),
        )
        tasks = [
            prepare(sources, frames, reference)
            for sources, reference in map(opened.page, range(len(document.pages)))
        ]
        entry = traced("restored", tasks[0], context) if job.request.preview else None
        results = [
            entry.restored if entry and entry.restored and task is tasks[0] else restore_task(task, context)
            for task in tasks
        ]

        report = job.stamped(merged([result.report for result in results], frames[0]), opened, output)
        pages = [result.source for result in results]
        notes += write_image(staging, output, name, replace(document, pages=pages, history=history(report)))
        if name == "jpeg" and tasks[0].reference:
            with open_image(staging.staged[-1][0], job.memory) as written:
                report |= quality(tasks[0], written.pages[0], results[0].white)
        if frames[0].simulate and output != STANDARD:
            report["degraded"] = _write_degraded(staging, output, document, tasks)
        report["warnings"] = list(dict.fromkeys([*document.notes, *report["warnings"], *notes]))
        report["seconds"] = time.perf_counter() - began
        if job.request.reports and output != STANDARD:
            staging.write(report_path(output), json_text(report))
        scene = (
            scene_of(tasks[0], [replace(entry, label=report["method"], report=report)], job.request.preview)
            if entry
            else None
        )
    return Done([report], scene)


def history(report: dict[str, Any]) -> str:
    return (
        f"deblur {report['settings']['program']}: {report.get('method', 'simulate')}, blur "
        f"{report['blur'][:200]}, noise {report['noise']:.4g}"
    )


def _write_degraded(staging: Staging, output: Path, document: Document, tasks: list[Task]) -> str:
    count, paths = len(tasks[0].observed), []
    for frame in range(count):
        path, name = degraded_path(output, tasks[0].settings.quantize, frame + 1 if count > 1 else None)
        degraded = replace(
            document,
            pages=[task.observed[frame] for task in tasks],
            history="deblur: simulated blur and noise",
        )
        # It must hold the data exactly, whatever the output's format does.
        if formats.fitting_depth(name, degraded, "auto") != ("auto", []):
            path, name = degraded_path(output, False, frame + 1 if count > 1 else None)
        write_image(staging, path, name, degraded)
        paths.append(str(path))
    return paths[0]
