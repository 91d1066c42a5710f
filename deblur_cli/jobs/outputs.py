"""Where each input's results go."""

from __future__ import annotations

import os
from dataclasses import replace
from pathlib import Path

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.version import __version__
from deblur_cli.engine.report import Success
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD
from deblur_cli.files.images import format_of
from deblur_cli.jobs.inputs import stem_of
from deblur_cli.jobs.job import Job, Request


def names_folder(request: Request) -> bool:
    """Return whether `-o` names a folder for the results. Refuse one that names a file in a batch."""
    output = request.output
    kind, is_folder = formats.by_suffix(Path(output)), output.endswith(("/", os.sep)) or os.path.isdir(output)
    if request.is_batch and (output == "-" or os.path.isfile(output) or (kind and not is_folder)):
        raise SettingsError(f"-o {output}: several inputs need a folder; give one, such as -o restored/")
    return bool(output) and (request.is_batch or (is_folder and kind != "zarr"))


def place_image(job: Job, depth: str, lossless: bool = False) -> Job:
    """Return the job with the path and the format of the one image that it writes."""
    path, output = job.input, job.request.output
    name = own_format(path, depth, lossless)
    stem, suffix = output_stem(path), suffix_for(path, name)
    if names_folder(job.request):
        return replace(job, output=output / job.name.with_name(stem + suffix), format=name)
    if (output or str(path)) == "-":
        return replace(job, output=STANDARD)
    if output:
        return replace(
            job, output=Path(output), format=formats.output_format(Path(output), depth), is_named=True
        )
    return replace(job, output=path.with_name(f"{stem}.restored{suffix}"), format=name)


def own_format(path: Path, depth: str, lossless: bool = False) -> str:
    """Return the input's format, or the nearest that can be written."""
    return formats.default_output(format_of(path) or "tiff", depth, lossless)


def output_stem(path: Path) -> str:
    """Return the stem that an input's results are named by."""
    return "stdin" if path == STANDARD else stem_of(path)


def suffix_for(path: Path, name: str) -> str:
    """Return the path's own extension if it suits the format, and else the format's usual one."""
    own = path.name.removeprefix(stem_of(path))
    for packed in formats.PACKED_SUFFIXES:
        own = own.removesuffix(packed)
    return own if formats.by_suffix(Path("x" + own)) == name else formats.FORMATS[name].suffixes[0]


def history(report: Success, method: str) -> str:
    """Return a line for the image's own header that says how it was made."""
    return f"deblur {__version__}: {method}, blur {report.blur[:200]}, noise {report.noise:.4g}"
