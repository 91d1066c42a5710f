"""One open picture, and the engine's stages for whatever is chosen. Each is worked out once."""

from __future__ import annotations

import contextlib
import json
import os
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from deblur_cli.base.errors import InputError, SettingsError, about
from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.engine.decide import decide
from deblur_cli.engine.decisions.blurs import blur_for
from deblur_cli.engine.decisions.budget import allowed_bytes
from deblur_cli.engine.pages import split_pages
from deblur_cli.engine.preview import Preview
from deblur_cli.engine.render import Cancelled
from deblur_cli.engine.selection import single_method
from deblur_cli.files.origin import REPORT_SUFFIX
from deblur_cli.files.zarr_stores import is_zarr
from deblur_cli.image.planes import spread_windows
from deblur_cli.image.resampling import bin_source
from deblur_cli.image.source import Source
from deblur_cli.jobs.commands.restore import Restore
from deblur_cli.jobs.configs import with_psfs
from deblur_cli.jobs.inputs import stem_of
from deblur_cli.jobs.job import Job, Request
from deblur_cli.jobs.opening import OpenJob, open_job
from deblur_cli.jobs.start import jobs_for
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings, combine, parse_layer
from deblur_cli.web.choices import Choices, Start

Answer = TypeVar("Answer")


class Memo(Generic[Answer]):
    """The latest few, by a key that leaves out what does not change the answer."""

    def __init__(self, most: int) -> None:
        self.most, self.lock = most, threading.Lock()
        self.answers: dict[Hashable, Answer] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self.answers

    def get(self, key: Hashable, work: Callable[[], Answer]) -> Answer:
        """Return the answer kept under a key, or do the work and keep that."""
        if (answer := self.answers.get(key)) is None:
            answer = work()
        with self.lock:
            self.answers.pop(key, None)
            self.answers[key] = answer
            if len(self.answers) > self.most:
                del self.answers[next(iter(self.answers))]
        return answer


# The knobs that `analyse` reads.
_ANALYSED = ("only", "light", "curve")
# It reads these as well when it has a blur to find.
_ESTIMATED = ("blur", "region", "streak", "vary")


class PageId(NamedTuple):
    """An image of the file, and one picture of it where each has a blur of its own."""

    number: int = 0
    picture: int | None = None


def job_for(choices: Choices) -> Job:
    """Return the job that `deblur restore` would run for these choices."""
    start = choices.start
    if choices.output == "-":
        raise SettingsError("-o -: the page cannot save to standard output; give a file's name")
    request = Request(
        Restore(),
        flags=parse_layer(choices.flags, prefix="--"),
        config_name=start.config,
        sidecars=start.sidecar,
        overwrite=choices.overwrite,
        command_line=choices.command,
    )
    (job,) = jobs_for(request, [start.image], choices.output, False, None)
    # A name that was typed on the page is no consent to replace the file.
    is_named = job.is_named and choices.output == start.output
    return replace(job, is_named=is_named, memory=allowed_bytes(job.request.settings))


@contextlib.contextmanager
def open_tuning(start: Start, cores: int) -> Iterator[Tuning]:
    """Open one picture for tuning, for the length of the block."""
    path = Path(start.image)
    is_one_file = (
        os.path.isfile(path) or is_zarr(path) or not (os.path.exists(path) or {*start.image} & {*"*?["})
    )
    if start.image == "-" or not is_one_file:
        raise SettingsError(f"{path}: tune takes one image file; tune one, then use its config on the rest")
    job = job_for(Choices(start, start.knobs, [], first_output(start), start.overwrite))
    with contextlib.ExitStack() as stack:
        with about(path):
            opened = stack.enter_context(open_job(job))
            if combine(*opened.stored[0]).simulate:
                # The page shows the picture as it is, so a blur that is only to be simulated is set aside.
                found = {"noise": "auto"} | ({} if "psf" in start.flags else {"blur": "auto"})
                start = replace(start, flags={**found, **start.flags, "simulate": False})
            tuning = Tuning(start, opened, cores)
        yield tuning


def first_output(start: Start) -> str | None:
    """Return the name to offer: that of `-o`, or a new one if the usual name's report is the config."""
    image = Path(start.image)
    result = Path(start.config or "").name.removesuffix(REPORT_SUFFIX)
    if start.output or stem_of(Path(result)) != f"{stem_of(image)}.restored":
        return start.output
    return str(image.with_name(result.replace(".restored.", ".tuned.restored.")))


