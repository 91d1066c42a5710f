"""Restore one file, and write the image and its report."""

from __future__ import annotations

import os
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from deblur_cli.base.errors import SettingsError
from deblur_cli.engine.analyse import NEEDS_REFERENCE
from deblur_cli.engine.analysis import Analysis
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.engine.decisions.budget import allowed_bytes
from deblur_cli.engine.describe import add_scores, describe_pages, is_left_alone
from deblur_cli.engine.pages import page_of
from deblur_cli.engine.pipeline import RestoredPages, restore_analysed, restore_pages
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Restoration
from deblur_cli.engine.selection import single_method
from deblur_cli.engine.trace import restore_with_history
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import can_copy, copy_image, open_image, write_image
from deblur_cli.jobs.configs import sidecar_path
from deblur_cli.jobs.inputs import Input, stem_of
from deblur_cli.jobs.job import Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.outputs import Destination, history, original_path, own_format, report_path, suffix_for
from deblur_cli.jobs.ownership import is_result_of
from deblur_cli.jobs.start import foreseen_sidecar
from deblur_cli.methods.choice import check_support
from deblur_cli.psf.build import build_blur
from deblur_cli.report.records import json_text
from deblur_cli.report.views import card_of, scene_of
from deblur_cli.settings.options import Settings, combine

_OUTSIDE_CHANGED = "compression changes the pixels outside --only a little; PNG or TIFF keeps them exactly"


