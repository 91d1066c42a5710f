"""Degrade one file, and write it with the sidecar that says how."""

from __future__ import annotations

import json
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Exposure, Inputs
from deblur_cli.engine.describe import describe_simulation
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import plain
from deblur_cli.files import formats, yaml
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.images import write_image
from deblur_cli.image.encoding import Encoder, convert_depth
from deblur_cli.jobs.job import Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.origin import SIDECAR_MARK, SIDECAR_SUFFIX, relative_path
from deblur_cli.jobs.outputs import history, place_image
from deblur_cli.settings.options import CONFIG_VERSION, Settings, combine


class Simulate(Command):
    """`deblur simulate` writes a degraded image and its sidecar."""

    name = "simulate"
    record_suffix = SIDECAR_SUFFIX

    def plan(self, request: Request, jobs: list[Job]) -> list[Job]:
        """Give each job an output in a lossless format, unless `-o` names another."""
        return [place_image(job, _depth(request.settings), lossless=True) for job in jobs]

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Blur one input, add noise, and write the image and its sidecar."""
        job, sharp = opened.job, opened.documents[0]
        settings = opened.merge_settings([combine(*opened.stored[0], job.request.flags).for_simulating()])
        pages = [analyse(Inputs((page,)), settings) for page in sharp.pages]
        report = describe_simulation(pages[0], settings)
        name = job.format or formats.default_output(sharp.format, _depth(settings))
        degraded = replace(
            sharp, pages=[page.observed[0] for page in pages], history=history(report, self.name)
        )
        depth, notes = formats.fitting_depth(name, degraded, settings.depth)
        encoders = [Encoder.to(depth, page.observed[0], page.full_scale) for page in pages]
        degraded.pages = list(map(convert_depth, degraded.pages, encoders))
        if sharp.pages[0].camera and settings.light != "linear":
            degraded.exif = None
            notes.append("EXIF was dropped, so that the file is not taken for one blurred in linear light")
        notes += write_image(staging, job.output, name, degraded, settings.quality)
        if record := job.record:
            sidecar = _sidecar(pages[0].leading, settings.boundary, encoders[0].factor)
            if job.input != STANDARD:
                sidecar["reference"] = os.path.abspath(job.input)
            origin = json.dumps(plain(opened.origin(staging, record)))
            staging.write(
                record, f"{yaml.dump(_with_relative_paths(sidecar, record.parent))}{SIDECAR_MARK}{origin}\n"
            )
        return JobResult([opened.complete(report, job.output, sharp.notes + notes)])


def _depth(settings: Settings) -> str:
    return settings.depth if settings.quantize else "float"


def _sidecar(exposure: Exposure, boundary: str, factor: float) -> dict[str, Any]:
    """Return the settings that undo a simulation. The output has `factor` units for each of the input's."""
    assert exposure.added is not None
    blur, spec = exposure.blur.to_config(), exposure.added.spec
    noise: float | str = float(f"{exposure.added.noise.sigma * factor:.6g}")
    if spec.kind == "poisson":
        params = {"gain": 1.0, "read": 0.0, "offset": 0.0, **spec.params}
        params["gain"] /= factor
        params["offset"] *= factor
        noise = str(replace(spec, params=params))
    named = blur if exposure.blur.family == "psf" else {"blur": blur}
    return {"version": CONFIG_VERSION, **named, "noise": noise, "boundary": boundary}


def _with_relative_paths(config: Any, folder: Path, key: str = "") -> Any:
    """Return a config to save in this folder, with the paths of its PSFs and its reference from there."""
    if isinstance(config, dict):
        return {key: _with_relative_paths(value, folder, key) for key, value in config.items()}
    if key == "cells" and isinstance(config, list):
        return [_with_relative_paths(cell, folder, key) for cell in config]
    return (
        relative_path(Path(config), folder)
        if key in ("psf", "reference") and isinstance(config, str)
        else config
    )