class Tuning:
    """An open picture, with the analyses and plans of the latest choices."""

    def __init__(self, start: Start, opened: OpenJob, cores: int) -> None:
        self.start, self.opened, self.cores, self.document = start, opened, cores, opened.documents[0]
        self._opened_as = self._file_version()
        self._estimating = threading.Lock()
        self._estimates = Memo[Analysis](16)
        self._analyses = Memo[Analysis](6)
        self._settings = Memo[Settings](24)
        self._previews = Memo[Preview](24)
        self._binned = Memo[Source](8)
        self._samples = Memo[Array](16)
        self._pictures = Memo[list[Inputs]](8)
        self.first = Choices(start, start.knobs, [], start.output, start.overwrite)
        # A picture that cannot be restored is refused before the page opens.
        self.plain(PageId())

    def check_unchanged(self) -> None:
        """Refuse to save if the file on disk is no longer the picture that the page shows."""
        if self._file_version() != self._opened_as:
            raise InputError(f"{self.start.image} has changed since it was opened; run deblur tune again")

    def _file_version(self) -> tuple[int, int]:
        status = os.stat(self.start.image)
        return status.st_size, status.st_mtime_ns

    def settings(self, choices: Choices) -> Settings:
        """Return the settings that the choices give, over the sidecar's and the config's."""

        def work() -> Settings:
            flags = with_psfs(parse_layer(choices.flags, prefix="--"))
            stored, _ = reconcile(self.opened.stored[0], flags)
            return self.opened.joined([single_method(stored, flags)])

        return self._settings.get(str(choices.flags), work)

    def inputs(self, page: PageId) -> Inputs:
        """Return what the engine is given for a page."""
        whole = self.opened.page(page.number)
        if page.picture is None:
            return whole
        estimating = replace(self.settings(self.first), blur=BlurSpec("auto"))
        return self._pictures.get(page.number, lambda: split_pages(whole, estimating))[page.picture]

    def plain(self, page: PageId) -> Analysis:
        """Return the analysis of a page with no blur to find."""
        settings = replace(self.settings(self.first), blur=BlurSpec("none"), only=None)
        return self._analyses.get(page, lambda: analyse(replace(self.inputs(page), only=None), settings))

    def source(self, page: PageId, factor: int) -> Source:
        """Return a page binned by `factor`."""
        return self._binned.get((page, factor), lambda: bin_source(self.plain(page).source, factor))

    def sample(self, page: PageId, channel: int) -> Array:
        """Return values from all over a channel in shares of white, so one stretch suits all its slices."""

        def gather() -> Array:
            stats = self.plain(page).channels[channel].original
            planes = stats.planes[:: -(-len(stats.planes) // 9)]
            planes = [replace(plane, source=plane.source.unscreened) for plane in planes]
            read = [plane.read(window) for plane in planes for window in spread_windows(plane.shape, 256, 9)]
            known = [values.ravel() if gaps is None else values[:, ~gaps].ravel() for values, gaps in read]
            values = np.concatenate(known)
            return values[:: len(values) // 100_000 + 1] / stats.full_scale if values.size else np.zeros(1)

        return self._samples.get((page, channel), gather)

    def must_estimate(self, choices: Choices, page: PageId) -> bool:
        """Return whether the choices need a blur estimate that is not yet known."""
        settings = self.settings(choices)
        return settings.blur.needs_estimate and self._key(choices, settings, page) not in self._estimates

    def analysis(self, choices: Choices, page: PageId, cancel: threading.Event) -> Analysis:
        """Return the analysis that the choices need, estimating the blur if they leave it open."""
        settings = self.settings(choices)
        key = self._key(choices, settings, page)

        def work() -> Analysis:
            inputs = self.inputs(page)
            if choices.strokes:
                inputs = replace(inputs, only=choices.mask(inputs.frames[0]))
            return analyse(inputs, settings)

        if not settings.blur.needs_estimate:
            return self._analyses.get(key, work)
        # An estimate cannot be stopped, so they go one at a time, and those no longer wanted never start.
        with contextlib.nullcontext() if key in self._estimates else self._estimating:
            if cancel.is_set():
                raise Cancelled
            return self._estimates.get(key, work)

    def preview(self, choices: Choices, page: PageId, is_draft: bool, cancel: threading.Event) -> Preview:
        """Return the plan of the choices, for a draft or for the final form."""

        def work() -> Preview:
            analysis, settings = self.analysis(choices, page, cancel), self.settings(choices)
            return (
                Preview.draft(analysis, settings)
                if is_draft
                else Preview(analysis, decide(analysis, settings))
            )

        return self._previews.get((identity(choices), page, is_draft), work)

    def _key(self, choices: Choices, settings: Settings, page: PageId) -> object:
        """Equal wherever one analysis serves."""
        is_estimated = settings.blur.needs_estimate
        axes = 2 if is_estimated else len(blur_for(settings.blur, self.inputs(page).frames[0]).shape)
        knobs = [choices.knobs.get(key) for key in _ANALYSED + _ESTIMATED * is_estimated]
        return page, axes, choices.painting, *knobs


def identity(choices: Choices) -> str:
    """Return a key that is equal for choices that give the same pixels."""
    return json.dumps([choices.knobs, choices.painting], sort_keys=True)
