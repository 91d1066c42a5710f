"""One unit of a batch: what to read, what to write, and with which settings."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np

from deblur_cli.api.pipeline import Context
from deblur_cli.api.task import frame_settings
from deblur_cli.base.errors import about
from deblur_cli.base.types import Shape
from deblur_cli.files.atomic import STANDARD
from deblur_cli.files.disk import DiskArray
from deblur_cli.files.document import Document, is_large
from deblur_cli.files.images import open_image
from deblur_cli.image.source import Sink, Source
from deblur_cli.jobs.configs import anchored, read_sidecar, sidecar_path, with_psfs
from deblur_cli.jobs.loading import load_mask, reference_for
from deblur_cli.report.views import Scene
from deblur_cli.settings.options import Layer, Settings, combine


@dataclass(frozen=True)
class Request:
    """What every job of a run shares."""

    command: str
    config: Layer = field(default_factory=dict)
    flags: Layer = field(default_factory=dict)
    config_name: str | None = None
    sidecars: bool = True
    reports: bool = True
    overwrite: bool = False
    skip_existing: bool = False
    preview: int = 0
    """The side of the pictures wanted for an HTML report, or 0."""
    candidates: str | None = None
    command_line: str = ""


@dataclass(frozen=True)
class Done:
    reports: list[dict[str, Any]]
    scene: Scene | None = None
    wants_more_memory: bool = False


@dataclass(frozen=True)
class Opened:
    documents: list[Document]
    reference: Document | None
    stored: list[list[Layer]]
    """For each input, the layers under the flags."""

    def page(self, number: int) -> tuple[list[Source], Source | None]:
        reference = (
            self.reference.pages[min(number, len(self.reference.pages) - 1)] if self.reference else None
        )
        return [document.pages[number] for document in self.documents], reference


@dataclass(frozen=True)
class Job:
    request: Request
    inputs: tuple[Path, ...]
    """One image, or the frames of one scene."""
    name: Path
    output: Path | None
    format: str = "tiff"
    in_folder: bool = False
    memory: int = 2**62

    @contextlib.contextmanager
    def open(self) -> Iterator[Opened]:
        stored = [[self._sidecar(path), self.request.config] for path in self.inputs]
        settings = combine(*stored[0], self.request.flags)
        with contextlib.ExitStack() as stack:

            def opened(path: Path, role: str | None) -> Document:
                with about(f"{role} {path}") if role else contextlib.nullcontext():
                    return stack.enter_context(open_image(path, self.memory))

            documents = [opened(path, "frame" if number else None) for number, path in enumerate(self.inputs)]
            if settings.mask:
                mask = load_mask(Path(settings.mask))
                documents = [
                    replace(each, pages=[page.masked(mask) for page in each.pages]) for each in documents
                ]
            scored = (
                settings.reference
                and not settings.simulate
                and self.request.command in ("restore", "compare")
            )
            reference = (
                opened(reference_for(Path(str(settings.reference)), self.name), "reference")
                if scored
                else None
            )
            yield Opened(documents, reference, stored)

    def frames(self, each: list[Settings]) -> list[Settings]:
        """The settings of each frame, from those of each input."""
        each = [replace(settings, memory=self.memory) for settings in each]
        if len(each) == 1:
            return frame_settings(each[0], 1)
        return [settings.for_frame(index, len(each)) for index, settings in enumerate(each)]

    def anywhere(self) -> Job:
        """The same job for a worker in another folder."""
        here = Path.cwd()
        request = replace(
            self.request, config=anchored(self.request.config, here), flags=anchored(self.request.flags, here)
        )
        return replace(
            self,
            request=request,
            inputs=tuple(here / path for path in self.inputs),
            output=self.output and here / self.output,
        )

    def on_disk_if_large(self, context: Context) -> Context:
        def allocate(shape: Shape, dtype: np.dtype[Any]) -> Sink:
            large = is_large(int(np.prod(shape, dtype=object)) * dtype.itemsize, self.memory)
            return (
                DiskArray.scratch(shape, dtype)
                if large and self.format in ("tiff", "fits", "npy", "zarr")
                else np.empty(shape, dtype)
            )

        return replace(context, allocate=allocate)

    def stamped(self, report: dict[str, Any], opened: Opened, output: Path | None) -> dict[str, Any]:
        """The report with its paths, and with where its blur came from."""
        report = report | {"input": str(self.inputs[0]), "output": output and str(output)}
        if len(self.inputs) > 1:
            report["frames"] = list(map(str, self.inputs))
        if report.get("blur_source") == "given":
            places = (
                ("command line", self.request.flags),
                ("config", self.request.config),
                ("sidecar", opened.stored[0][0]),
            )
            report["blur_source"] = next((name for name, layer in places if "blur" in layer), "default")
        return report

    def _sidecar(self, path: Path) -> Layer:
        if not self.request.sidecars or path == STANDARD or not os.path.exists(sidecar_path(path)):
            return {}
        layer = read_sidecar(path)
        if "blur" in self.request.config or "blur" in self.request.flags:
            layer.pop("blur", None)
        with about(sidecar_path(path)):
            return with_psfs(layer)
