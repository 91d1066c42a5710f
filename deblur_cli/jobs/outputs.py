"""Where each input's results go."""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.version import __version__
from deblur_cli.engine.report import Success
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD
from deblur_cli.files.formats import FORMATS
from deblur_cli.files.images import format_of
from deblur_cli.files.origin import REPORT_SUFFIX
from deblur_cli.jobs.inputs import Input, stem_of
from deblur_cli.jobs.job import Job, Request


@dataclass(frozen=True)
class Destination:
    """The inputs of each job, and what `-o` means for them."""

    groups: list[tuple[Input, ...]]
    output: str | None
    is_for_many: bool
    is_folder: bool

    @classmethod
    def of(cls, request: Request, inputs: Sequence[Input], output: str | None) -> Destination:
        """Group the inputs into jobs, and find whether `-o` names a file or a folder."""
        frames = request.settings.frames
        groups: list[tuple[Input, ...]] = [tuple(inputs)] if frames else [(each,) for each in inputs]
        many = len(groups) > 1 or (not frames and any(each.found for each in inputs))
        if output is None:
            return cls(groups, None, many, False)
        kind = formats.by_suffix(Path(output))
        is_folder = output.endswith(("/", os.sep)) or os.path.isdir(output)
        in_folder = many or (is_folder and kind != "zarr")
        if in_folder and (output == "-" or os.path.isfile(output) or (kind and not is_folder)):
            raise SettingsError(f"-o {output}: several inputs need a folder; give one, such as -o restored/")
        return cls(groups, output, many, in_folder)

    def image_job(self, request: Request, group: Sequence[Input], depth: str, lossless: bool = False) -> Job:
        """Return the job for a command that writes one image."""
        first, paths, output = group[0], tuple(each.path for each in group), self.output
        name, stem = own_format(first.path, depth, lossless), output_stem(first.path)
        if output == "-" or (output is None and first.path == STANDARD):
            return Job(request, paths, first.name, STANDARD, "")
        if output is None:
            target = first.path.with_name(f"{stem}.restored{suffix_for(first.path, name)}")
        elif self.is_folder:
            target = Path(output, first.name.with_name(stem + suffix_for(first.path, name)))
        else:
            target, name = Path(output), formats.output_format(Path(output), depth)
        return Job(
            request, paths, first.name, target, name, is_named=output is not None and not self.is_folder
        )


def own_format(path: Path, depth: str, lossless: bool) -> str:
    """Return the input's format, or the nearest that can be written."""
    name = formats.writable(format_of(path) or "tiff", depth)
    return "png" if lossless and name in ("jpeg", "avif") else name


def output_stem(path: Path) -> str:
    """Return the stem that an input's results are named by."""
    return "stdin" if path == STANDARD else stem_of(path)


def report_path(output: Path) -> Path:
    """Return where an output's own report goes."""
    return output.with_name(output.name + REPORT_SUFFIX)


def original_path(path: Path) -> Path:
    """Return where `--in-place` keeps an input."""
    return path.with_name(f"{stem_of(path)}.original{path.name.removeprefix(stem_of(path))}")


def history(report: Success, method: str) -> str:
    """Return a line for the image's own header that says how it was made."""
    return f"deblur {__version__}: {method}, blur {report.blur[:200]}, noise {report.noise:.4g}"


def suffix_for(path: Path, name: str) -> str:
    """Return the path's own extension if it suits the format, and else the format's usual one."""
    own = path.name[len(stem_of(path)) :]
    for packed in formats.PACKED_SUFFIXES:
        own = own.removesuffix(packed)
    return own if formats.by_suffix(Path("x" + own)) == name else FORMATS[name].suffixes[0]
