"""Estimate one file's blur, and write it as a PSF or a config."""

from __future__ import annotations

import os
import time
from collections.abc import Sequence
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
from deblur_cli.files.atomic import Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import write_image
from deblur_cli.files.origin import with_own_fingerprint
from deblur_cli.image.source import Source
from deblur_cli.jobs.inputs import Input, stem_of
from deblur_cli.jobs.job import Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.ratings import write_rating
from deblur_cli.psf.blur import Blur
from deblur_cli.report.blur_map import blur_map
from deblur_cli.report.records import star_rating
from deblur_cli.report.sheet import candidate_sheet
from deblur_cli.report.views import ranking_card
from deblur_cli.settings.options import combine

_CONFIG_SUFFIXES, _TABLE_SUFFIXES = (".yaml", ".yml"), (".csv", ".txt")
_STEERING = {"blur", "vary", "region", "only", "streak", "light", "curve"}
_NOWHERE = Path(os.devnull)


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

    def jobs(self, request: Request, inputs: Sequence[Input], output: str | None) -> list[Job]:
        """Return a job for each input. Several are only measured, unless an option steers the estimate."""
        if len(inputs) > 1 and (output or self.sheet or self.map):
            raise SettingsError(
                "-o, --map and --candidates FILE take one input; estimate the images one by one"
            )
        texts = (*_CONFIG_SUFFIXES, *_TABLE_SUFFIXES)
        if output and output != "-" and Path(output).suffix.lower() not in texts:
            formats.output_format(Path(output))
        for flag, what, path in (("--candidates", "sheet", self.sheet), ("--map", "map", self.map)):
            if path and not path.lower().endswith(".png"):
                raise SettingsError(f"{flag} {path}: the {what} is a PNG; end the name in .png")
        if self.rates and not all(os.path.isfile(each.path) for each in inputs if not each.found):
            raise SettingsError("--rate writes a sidecar beside each picture; give files, or a folder")
        is_steered = _STEERING & {*request.config, *request.flags} or self.sheet is not None
        request = replace(request, command=replace(self, is_quick=len(inputs) > 1 and not is_steered))
        return [
            Job(request, (each.path,), each.name, Path(output or _NOWHERE), is_named=True) for each in inputs
        ]

    def written(self, job: Job) -> list[Path]:
        return [job.output] * (job.output != _NOWHERE)

    def side_files(self, jobs: Sequence[Job]) -> list[Path]:
        return self._sheets(jobs) + ([Path(self.map)] if self.map else [])

    def _sheets(self, jobs: Sequence[Job]) -> list[Path]:
        images = [] if self.sheet is None else [job.inputs[0] for job in jobs]
        return [Path(self.sheet or image.with_name(f"{stem_of(image)}.candidates.png")) for image in images]

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Estimate one input's blur, and write whatever was asked for."""
        job = opened.job
        settings = combine(*opened.stored[0], job.request.flags).for_estimating()
        began, pages = time.perf_counter(), opened.pages()
        quick = estimate_quickly(pages[0], settings) if self.is_quick and len(pages) == 1 else None
        analysis, report = quick or estimate_pages(pages, settings)
        report = replace(report, seconds=time.perf_counter() - began)
        output = None if job.output == _NOWHERE else job.output
        report = opened.stamped(report, output)
        if job.output.suffix.lower() in _CONFIG_SUFFIXES:
            staging.write(job.output, yaml.dump(report.to_json()["settings"]))
        elif output:
            losses = _write_psf(staging, job.output, analysed_blur(analysis), analysis.source.facts)
            report = replace(report, warnings=(*report.warnings, *losses))
        for path in self._sheets([job]):
            inputs = Inputs((analysis.source.unscreened,), only=opened.only, full_scale=analysis.full_scale)
            sheet = candidate_sheet(
                candidate_tiles(analysis, inputs, settings, context), analysis.is_measurement
            )
            staging.write(path, with_own_fingerprint(sheet))
            # The advice to make a sheet has been followed.
            warnings = tuple(
                text.partition("; `deblur estimate --candidates`")[0] for text in report.warnings
            )
            report = replace(report, sheet=str(path), warnings=warnings)
        if self.map:
            staging.write(Path(self.map), with_own_fingerprint(blur_map(analysis, analysed_blur(analysis))))
            report = replace(report, map=self.map)
        notices = []
        if self.rates and report.estimate and report.estimate.blur_size is not None:
            stars = star_rating(report.estimate.blur_size)
            notices = write_rating(staging, job.inputs[0], opened.documents[0].xmp, stars)
        card = ranking_card(report, analysis) if job.request.has_card else None
        return JobResult([report], card=card, notices=tuple(notices))


def _write_psf(staging: Staging, path: Path, blur: Blur, facts: dict[str, float]) -> list[str]:
    """Returns what the file cannot hold."""
    is_grid, name = blur.varies and not blur.field, formats.by_suffix(path)
    kernel = blur.kernels.mean(2) if is_grid else blur.typical
    axes = "TQYX"[-kernel.ndim :] if is_grid else "ZYX"[-kernel.ndim :]
    if blur.kernels.shape[2] > 1 and name == "tiff" and not blur.varies:
        kernel, axes = blur.kernels[0, 0], "C" + axes
    lost = ["each channel's own blur"] * (blur.kernels.shape[2] > 1 and "C" not in axes)
    lost += ["the grid's layout"] * (blur.varies and blur.layout != "centres")
    lost += ["the whole field, only its commonest kernel"] * bool(blur.field)
    losses = [f"{path} does not hold {each}; write .yaml to keep it" for each in lost]
    if kernel.ndim > 2 and name not in ("npy", "tiff", "fits"):
        raise InputError(f"{path} cannot hold a PSF grid or volume; write .yaml, .npy, .tif or .fits")
    if name is None:
        staging.write(path, "".join(",".join(map(repr, row)) + "\n" for row in kernel.tolist()))
        return losses
    source = Source(kernel.astype(np.float32), axes, facts=facts)
    if "float" not in formats.FORMATS[name].depths:
        whole = np.dtype(f"uint{formats.FORMATS[name].depths[-1]}")
        levels = kernel.clip(0) / kernel.max() * np.iinfo(whole).max
        source = replace(source, pixels=levels.round().astype(whole))
    write_image(staging, path, name, Document("psf", [source]))
    return losses
