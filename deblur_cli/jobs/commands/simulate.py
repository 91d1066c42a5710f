"""Degrade one file, and write it with the sidecar that says how."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Exposure, Inputs
from deblur_cli.engine.describe import describe_simulation
from deblur_cli.engine.render import Context
from deblur_cli.files import formats, yaml
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.images import write_image
from deblur_cli.files.origin import as_comment
from deblur_cli.image.encoding import Encoder, convert_depth
from deblur_cli.jobs.configs import relative_to, sidecar_path
from deblur_cli.jobs.inputs import Input
from deblur_cli.jobs.job import Command, Job, JobResult, Request
from deblur_cli.jobs.opening import OpenJob
from deblur_cli.jobs.outputs import Destination, history
from deblur_cli.settings.options import CONFIG_VERSION, Settings, combine


class Simulate(Command):
    """`deblur simulate` writes a degraded image and its sidecar."""

    name = "simulate"

    def jobs(self, request: Request, inputs: Sequence[Input], output: str | None) -> list[Job]:
        """Return a job for each input, in a lossless format unless `-o` names another."""
        destination, depth = Destination.of(request, inputs, output), _depth(request.settings)
        return [destination.image_job(request, group, depth, lossless=True) for group in destination.groups]

    def written(self, job: Job) -> list[Path]:
        return [job.output, sidecar_path(job.output)]

    def record(self, output: Path) -> Path:
        return sidecar_path(output)

    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Blur one input, add noise, and write the image and its sidecar."""
        job = opened.job
        output = job.output
        sharp = opened.documents[0]
        settings = opened.upright(combine(*opened.stored[0], job.request.flags).for_simulating(), sharp)
        pages = [analyse(Inputs((page,)), settings) for page in sharp.pages]
        name = job.format or formats.writable(sharp.format, _depth(settings))
        document = replace(sharp, pages=[page.observed[0] for page in pages])
        depth, notes = formats.fitting_depth(name, document, settings.depth)
        encoders = [Encoder.to(depth, page.observed[0], page.full_scale) for page in pages]
        report = opened.stamped(describe_simulation(pages[0], settings), output)
        images = list(map(convert_depth, document.pages, encoders))
        exif = None if sharp.pages[0].camera and settings.light != "linear" else document.exif
        if document.exif and not exif:
            notes.append("EXIF was dropped, so that the file is not taken for one blurred in linear light")
        written = replace(document, pages=images, exif=exif, history=history(report, self.name))
        notes += write_image(staging, output, name, written, settings.quality)
        if output != STANDARD:
            sidecar = _sidecar(pages[0].leading, settings.boundary, encoders[0].factor)
            if job.inputs[0] != STANDARD:
                sidecar["reference"] = os.path.abspath(job.inputs[0])
            text = yaml.dump(relative_to(sidecar, output.parent)) + as_comment(opened.origin(staging))
            staging.write(sidecar_path(output), text)
        return JobResult([replace(report, warnings=(*report.warnings, *document.notes, *notes))])


def _depth(settings: Settings) -> str:
    return settings.depth if settings.quantize else "float"


def _sidecar(exposure: Exposure, boundary: str, factor: float) -> dict[str, Any]:
    assert exposure.added is not None
    blur, spec = exposure.blur.to_config(), exposure.added.spec
    noise: float | str = float(f"{exposure.added.noise.sigma * factor:.6g}")
    if spec.kind == "poisson":
        given = {"gain": 1.0, "read": 0.0, "offset": 0.0} | dict(spec.params)
        noise = str(
            replace(spec, params=given | {"gain": given["gain"] / factor, "offset": given["offset"] * factor})
        )
    named = blur if exposure.blur.family == "psf" else {"blur": blur}
    return {"version": CONFIG_VERSION, **named, "noise": noise, "boundary": boundary}
