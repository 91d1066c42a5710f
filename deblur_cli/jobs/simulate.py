"""Degrade one file, and write it with the sidecar that says how."""

from __future__ import annotations

import os
from dataclasses import replace
from typing import Any

from deblur_cli.api.pipeline import Context
from deblur_cli.api.reporting import simulation_report
from deblur_cli.api.task import Task, prepare
from deblur_cli.files import formats, yaml
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.images import write_image
from deblur_cli.image.encoding import Encoder, converted
from deblur_cli.jobs.configs import relative_to, sidecar_path
from deblur_cli.jobs.job import Done, Job
from deblur_cli.jobs.restore import history
from deblur_cli.settings.options import CONFIG_VERSION, combine


def run(job: Job, context: Context) -> Done:
    output = job.output or STANDARD
    with job.open() as opened, Staging() as staging:
        settings = replace(combine(*opened.stored[0], job.request.flags), simulate=True).for_frame(0, 1)
        document = opened.documents[0]
        tasks = [prepare([page], [settings]) for page in document.pages]
        name = job.format or formats.writable(
            document.format, settings.depth if settings.quantize else "float"
        )
        document = replace(document, pages=[task.observed[0] for task in tasks])
        depth, notes = formats.fitting_depth(name, document, settings.depth)
        encoders = [Encoder.to(depth, task.observed[0], task.full_scale) for task in tasks]
        report = job.stamped(simulation_report(tasks[0]), opened, output)
        pages = [converted(page, encoder) for page, encoder in zip(document.pages, encoders, strict=True)]
        exif = None if opened.documents[0].pages[0].camera and settings.light != "linear" else document.exif
        if document.exif and not exif:
            notes.append("EXIF was dropped, so that the file is not taken for one blurred in linear light")
        notes += write_image(
            staging, output, name, replace(document, pages=pages, exif=exif, history=history(report))
        )
        if output != STANDARD:
            sidecar = relative_to(_sidecar(job, tasks[0], encoders[0].factor), output.parent)
            staging.write(sidecar_path(output), yaml.dump(sidecar))
    return Done([report | {"warnings": [*document.notes, *notes]}])


def _sidecar(job: Job, task: Task, factor: float) -> dict[str, Any]:
    settings, noise = task.settings, task.groups[0][0].known_noise
    blur = settings.blur.to_config()
    level: Any = float(f"{noise.sigma * factor:.6g}") if noise else "auto"
    if settings.noise.kind == "poisson":
        given = {"gain": 1.0, "read": 0.0, "offset": 0.0} | dict(settings.noise.params)
        level = str(
            replace(
                settings.noise,
                params=given | {"gain": given["gain"] / factor, "offset": given["offset"] * factor},
            )
        )
    sidecar = {
        "version": CONFIG_VERSION,
        **(blur if settings.blur.family == "psf" else {"blur": blur}),
        "noise": level,
        "boundary": settings.boundary,
    }
    return sidecar | ({} if job.inputs[0] == STANDARD else {"reference": os.path.abspath(job.inputs[0])})
