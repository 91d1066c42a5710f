"""Open a job's images, with their sidecars, mask and reference."""

from __future__ import annotations

import contextlib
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
from deblur_cli.files.images import format_of, open_image, regular_file
from deblur_cli.image.source import Source
from deblur_cli.jobs.configs import read_sidecar, with_psfs
from deblur_cli.jobs.frames import as_one_picture, lazy_frame, split_frames
from deblur_cli.jobs.job import Job, Request
from deblur_cli.jobs.loading import in_top_down_order, load_mask, reference_for
from deblur_cli.jobs.origin import fingerprint, read_origin, relative_path, sidecar_path
from deblur_cli.jobs.ownership import check_sidecar
from deblur_cli.settings.options import Layer, Settings, combine

AnyReport = TypeVar("AnyReport", bound=Success | Failure)


@dataclass(frozen=True)
class OpenJob:
    """A job whose files are open."""

    job: Job
    file: Path
    """Holds the first input's bytes, even if they came through a pipe."""
    documents: list[Document]
    reference: Document | None
    stored: list[list[Layer]]
    """For each input, the layers under the flags: its sidecar and the config."""
    warnings: list[str]
    only: Array | None
    frames: list[Source]
    """The frames that were found within the files, if each file is not just one."""

    def pages(self) -> list[Inputs]:
        """Return the engine's inputs for each image of the file."""
        return [self.page(number) for number in range(len(self.documents[0].pages))]

    def page(self, number: int) -> Inputs:
        """Return the engine's inputs for one image of the file."""
        sharp = self.reference.pages[: number + 1][-1] if self.reference else None
        if self.frames:
            return Inputs(tuple(self.frames), sharp, only=self.only)
        frames = tuple(each.pages[number] for each in self.documents)
        return Inputs(frames, sharp, only=self.only, names=tuple(map(str, self.job.inputs)))

    def merge_settings(self, each: Sequence[Settings]) -> Settings:
        """Return the job's settings from those of each input, since a frame has its own blur and noise."""
        each = [
            replace(own, blur=own.blur.with_leaves(in_top_down_order))
            if document.row_order == "TOP-DOWN"
            else own
            for own, document in zip(each, self.documents, strict=True)
        ]
        settings = replace(each[0], memory=self.job.memory)
        if len(each) == 1 or self.frames:
            return settings
        frames = [own.for_frame(index, len(each)) for index, own in enumerate(each)]
        return settings.with_frames([own.blur for own in frames], [own.noise for own in frames])

    def complete(self, report: AnyReport, output: Path | None, notes: Sequence[str] = ()) -> AnyReport:
        """Return the engine's report with the paths, the files' warnings, and where its blur came from."""
        paths = tuple(map(str, self.job.inputs))
        changes: dict[str, Any] = {"output": output and str(output), "frames": paths if paths[1:] else None}
        if isinstance(report, Success):
            changes["warnings"] = tuple(dict.fromkeys([*self.warnings, *report.warnings, *notes]))
        if isinstance(report, Restoration) and report.blur_source == "given":
            sidecar, config = self.stored[0]
            places = {"command line": self.job.request.flags, "config": config, "sidecar": sidecar}
            changes["blur_source"] = next((name for name in places if "blur" in places[name]), "default")
        return replace(report, input=paths[0], **changes)

    def origin(self, staging: Staging, record: Path) -> Origin:
        """Return the record of the input and of all that is staged, with what earlier runs left for it."""
        job = self.job
        earlier, content = read_origin(record), fingerprint([self.file, *job.inputs[1:]])
        place = relative_path(job.original or job.input, record.parent)
        kept = earlier.files if earlier and (earlier.input == place or earlier.fingerprint == content) else {}
        return Origin(
            place, content, kept | {path.name: fingerprint([partial]) for partial, path in staging.staged}
        )


@contextlib.contextmanager
def open_job(job: Job) -> Iterator[OpenJob]:
    """Open all that a job reads. Large images stay on disk, so they can be read only within the block."""
    request, memory, stored, warnings = job.request, job.memory, [], []
    for path in job.inputs:
        sidecar, about_sidecar = _sidecar(request, path)
        layers, conflicts = reconcile(
            [sidecar, request.config], request.flags, request.command.runs_one_method
        )
        stored.append(layers)
        warnings += about_sidecar + conflicts
    settings = combine(*stored[0], request.flags)
    restores = request.command.restores and not settings.simulate
    with regular_file(job.input, memory) as file, contextlib.ExitStack() as stack:

        def open_document(path: Path) -> Document:
            document = stack.enter_context(open_image(path, memory))
            if not settings.axes:
                return document
            with _fails_only_this_input():
                pages = [page.with_axes(settings.axes) for page in document.pages]
            return replace(document, pages=pages, unlabelled=document.pages)

        if format_of(file) in VIDEOS and not (restores and settings.frames):
            raise InputError("it is a video; to make one picture of it, run deblur restore with --frames")
        first, reference = open_document(file), None
        documents, is_many = [first], len(job.inputs) > MOST_SOLVED and len(first.pages) == 1
        for path in job.inputs[1:]:
            with about(f"frame {path}"):
                is_lazy = is_many and format_of(path) not in VIDEOS
                documents.append(lazy_frame(path, first, memory) if is_lazy else open_document(path))
        if settings.mask:
            mask = load_mask(settings.mask, first, memory)
            for document in documents:
                document.pages = [page.with_mask(mask) for page in document.pages]
        if frames := split_frames(documents) if restores and settings.frames else []:
            documents[0] = as_one_picture(first, frames[0])
        if restores and settings.reference:
            path = reference_for(Path(settings.reference), job.name)
            with about(f"reference {path}"):
                reference = open_document(path)
        only = load_mask(settings.only, first, memory, "only") if isinstance(settings.only, str) else None
        yield OpenJob(job, file, documents, reference, stored, warnings, only, frames)


def _sidecar(request: Request, path: Path) -> tuple[Layer, list[str]]:
    """Return the settings in an input's sidecar, with any warning about it."""
    applies, warnings = check_sidecar(path) if request.sidecars and path != STANDARD else (False, [])
    with _fails_only_this_input():
        layer = read_sidecar(path) if applies else {}
        if "blur" in request.config | request.flags:
            layer.pop("blur", None)
        with about(sidecar_path(path)):
            return with_psfs(layer), warnings


@contextlib.contextmanager
def _fails_only_this_input() -> Iterator[None]:
    """A bad sidecar, or axes that may fit the other inputs, are no wrong option of the whole run."""
    try:
        yield
    except SettingsError as error:
        raise InputError(str(error)) from None
