"""One unit of a batch: what to read, what to write, and with which settings."""

from __future__ import annotations

import math
import os
import shlex
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from deblur_cli.base.types import Shape
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure, Report
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.disk import DiskArray
from deblur_cli.files.document import is_large
from deblur_cli.image.source import Sink
from deblur_cli.jobs.configs import anchored
from deblur_cli.jobs.inputs import Input
from deblur_cli.report.views import Card, Scene
from deblur_cli.settings.options import Layer, Settings, combine

if TYPE_CHECKING:
    from deblur_cli.jobs.opening import OpenJob


def as_typed(words: Sequence[str]) -> str:
    """Return the words as one command line, quoted for this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


class Command(ABC):
    """All that differs between the commands. The rest of `jobs` treats them alike."""

    name: ClassVar[str]
    runs_side_by_side: ClassVar[bool] = True
    runs_one_method: ClassVar[bool] = False
    is_scored: ClassVar[bool] = False
    """Whether it reads the reference."""
    ranks: ClassVar[bool] = False
    """Whether its reports are listed sharpest first."""

    def check(self, request: Request) -> None:
        """Refuse wrong settings before any input is looked for."""
        return None

    @abstractmethod
    def jobs(self, request: Request, inputs: Sequence[Input], output: str | None) -> list[Job]:
        """Return the jobs for these inputs, given the value of `-o`."""

    @abstractmethod
    def written(self, job: Job) -> list[Path]:
        """Return the paths that a job writes. The first shows that it is done."""

    def side_files(self, jobs: Sequence[Job]) -> list[Path]:
        """Return the files that are written whatever the output is."""
        return []

    def summaries(self, jobs: Sequence[Job], output: str | None) -> list[Path]:
        """Return the reports of the whole run that need no --report."""
        return []

    def record(self, output: Path) -> Path | None:
        """Return the file that says what the output was made from, if the command writes one."""
        return None

    @abstractmethod
    def run(self, opened: OpenJob, staging: Staging, context: Context) -> JobResult:
        """Do the work of one job, and write its files to the staging."""


@dataclass(frozen=True)
class Request:
    """What every job of a run shares."""

    command: Command
    config: Layer = field(default_factory=dict)
    flags: Layer = field(default_factory=dict)
    config_name: str | None = None
    sidecars: bool = True
    reports: bool = True
    overwrite: bool = False
    skip_existing: bool = False
    preview: int = 0
    """The side of the pictures wanted for an HTML report, or 0."""
    has_card: bool = False
    """Whether the whole result is wanted too, for that report's gallery."""
    command_line: str = ""

    @property
    def settings(self) -> Settings:
        """The settings of the config and the flags, without any sidecar."""
        return combine(self.config, self.flags)


@dataclass(frozen=True)
class JobResult:
    """The reports of one job, and its pictures for an HTML report."""

    reports: list[Report]
    scene: Scene | None = None
    card: Card | None = None
    cause: type[Exception] | None = None
    """The kind of error, if it failed."""
    notices: tuple[str, ...] = ()
    """Warnings about the place written to, which are no part of the result's report."""

    @property
    def failed(self) -> bool:
        """Return whether all failed. One method that cannot apply is only a row of a comparison."""
        return all(isinstance(report, Failure) for report in self.reports)


@dataclass(frozen=True)
class Job:
    """One input, or one scene's frames, and the place for its result."""

    request: Request
    inputs: tuple[Path, ...]
    """One image, or the frames of one scene."""
    name: Path
    output: Path
    format: str = "tiff"
    is_named: bool = False
    """Whether the user named the output with `-o FILE`, and so wants it replaced."""
    memory: int = 2**62
    original: Path | None = None
    """Where the input is to be kept, if the output takes its place."""

    @property
    def written(self) -> list[Path]:
        """Return the paths that a job writes. The first shows that it is done."""
        return [] if self.output == STANDARD else self.request.command.written(self)

    @property
    def record(self) -> Path | None:
        """Return the file that says what the output was made from, if the command writes one."""
        return None if self.output == STANDARD else self.request.command.record(self.output)

    def failure(self, message: str, cause: type[Exception] | None = None) -> JobResult:
        """Return the result of this job if it failed with this message."""
        return JobResult([Failure(input=str(self.inputs[0]), error=message)], cause=cause)

    def allocate(self, shape: Shape, dtype: np.dtype[Any]) -> Sink:
        """Make room for the result: on disk if it is large and its format can be written from there."""
        large = is_large(math.prod(shape) * dtype.itemsize, self.memory)
        streams = self.format in ("tiff", "fits", "npy", "zarr")
        return DiskArray.scratch(shape, dtype) if large and streams else np.empty(shape, dtype)

    def anywhere(self) -> Job:
        """Return the same job with absolute paths, for a worker in another folder."""
        here = Path.cwd()
        config, flags = (anchored(layer, here) for layer in (self.request.config, self.request.flags))
        request = replace(self.request, config=config, flags=flags)
        inputs = tuple(here / path for path in self.inputs)
        original = self.original and here / self.original
        return replace(self, request=request, inputs=inputs, output=here / self.output, original=original)
