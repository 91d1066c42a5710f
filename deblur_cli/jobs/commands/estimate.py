"""Estimate one file's blur, and write it as a PSF or a config."""

from __future__ import annotations

import os
import time
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from deblur_cli.base.errors import InputError, SettingsError
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.candidates import candidate_tiles
from deblur_cli.engine.decisions.blurs import analysed_blur
from deblur_cli.engine.pipeline import estimate_pages
from deblur_cli.engine.ranking import estimate_quickly
from deblur_cli.engine.render import Context
from deblur_cli.files import formats, yaml
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import write_image
from deblur_cli.image.source import Source
from deblur_cli.jobs.inputs import stem_of
from deblur_cli.jobs.job import NOWHERE, Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.origin import with_own_fingerprint
from deblur_cli.jobs.ratings import write_rating
from deblur_cli.psf.blur import Blur
from deblur_cli.report.blur_map import blur_map
from deblur_cli.report.records import star_rating
from deblur_cli.report.sheet import candidate_sheet
from deblur_cli.report.views import ranking_card
from deblur_cli.settings.options import combine

_CONFIG_SUFFIXES, _TABLE_SUFFIXES = (".yaml", ".yml"), (".csv", ".txt")
# The options that ask for a full estimate of each picture, where several would only be measured.
_STEERING = {"blur", "vary", "region", "only", "streak", "light", "curve"}


@dataclass(frozen=True)
class Estimate(Command):
    """`deblur estimate` writes a PSF or a config, and pictures of the blur, as asked."""

    sheet: str | None
    """Where the sheet of candidates goes: beside the input if empty, and nowhere if None."""
    map: str | None = None
    """Where the picture of the blur goes."""
    rates: bool = False
    """Whether to write XMP sidecars with star ratings."""
    is_quick: bool = False
    """Whether photographs are only measured, as for ranking many."""
    name = "estimate"
    ranks = True

    def plan(self, request: Request, jobs: list[Job]) -> list[Job]:
        """Give a lone job its output. Several are only measured, unless an option steers the estimate."""
        output, is_several = Path(request.output or NOWHERE), len(jobs) > 1
        if is_several and (request.output or self.sheet or self.map):
            raise SettingsError(
                "-o, --map and --candidates FILE take one input; estimate the images one by one"
            )
        if (
            output not in (NOWHERE, STANDARD)
            and output.suffix.lower() not in _CONFIG_SUFFIXES + _TABLE_SUFFIXES
        ):
            formats.output_format(output)
        for flag, what, path in (("--candidates", "sheet", self.sheet), ("--map", "map", self.map)):
            if path and not path.lower().endswith(".png"):
                raise SettingsError(f"{flag} {path}: the {what} is a PNG; end the name in .png")
        if self.rates and not (request.is_batch or os.path.isfile(jobs[0].input)):
            raise SettingsError("--rate writes a sidecar beside each picture; give files, or a folder")
        is_steered = _STEERING & {*request.config, *request.flags} or self.sheet is not None
        request = replace(request, command=replace(self, is_quick=is_several and not is_steered))
        return [replace(job, request=request, output=output, is_named=True) for job in jobs]

    def written(self, job: Job) -> list[Path]:
        """Return the PSF or config, the sheet and the map, as far as they are asked for."""
        paths = job.output, self._sheet_path(job), Path(self.map or NOWHERE)
        return [path for path in paths if path and path not in (NOWHERE, STANDARD)]

    def _sheet_path(self, job: Job) -> Path | None:
        if self.sheet is None:
            return None
        return Path(self.sheet or job.input.with_name(f"{stem_of(job.input)}.candidates.png"))

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Estimate one input's blur, and write whatever was asked for."""
        began, job, pages, losses = time.perf_counter(), opened.job, opened.pages(), []
        settings = combine(*opened.stored[0], job.request.flags).for_estimating()
        quick = estimate_quickly(pages[0], settings) if self.is_quick and len(pages) == 1 else None
        analysis, report = quick or estimate_pages(pages, settings)
        report = replace(report, seconds=time.perf_counter() - began)
        output = None if job.output == NOWHERE else job.output
        if job.output.suffix.lower() in _CONFIG_SUFFIXES:
            staging.write(job.output, yaml.dump(report.to_json()["settings"]))
        elif output:
            losses = _write_psf(staging, output, analysed_blur(analysis), analysis.source.facts)
        if path := self._sheet_path(job):
            inputs = Inputs((analysis.source.unscreened,), only=opened.only, full_scale=analysis.full_scale)
            tiles = candidate_tiles(analysis, inputs, settings, context)
            staging.write(path, with_own_fingerprint(candidate_sheet(tiles, analysis.is_measurement)))
            # The advice to make a sheet has been followed.
            warnings = tuple(
                text.partition("; `deblur estimate --candidates`")[0] for text in report.warnings
            )
            report = replace(report, sheet=str(path), warnings=warnings)
        if self.map:
            staging.write(Path(self.map), with_own_fingerprint(blur_map(analysis, analysed_blur(analysis))))
            report = replace(report, map=self.map)
        notices = []
        if self.rates and report.estimate and (size := report.estimate.blur_size) is not None:
            notices = write_rating(staging, job.input, opened.documents[0].xmp, star_rating(size))
        report = opened.complete(report, output, losses)
        return JobResult(
            [report], card=ranking_card(report, analysis) if job.has_card else None, notices=notices
        )


def _write_psf(staging: Staging, path: Path, blur: Blur, facts: dict[str, float]) -> list[str]:
    """Stage a blur as an image or a table, and return warnings of what that cannot hold."""
    is_grid, name, has_channels = (
        blur.varies and not blur.field,
        formats.by_suffix(path),
        blur.kernels.shape[2] > 1,
    )
    kernel = blur.kernels.mean(2) if is_grid else blur.typical
    axes = ("TQYX" if is_grid else "ZYX")[-kernel.ndim :]
    if has_channels and name == "tiff" and not blur.varies:
        kernel, axes = blur.kernels[0, 0], "C" + axes
    if kernel.ndim > 2 and name not in ("npy", "tiff", "fits"):
        raise InputError(f"{path} cannot hold a PSF grid or volume; write .yaml, .npy, .tif or .fits")
    if name is None:
        staging.write(path, "".join(",".join(map(repr, row)) + "\n" for row in kernel.tolist()))
    else:
        deepest = formats.FORMATS[name].depths[-1]
        if deepest == "float":
            pixels = kernel.astype(np.float32)
        else:
            pixels = (
                (kernel.clip(0) / kernel.max() * (2 ** int(deepest) - 1)).round().astype(f"uint{deepest}")
            )
        write_image(staging, path, name, Document("psf", [Source(pixels, axes, facts=facts)]))
    lost = {
        "each channel's own blur": has_channels and "C" not in axes,
        "the grid's layout": blur.varies and blur.layout != "centres",
        "the whole field, only its commonest kernel": blur.field,
    }
    return [f"{path} does not hold {what}; write .yaml to keep it" for what in lost if lost[what]]
