"""Open a job's images, with their sidecars, mask and reference."""

from __future__ import annotations

import contextlib
import os
import sys
import tempfile
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeVar

from deblur_cli.base.errors import InputError, SettingsError, about
from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.engine.frames import MOST_SOLVED
from deblur_cli.engine.report import Failure, Origin, Restoration, Success
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.document import Document
from deblur_cli.files.formats import VIDEOS
from deblur_cli.files.images import format_of, open_image
from deblur_cli.files.opening import open_bytes
from deblur_cli.image.source import Source
from deblur_cli.jobs.configs import read_sidecar, sidecar_path, with_psfs
from deblur_cli.jobs.frames import as_one_picture, split_frames, unopened_frame
from deblur_cli.jobs.job import Job
from deblur_cli.jobs.loading import for_top_down, load_mask, reference_for
from deblur_cli.jobs.ownership import check_sidecar, origin_of
from deblur_cli.settings.options import Layer, Settings, combine

Stamped = TypeVar("Stamped", bound=Success | Failure)


@dataclass(frozen=True)
class OpenJob:
    """A job whose files are open."""

    job: Job
    file: Path
    """Holds the first input's bytes, even if they came through a pipe."""
    documents: list[Document]
    reference: Document | None
    stored: list[list[Layer]]
    """For each input, the layers under the flags."""
    warnings: tuple[str, ...]
    only: Array | None
    frames: list[Source] | None
    """The frames that were found within the files, if each file is not just one."""

    def origin(self, staging: Staging) -> Origin:
        """Return the record of the input and of all that is staged."""
        return origin_of(self.job, [self.file, *self.job.inputs[1:]], staging)

    def pages(self) -> list[Inputs]:
        """Return the engine's inputs for each image of the file."""
        return [self.page(number) for number in range(len(self.documents[0].pages))]

    def page(self, number: int) -> Inputs:
        """Return the engine's inputs for one image of the file."""
        sharp = self.reference.pages[min(number, len(self.reference.pages) - 1)] if self.reference else None
        if self.frames:
            return Inputs(tuple(self.frames), sharp, only=self.only)
        frames, names = (each.pages[number] for each in self.documents), map(str, self.job.inputs)
        return Inputs(tuple(frames), sharp, only=self.only, names=tuple(names))

    @staticmethod
    def upright(settings: Settings, image: Document) -> Settings:
        """Return the settings with their PSFs in the image's row order."""
        is_top_down = image.row_order == "TOP-DOWN"
        return replace(settings, blur=settings.blur.with_leaves(for_top_down)) if is_top_down else settings

    def joined(self, each: Sequence[Settings]) -> Settings:
        """Return the job's settings from those of each input, since a frame has its own blur and noise."""
        each = [self.upright(own, document) for own, document in zip(each, self.documents, strict=True)]
        settings = replace(each[0], memory=self.job.memory)
        if len(each) == 1 or self.frames:
            return settings
        frames = [own.for_frame(index, len(each)) for index, own in enumerate(each)]
        return settings.with_frames([own.blur for own in frames], [own.noise for own in frames])

    def stamped(self, report: Stamped, output: Path | None) -> Stamped:
        """Return the report with its paths, and with where its blur came from."""
        paths, request = tuple(map(str, self.job.inputs)), self.job.request
        changes: dict[str, Any] = {"output": output and str(output), "frames": paths if paths[1:] else None}
        if isinstance(report, Success):
            changes["warnings"] = (*self.warnings, *report.warnings)
        if isinstance(report, Restoration) and report.blur_source == "given":
            places = {
                "command line": request.flags,
                "config": self.stored[0][1],
                "sidecar": self.stored[0][0],
            }
            changes["blur_source"] = next((name for name in places if "blur" in places[name]), "default")
        return replace(report, input=paths[0], **changes)


@contextlib.contextmanager
def open_job(job: Job) -> Iterator[OpenJob]:
    """Open all that a job reads. Large images stay on disk, so they can be read only within the block."""
    sidecars = [_sidecar(job, path) for path in job.inputs]
    request = job.request
    reconciled = [
        reconcile([layer, request.config], request.flags, request.command.runs_one_method)
        for layer, _ in sidecars
    ]
    stored = [layers for layers, _ in reconciled]
    settings = combine(*stored[0], job.request.flags)
    with contextlib.ExitStack() as stack:

        def opened(path: Path, role: str | None) -> Document:
            with about(f"{role} {path}") if role else contextlib.nullcontext():
                document = stack.enter_context(open_image(path, job.memory))
                return document.labelled(settings.axes) if settings.axes else document

        file = job.inputs[0]
        if file == STANDARD or file.is_fifo():
            file = Path(stack.enter_context(tempfile.TemporaryDirectory()), "piped")
            file.write_bytes(_piped(job.inputs[0], job.memory // 2))
        takes_frames = settings.frames and request.command.is_scored and not settings.simulate
        if format_of(file) in VIDEOS and not takes_frames:
            raise InputError("it is a video; to make one picture of it, run deblur restore with --frames")
        documents, reference = [opened(file, None)], None
        is_many = len(job.inputs) > MOST_SOLVED and len(documents[0].pages) == 1
        for path in job.inputs[1:]:
            is_deferred = is_many and format_of(path) not in VIDEOS
            documents.append(
                unopened_frame(path, documents[0], job.memory) if is_deferred else opened(path, "frame")
            )
        if settings.mask:
            mask = load_mask(Path(settings.mask), documents[0], job.memory)
            documents = [
                replace(each, pages=[page.masked(mask) for page in each.pages]) for each in documents
            ]
        if frames := split_frames(documents) if takes_frames else None:
            documents[0] = as_one_picture(documents[0], frames)
        if request.command.is_scored and settings.reference and not settings.simulate:
            reference = opened(reference_for(Path(settings.reference), job.name), "reference")
        only = None
        if isinstance(settings.only, str):
            only = load_mask(Path(settings.only), documents[0], job.memory, "only")
        warnings = tuple(text for _, own in (*sidecars, *reconciled) for text in own)
        yield OpenJob(job, file, documents, reference, stored, warnings, only, frames)


def _piped(path: Path, limit: int) -> bytes:
    if path == STANDARD and (sys.stdin is None or sys.stdin.isatty()):
        raise InputError("nothing is piped to standard input; give a file, or add < FILE")
    with contextlib.nullcontext(sys.stdin.buffer) if path == STANDARD else open_bytes(path, limit) as pipe:
        content = pipe.read(limit + 1)
    if len(content) > limit:
        raise InputError("the pipe holds more than half of --memory; give a file, or a larger --memory")
    return content


def _sidecar(job: Job, path: Path) -> tuple[Layer, list[str]]:
    request = job.request
    if not request.sidecars or path == STANDARD or not os.path.exists(sidecar_path(path)):
        return {}, []
    applies, warnings = check_sidecar(path)
    try:
        layer = read_sidecar(path) if applies else {}
        if "blur" in request.config or "blur" in request.flags:
            layer.pop("blur", None)
        with about(sidecar_path(path)):
            return with_psfs(layer), warnings
    except SettingsError as error:
        # A sidecar is part of its input, and no option of the run.
        raise InputError(str(error)) from None