@dataclass(frozen=True)
class Restore(Command):
    """`deblur restore` writes an image and its report."""

    in_place: bool = False
    name = "restore"
    runs_one_method = True
    is_scored = True

    def check(self, request: Request) -> None:
        """Refuse a 3-D PSF for a method that cannot take one."""
        settings = single_method(reconcile([request.config], request.flags)[0], request.flags)
        leaf = next(settings.blur.leaves())
        if settings.method != "auto" and not leaf.needs_picture and len(build_blur(leaf).shape) == 3:
            check_support(settings.method, ["volume"])

    def jobs(self, request: Request, inputs: Sequence[Input], output: str | None) -> list[Job]:
        """Return a job for each input, or one for all the frames of a scene."""
        settings, destination = request.settings, Destination.of(request, inputs, output)
        has_sidecar = any(os.path.exists(sidecar_path(each.path)) for each in inputs)
        if settings.lambda_ == "best" and not (settings.reference or settings.simulate or has_sidecar):
            raise SettingsError(NEEDS_REFERENCE)
        if self.in_place:
            if output or settings.frames or settings.simulate:
                raise SettingsError(
                    "--in-place cannot take -o, --frames or --simulate; leave one of them out"
                )
            originals = {original_path(each.path) for each in inputs if each.path != STANDARD}
            return [_in_place_job(request, each) for each in inputs if each.path not in originals]
        return [destination.image_job(request, group, settings.depth) for group in destination.groups]

    def written(self, job: Job) -> list[Path]:
        """Return the image, its report, any degraded pictures, and any copy of the original."""
        settings = combine(foreseen_sidecar(job, job.inputs[0]), job.request.config, job.request.flags)
        frames = [None, *range(1, len(settings.blur.cells) + 1)] if settings.simulate else []
        degraded = [_degraded_path(job.output, settings.quantize, frame)[0] for frame in frames]
        return [
            job.output,
            *[report_path(job.output)] * job.request.reports,
            *degraded,
            *filter(None, [job.original]),
        ]

    def record(self, output: Path) -> Path:
        return report_path(output)

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Restore one input, and write the image and its report."""
        began, job, document = time.perf_counter(), opened.job, opened.documents[0]
        asked = opened.joined([single_method(stored, job.request.flags) for stored in opened.stored])
        name = job.format or own_format(opened.file, asked.depth, lossless=False)
        parts, settings, notes = _restore(opened, asked, name, replace(context, allocate=job.allocate))
        results = [result for part in parts for result in part.pages]
        report = opened.stamped(describe_pages([result.report for result in results], settings), job.output)

        if _is_unchanged(opened, name, parts, asked):
            notes = []
            copy_image(staging, opened.file, job.output, name)
        else:
            images = [part.image for part in parts]
            written = replace(document, pages=images, history=history(report, report.method))
            notes = [
                *document.notes,
                *notes,
                *write_image(staging, job.output, name, written, settings.quality),
            ]
            if formats.is_lossy(name, settings.quality):
                notes += [_OUTSIDE_CHANGED] if settings.only else []
                report = _scored_as_written(report, parts[0], staging.staged[-1][0], settings)
        if settings.simulate and job.output != STANDARD:
            analyses = [part.analysis for part in parts]
            report = replace(
                report, degraded=_write_degraded(staging, job.output, document, analyses, settings.quantize)
            )

        if job.original:
            # It is staged after the result, and so gets its name before the input is replaced.
            with staging.open(job.original) as copy, opened.file.open("rb") as original:
                shutil.copyfileobj(original, copy)
        if self.in_place:
            report = replace(report, original=str(job.original or job.inputs[0]))

        warnings = tuple(dict.fromkeys([*report.warnings, *notes]))
        report = replace(report, warnings=warnings, seconds=time.perf_counter() - began)
        if job.request.reports and job.output != STANDARD:
            report = replace(report, origin=opened.origin(staging))
            staging.write(report_path(job.output), json_text(report.to_json()))
        first = replace(
            results[0], report=opened.stamped(results[0].report, job.output) if results[1:] else report
        )
        scene = scene_of(parts[0].analysis, [first], job.request.preview) if job.request.preview else None
        card = card_of(first, parts[0].analysis.is_measurement) if job.request.has_card else None
        return JobResult([report], scene, card)


def _in_place_job(request: Request, image: Input) -> Job:
    """Return the job that replaces an input. If that was done before, it starts again from the original."""
    path = image.path
    name = own_format(path, request.settings.depth, False)
    if (
        path == STANDARD
        or path.is_fifo()
        or path.is_dir()
        or path.name != stem_of(path) + suffix_for(path, name)
    ):
        raise SettingsError(f"{path} cannot be written back in its own format; leave out --in-place")
    if is_result_of(path, original := original_path(path)):
        return Job(request, (original,), image.name, path, name)
    return Job(request, (path,), image.name, path, name, original=original)


def _restore(
    opened: OpenJob, asked: Settings, name: str, context: Context
) -> tuple[list[RestoredPages], Settings, list[str]]:
    """Restore each image of the file at a depth that the format holds. Also return the settings and notes."""

    def at_depth(depth: str) -> list[RestoredPages]:
        settings, is_traced = replace(asked, depth=depth), opened.job.request.preview
        return [
            restore_pages(
                page,
                settings,
                context,
                restore_with_history if is_traced and not number else restore_analysed,
            )
            for number, page in enumerate(opened.pages())
        ]

    depth, notes = formats.fitting_depth(name, opened.documents[0], asked.depth)
    if depth == "auto" and opened.documents[0].format in formats.VIDEOS:
        # A stack has finer levels than the frames of its video.
        depth = "16" if "16" in formats.FORMATS[name].depths else depth
    parts = at_depth(depth)
    if depth == "auto" and "float" in formats.FORMATS[name].depths and _clips_measurement(parts):
        notes.append("the restored values outgrew the input's integers, so they are written as floats")
        depth = "float"
        # Both results would not fit the memory that was planned for one.
        del parts
        parts = at_depth(depth)
    return parts, replace(asked, depth=depth), notes


def _scored_as_written(
    report: Restoration, part: RestoredPages, file: Path, settings: Settings
) -> Restoration:
    """Score the first page again after lossy compression, since a report describes the file."""
    # The report's figures are those of the first page that was restored.
    if not part.analysis.reference or (len(part.pages) > 1 and is_left_alone(part.pages[0].report)):
        return report
    with open_image(file, allowed_bytes(settings)) as lossy:
        image = page_of(lossy.pages[0], 0) if len(part.pages) > 1 else lossy.pages[0]
        return add_scores(report, part.analysis, Scaled(image, part.pages[0].outcome.white), settings.align)


def _clips_measurement(parts: Sequence[RestoredPages]) -> bool:
    """Return whether an instrument's values, such as a sharpened star's, were cut off to fit their type.

    8-bit colour, as of a stained slide, is for display: white is its true limit, and viewers need its type.
    """
    return any(
        part.analysis.is_measurement
        and (part.image.is_deep or "S" not in part.image.axes)
        and any(page.outcome.clipped for page in part.pages)
        for part in parts
    )


def _is_unchanged(opened: OpenJob, name: str, parts: Sequence[RestoredPages], asked: Settings) -> bool:
    """Whether the input's own bytes are the result."""
    document, job = opened.documents[0], opened.job
    if asked.frames or not can_copy(document, job.inputs[0], job.output, name):
        return False
    if asked.quality and name in formats.LOSSY:
        return False
    return all(
        (result.outcome.plan.keeps_pixels or not asked.amount)
        and not result.report.simulated
        # A palette or a scaled integer is read as the depth that was asked for, but not stored so.
        and (page.lossy or asked.depth == "auto")
        and (result.outcome.image.pixels.dtype.name, result.outcome.image.white)
        == (page.pixels.dtype.name, page.white)
        for page, part in zip(document.pages, parts, strict=True)
        for result in part.pages
    )


def _degraded_path(output: Path, quantized: bool, frame: int | None) -> tuple[Path, str]:
    """Beside the output, in its format if that is lossless."""
    name = formats.by_suffix(output) or "tiff"
    name = "tiff" if not quantized else "png" if name in ("jpeg", "avif") else name
    number = "" if frame is None else f".{frame}"
    return output.with_name(f"{stem_of(output)}.degraded{number}{suffix_for(output, name)}"), name


def _write_degraded(
    staging: Staging, output: Path, document: Document, pages: list[Analysis], quantized: bool
) -> str:
    count, paths = len(pages[0].observed), []
    for frame in range(count):
        number, images = frame + 1 if count > 1 else None, [page.observed[frame] for page in pages]
        path, name = _degraded_path(output, quantized, number)
        degraded = replace(document, pages=images, history="deblur: simulated blur and noise")
        # It must hold the data exactly, whatever the output's format does.
        if formats.fitting_depth(name, degraded, "auto") != ("auto", []):
            path, name = _degraded_path(output, False, number)
        write_image(staging, path, name, degraded)
        paths.append(str(path))
    return paths[0]
