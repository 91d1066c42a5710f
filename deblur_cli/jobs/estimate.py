"""Estimate one file's blur, and write it as a PSF or a config."""

from __future__ import annotations

from dataclasses import replace
from pathlib import Path

import numpy as np

from deblur_cli.api.estimation import candidate_trials, estimate_report
from deblur_cli.api.pipeline import Context
from deblur_cli.base.errors import InputError
from deblur_cli.files import formats, yaml
from deblur_cli.files.atomic import Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import write_image
from deblur_cli.image.source import Source
from deblur_cli.jobs.inputs import stem_of
from deblur_cli.jobs.job import Done, Job
from deblur_cli.planning.blurs import blur_for
from deblur_cli.psf.blur import Blur
from deblur_cli.report.sheet import candidate_sheet
from deblur_cli.settings.options import combine

CONFIG_SUFFIXES, TABLE_SUFFIXES = (".yaml", ".yml"), (".csv", ".txt")


def check_output(path: Path) -> None:
    if path.suffix.lower() not in (*CONFIG_SUFFIXES, *TABLE_SUFFIXES):
        formats.output_format(path)


def sheet_path(image: Path, given: str) -> Path:
    return Path(given) if given else image.with_name(f"{stem_of(image)}.candidates.png")


def run(job: Job, context: Context) -> Done:
    with job.open() as opened, Staging() as staging:
        source = opened.documents[0].pages[0]
        task, report = estimate_report(source, combine(job.request.config, job.request.flags))
        report = job.stamped(report, opened, job.output)
        if job.output and job.output.suffix.lower() in CONFIG_SUFFIXES:
            staging.write(job.output, yaml.dump(report["settings"]))
        elif job.output:
            _write_psf(staging, job.output, blur_for(task.settings.blur, source))
        if job.request.candidates is not None:
            path = sheet_path(job.inputs[0], job.request.candidates)
            staging.write(path, candidate_sheet(task, candidate_trials(task, context)))
            report["sheet"] = str(path)
    return Done([report])


def _write_psf(staging: Staging, path: Path, blur: Blur) -> None:
    kernel, name = blur.kernels.mean(2) if blur.varies else blur.typical, formats.by_suffix(path)
    if kernel.ndim > 2 and name not in ("npy", "tiff", "fits"):
        raise InputError(f"{path} cannot hold a PSF grid or volume; write .yaml, .npy, .tif or .fits")
    if name is None:
        staging.write(path, "".join(",".join(map(repr, row)) + "\n" for row in kernel.tolist()))
        return
    source = Source(kernel.astype(np.float32), "TQYX"[-kernel.ndim :])
    if "float" not in formats.FORMATS[name].depths:
        whole = np.dtype(f"uint{formats.FORMATS[name].depths[-1]}")
        source = replace(
            source, pixels=(kernel.clip(0) / kernel.max() * np.iinfo(whole).max).round().astype(whole)
        )
    write_image(staging, path, name, Document("psf", [source]))
