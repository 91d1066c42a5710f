"""One unit of a batch: what to read, what to write, and with which settings."""

from __future__ import annotations

import os
import shlex
import subprocess
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import TYPE_CHECKING, ClassVar

from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure, Report
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.jobs.configs import anchor_paths
from deblur_cli.report.views import Card, Scene
from deblur_cli.settings.options import Layer, Settings, combine

if TYPE_CHECKING:
    from deblur_cli.jobs.opening import OpenJob

NOWHERE = Path(os.devnull)
"""The output of a job that has none."""


def as_typed(words: Sequence[str]) -> str:
    """Return the words as one command line, quoted for this system's shell."""
    return subprocess.list2cmdline(words) if os.name == "nt" else shlex.join(words)


class Command(ABC):
    """All that differs between the commands. The rest of `jobs` treats them alike."""

    name: ClassVar[str]
    record_suffix = ""
    """What follows an output's name in that of its record, which says what it was made from."""
    runs_side_by_side = True
    runs_one_method = False
    restores = False
    """Whether it restores its inputs, and so takes frames and a reference."""
    ranks = False
    """Whether its reports are listed sharpest first."""

    def check(self, request: Request) -> None:  # noqa: B027
        """Refuse wrong settings before any input is looked for."""

    @abstractmethod
    def plan(self, request: Request, jobs: list[Job]) -> list[Job]:
        """Return the jobs with their outputs."""

    def written(self, job: Job) -> list[Path]:
        """Return the paths that a job writes. The first shows that it is done."""
        return [job.output, job.record] if job.record else []

    def summaries(self, jobs: Sequence[Job], output: str | None) -> list[Path]:
        """Return the reports of the whole run that need no --report."""
        return []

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
    command_line: str = ""
    output: str = ""
    """The value of `-o`, if it was given."""
    is_batch: bool = False
    """Whether there could be several results, so that `-o` must name a folder."""

    @property
    def settings(self) -> Settings:
        """The settings of the config and the flags, without any sidecar."""
        return combine(self.config, self.flags)


@dataclass(frozen=True)
class JobResult:
    """The reports of one job, and its pictures for an HTML report."""

    reports: Sequence[Report]
    scene: Scene | None = None
    card: Card | None = None
    cause: type[Exception] | None = None
    """The kind of error, if it failed."""
    notices: Sequence[str] = ()
    """Warnings about the place written to, which are no part of the result's report."""

    @property
    def failed(self) -> bool:
        """Whether all failed. One method that cannot apply is only a row of a comparison."""
        return all(isinstance(report, Failure) for report in self.reports)


@dataclass(frozen=True)
class Job:
    """One input, or one scene's frames, and the place for its result."""

    request: Request
    inputs: Sequence[Path]
    name: Path
    """The first input's place in an output folder."""
    output: Path = NOWHERE
    format: str = ""
    """The output's format. If it is empty, that follows from what the input turns out to be."""
    is_named: bool = False
    """Whether the user named the output with `-o FILE`, and so wants it replaced."""
    original: Path | None = None
    """Where the input is to be kept, if the output takes its place."""
    memory: int = 2**62
    preview: int = 0
    """The side of the pictures wanted for an HTML report, or 0."""
    has_card: bool = False
    """Whether the whole result is wanted too, for that report's gallery."""

    @property
    def input(self) -> Path:
        """The first input, by which the job is known."""
        return self.inputs[0]

    @property
    def written(self) -> list[Path]:
        """The paths that the job writes. The first shows that it is done."""
        return self.request.command.written(self)

    @property
    def record(self) -> Path | None:
        """The file that says what the output was made from, if the command writes one."""
        suffix = self.request.command.record_suffix
        return Path(f"{self.output}{suffix}") if suffix and self.output != STANDARD else None

    def failure(self, message: str, cause: type[Exception] | None = None) -> JobResult:
        """Return the result of this job if it failed with this message."""
        return JobResult([Failure(input=str(self.input), error=message)], cause=cause)

    def with_absolute_paths(self) -> Job:
        """Return the same job for a worker in another folder."""
        here, request = Path.cwd(), self.request
        return replace(
            self,
            request=replace(
                request, config=anchor_paths(request.config, here), flags=anchor_paths(request.flags, here)
            ),
            inputs=[here / path for path in self.inputs],
            output=here / self.output,
            original=self.original and here / self.original,
        )
