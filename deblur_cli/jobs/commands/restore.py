"""Restore one file, and write the image and its report."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.engine.analyse import NEEDS_REFERENCE
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.engine.describe import add_scores, describe_pages, is_left_alone
from deblur_cli.engine.pages import page_of
from deblur_cli.engine.pipeline import RestoredPages, restore_analysed, restore_pages
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Restoration
from deblur_cli.engine.selection import single_method
from deblur_cli.engine.trace import restore_with_history
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.files import arrays, formats
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import can_copy, copy_image, open_image, write_image
from deblur_cli.jobs.inputs import stem_of
from deblur_cli.jobs.job import Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.origin import REPORT_SUFFIX, sidecar_path
from deblur_cli.jobs.outputs import history, own_format, place_image, suffix_for
from deblur_cli.jobs.ownership import is_result_of
from deblur_cli.jobs.planning import peek_sidecar
from deblur_cli.methods.choice import check_support
from deblur_cli.psf.build import build_blur
from deblur_cli.report.records import json_text
from deblur_cli.report.views import card_of, scene_of
from deblur_cli.settings.options import Settings, combine

# The formats whose writers take a result that stays on disk.
_STREAMED = ("tiff", "fits", "npy", "zarr")


@dataclass(frozen=True)
class Restore(Command):
    """`deblur restore` writes an image and its report."""

    in_place: bool = False
    name = "restore"
    record_suffix = REPORT_SUFFIX
    runs_one_method = True
    restores = True

    def check(self, request: Request) -> None:
        """Refuse a 3-D PSF for a method that cannot take one."""
        settings = single_method(reconcile([request.config], request.flags)[0], request.flags)
        leaf = next(settings.blur.leaves())
        if settings.method != "auto" and not leaf.needs_picture and len(build_blur(leaf).shape) == 3:
            check_support(settings.method, ["volume"])

    def plan(self, request: Request, jobs: list[Job]) -> list[Job]:
        """Give each job its output: a new image, or under `--in-place` its input."""
        settings = request.settings
        has_sidecar = any(os.path.exists(sidecar_path(path)) for job in jobs for path in job.inputs)
        if settings.lambda_ == "best" and not (settings.reference or settings.simulate or has_sidecar):
            raise SettingsError(NEEDS_REFERENCE)
        if not self.in_place:
            return [place_image(job, settings.depth) for job in jobs]
        if request.output or settings.frames or settings.simulate:
            raise SettingsError("--in-place cannot take -o, --frames or --simulate; leave one of them out")
        originals = {_original_path(job.input) for job in jobs}
        return [_in_place(job, settings.depth) for job in jobs if job.input not in originals]

    def written(self, job: Job) -> list[Path]:
        """Return the image, its report, any copy of the original, and any degraded pictures."""
        if job.output == STANDARD:
            return []
        request = job.request
        settings = combine(peek_sidecar(job, job.input), request.config, request.flags)
        frames = range(len(settings.blur.cells) + 1) if settings.simulate else ()
        degraded = (_degraded_path(job.output, settings.quantize, frame)[0] for frame in frames)
        return [job.output, *filter(None, [job.record if request.reports else None, job.original]), *degraded]

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Restore one input, and write the image and its report."""
        began, job, document = time.perf_counter(), opened.job, opened.documents[0]
        asked = opened.merge_settings([single_method(stored, job.request.flags) for stored in opened.stored])
        name = job.format or own_format(opened.file, asked.depth)
        allocate = partial(arrays.allocate, memory=job.memory) if name in _STREAMED else np.empty
        parts, settings, notes = _restore(opened, asked, name, replace(context, allocate=allocate))
        results = [result for part in parts for result in part.pages]
        report = describe_pages([result.report for result in results], settings)

        if can_copy(document, job.input, job.output, name) and _is_unchanged(document, name, parts, asked):
            notes = []
            copy_image(staging, opened.file, job.output)
        else:
            restored = replace(
                document, pages=[part.image for part in parts], history=history(report, report.method)
            )
            notes = (
                document.notes + notes + write_image(staging, job.output, name, restored, settings.quality)
            )
            if formats.is_lossy(name, settings.quality):
                report = _score_as_written(report, parts[0], staging.staged[-1][0], job.memory, settings)
                if settings.only:
                    notes.append(
                        "compression changes the pixels outside --only a little; "
                        "PNG or TIFF keeps them exactly"
                    )
        if settings.simulate and job.record:
            report = replace(
                report, degraded=_write_degraded(staging, job.output, document, parts, settings.quantize)
            )
        if job.original:
            # It is staged after the result, and so gets its name before the input is replaced.
            copy_image(staging, opened.file, job.original)
        original = str(job.original or job.input) if self.in_place else None
        report = replace(
            opened.complete(report, job.output, notes), original=original, seconds=time.perf_counter() - began
        )
        if job.record and job.request.reports:
            report = replace(report, origin=opened.origin(staging, job.record))
            staging.write(job.record, json_text(report.to_json()))

        first, analysis = results[0], parts[0].analysis
        first = replace(first, report=opened.complete(first.report, job.output) if results[1:] else report)
        scene = scene_of(analysis, [first], job.preview) if job.preview else None
        return JobResult([report], scene, card_of(first, analysis.is_measurement) if job.has_card else None)


def _original_path(path: Path) -> Path:
    """Return where `--in-place` keeps an input."""
    return path.with_name(path.name.replace(stem_of(path), f"{stem_of(path)}.original", 1))


def _in_place(job: Job, depth: str) -> Job:
    """Return the job that replaces an input. If that was done before, it starts again from the original."""
    path = job.input
    name, original = own_format(path, depth), _original_path(path)
    if path.is_fifo() or path.is_dir() or path.name != stem_of(path) + suffix_for(path, name):
        raise SettingsError(f"{path} cannot be written back in its own format; leave out --in-place")
    job = replace(job, output=path, format=name)
    return (
        replace(job, inputs=[original]) if is_result_of(path, original) else replace(job, original=original)
    )


def _restore(
    opened: OpenJob, asked: Settings, name: str, context: Context
) -> tuple[list[RestoredPages], Settings, list[str]]:
    """Restore each image of the file at a depth that the format holds. Also return the settings and notes."""

    def restore(settings: Settings) -> list[RestoredPages]:
        # The HTML report plots the convergence of the first.
        first = restore_with_history if opened.job.preview else restore_analysed
        return [
            restore_pages(page, settings, context, restore_analysed if number else first)
            for number, page in enumerate(opened.pages())
        ]

    document, depths = opened.documents[0], formats.FORMATS[name].depths
    depth, notes = formats.fitting_depth(name, document, asked.depth)
    if depth == "auto" and document.format in formats.VIDEOS and "16" in depths:
        # A stack has finer levels than the frames of its video.
        depth = "16"
    settings = replace(asked, depth=depth)
    parts = restore(settings)
    if depth == "auto" and "float" in depths and any(map(_clips_measurement, parts)):
        notes.append("the restored values outgrew the input's integers, so they are written as floats")
        # Both results would not fit the memory that was planned for one.
        del parts
        settings = replace(asked, depth="float")
        parts = restore(settings)
    return parts, settings, notes


def _clips_measurement(part: RestoredPages) -> bool:
    """Return whether an instrument's values, such as a sharpened star's, were cut off to fit their type.

    8-bit colour, as of a stained slide, is for display: white is its true limit, and viewers need its type.
    """
    is_for_display = "S" in part.image.axes and not part.image.is_deep
    return (
        part.analysis.is_measurement
        and not is_for_display
        and any(page.outcome.clipped for page in part.pages)
    )


def _score_as_written(
    report: Restoration, part: RestoredPages, file: Path, memory: int, settings: Settings
) -> Restoration:
    """Score the first page again after lossy compression, since a report describes the file."""
    first, *others = part.pages
    # The report's figures are those of the first page that was restored.
    if not part.analysis.reference or (others and is_left_alone(first.report)):
        return report
    with open_image(file, memory) as lossy:
        image = page_of(lossy.pages[0], 0) if others else lossy.pages[0]
        return add_scores(report, part.analysis, Scaled(image, first.outcome.white), settings.align)


def _is_unchanged(document: Document, name: str, parts: Sequence[RestoredPages], asked: Settings) -> bool:
    """Return whether the input's own bytes are the result."""
    if asked.frames or (asked.quality and name in formats.LOSSY):
        return False
    return all(
        (result.outcome.plan.keeps_pixels or not asked.amount)
        and not result.report.simulated
        # A palette or a scaled integer is read as the depth that was asked for, but not stored so.
        and (page.lossy or asked.depth == "auto")
        and part.image.pixels.dtype.name == page.pixels.dtype.name
        and part.image.white == page.white
        for page, part in zip(document.pages, parts, strict=True)
        for result in part.pages
    )


def _degraded_path(output: Path, is_quantized: bool, frame: int) -> tuple[Path, str]:
    """Return where a degraded picture goes, and its lossless format. Several frames count from 1."""
    name = (
        formats.default_output(formats.by_suffix(output) or "tiff", "auto", lossless=True)
        if is_quantized
        else "tiff"
    )
    return output.with_name(
        f"{stem_of(output)}.degraded{f'.{frame}' if frame else ''}{suffix_for(output, name)}"
    ), name


def _write_degraded(
    staging: Staging, output: Path, document: Document, parts: list[RestoredPages], is_quantized: bool
) -> str:
    """Stage each frame of a simulation's data, and return the path of the first."""
    frames, paths = list(zip(*(part.analysis.observed for part in parts), strict=True)), []
    for number, pages in enumerate(frames, 1 if frames[1:] else 0):
        path, name = _degraded_path(output, is_quantized, number)
        degraded = replace(document, pages=list(pages), history="deblur: simulated blur and noise")
        # It must hold the data exactly, whatever the output's format does.
        if formats.fitting_depth(name, degraded, "auto") != ("auto", []):
            path, name = _degraded_path(output, False, number)
        write_image(staging, path, name, degraded)
        paths.append(path)
    return str(paths[0])
