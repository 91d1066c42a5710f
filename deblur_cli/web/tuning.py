"""One open picture, and the engine's stages for whatever is chosen. Each is worked out once."""

from __future__ import annotations

import contextlib
import math
import os
import threading
from collections.abc import Hashable, Iterator
from dataclasses import replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
from cachetools import LRUCache, cached
from cachetools.func import lru_cache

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
from deblur_cli.files.formats import is_zarr
from deblur_cli.image.planes import spread_windows
from deblur_cli.image.resampling import bin_source
from deblur_cli.image.source import Source
from deblur_cli.jobs.commands.restore import Restore
from deblur_cli.jobs.configs import with_psfs
from deblur_cli.jobs.inputs import stem_of
from deblur_cli.jobs.job import Job, Request
from deblur_cli.jobs.opening import OpenJob, open_job
from deblur_cli.jobs.origin import REPORT_SUFFIX
from deblur_cli.jobs.planning import jobs_for
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings, combine, parse_layer
from deblur_cli.web.choices import Choices, Start

# The knobs that `analyse` reads.
_ANALYSED = ("only", "light", "curve")
# It reads these as well when it has a blur to find.
_ESTIMATED = ("blur", "region", "streak", "vary")
# A stretch is set from about this many values, in this many windows of this many planes.
_SAMPLE_VALUES = 100_000
_SAMPLE_PARTS = 9
_ANALYSES: LRUCache[Hashable, Analysis] = LRUCache(24)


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
    is_pattern = not os.path.exists(path) and {*start.image} & {*"*?["}
    if start.image == "-" or is_pattern or (os.path.exists(path) and not (path.is_file() or is_zarr(path))):
        raise SettingsError(f"{path}: tune takes one image file; tune one, then use its config on the rest")
    job = job_for(start.choices(first_output(start)))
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
        self._opened_as, self._estimating = self._file_version(), threading.Lock()
        self._first = self.settings(start.choices(start.output))
        # A picture that cannot be restored is refused before the page opens.
        self.plain(PageId())

    def check_unchanged(self) -> None:
        """Refuse to save if the file on disk is no longer the picture that the page shows."""
        if self._file_version() != self._opened_as:
            raise InputError(f"{self.start.image} has changed since it was opened; run deblur tune again")

    def _file_version(self) -> tuple[int, int]:
        status = os.stat(self.start.image)
        return status.st_size, status.st_mtime_ns

    @cached(LRUCache(24), lambda self, choices: (self, str(choices.flags)), threading.Lock())
    def settings(self, choices: Choices) -> Settings:
        """Return the settings that the choices give, over the sidecar's and the config's."""
        flags = with_psfs(parse_layer(choices.flags, prefix="--"))
        stored, _ = reconcile(self.opened.stored[0], flags)
        return self.opened.merge_settings([single_method(stored, flags)])

    def inputs(self, page: PageId) -> Inputs:
        """Return what the engine is given for a page."""
        return (
            self.opened.page(page.number)
            if page.picture is None
            else self._pictures(page.number)[page.picture]
        )

    @lru_cache(8)
    def _pictures(self, number: int) -> list[Inputs]:
        return split_pages(self.opened.page(number), replace(self._first, blur=BlurSpec("auto")))

    @lru_cache(6)
    def plain(self, page: PageId) -> Analysis:
        """Return the analysis of a page with no blur to find."""
        return analyse(
            replace(self.inputs(page), only=None), replace(self._first, blur=BlurSpec("none"), only=None)
        )

    @lru_cache(8)
    def source(self, page: PageId, factor: int) -> Source:
        """Return a page binned by `factor`."""
        return bin_source(self.plain(page).source, factor)

    @lru_cache(16)
    def sample(self, page: PageId, channel: int) -> Array:
        """Return values from all over a channel in shares of white, so one stretch suits all its slices."""
        stats, known = self.plain(page).channels[channel].original, []
        for plane in stats.planes[:: math.ceil(len(stats.planes) / _SAMPLE_PARTS)]:
            for window in spread_windows(plane.shape, 256, _SAMPLE_PARTS):
                values, gaps = replace(plane, source=plane.source.unscreened).read(window)
                known.append(values if gaps is None else values[:, ~gaps])
        values = np.concatenate(known, axis=None)
        return values[:: len(values) // _SAMPLE_VALUES + 1] / stats.full_scale if values.size else np.zeros(1)

    def must_estimate(self, choices: Choices, page: PageId) -> bool:
        """Return whether the choices need a blur estimate that is not yet known."""
        return self.settings(choices).blur.needs_estimate and self._key(choices, page) not in _ANALYSES

    def analysis(self, choices: Choices, page: PageId, cancel: threading.Event) -> Analysis:
        """Return the analysis that the choices need, estimating the blur if they leave it open."""
        # An estimate cannot be stopped, so they go one at a time, and those no longer wanted never start.
        with self._estimating if self.must_estimate(choices, page) else contextlib.nullcontext():
            if cancel.is_set():
                raise Cancelled
            return self._analyse(choices, page)

    def _key(self, choices: Choices, page: PageId) -> Hashable:
        """Return a key that is equal wherever one analysis serves."""
        blur = self.settings(choices).blur
        axes = 2 if blur.needs_estimate else len(blur_for(blur, self.inputs(page).frames[0]).shape)
        knobs = map(choices.knobs.get, _ANALYSED + _ESTIMATED * blur.needs_estimate)
        return self, page, axes, choices.painting, *knobs

    @cached(_ANALYSES, _key, threading.Lock())
    def _analyse(self, choices: Choices, page: PageId) -> Analysis:
        inputs = self.inputs(page)
        only = choices.mask(inputs.frames[0]) if choices.strokes else inputs.only
        return analyse(replace(inputs, only=only), self.settings(choices))

    @cached(LRUCache(24), lambda self, choices, *view, cancel: (self, choices.key, view), threading.Lock())
    def preview(self, choices: Choices, page: PageId, is_draft: bool, *, cancel: threading.Event) -> Preview:
        """Return the plan of the choices, for a draft or for the final form."""
        analysis, settings = self.analysis(choices, page, cancel), self.settings(choices)
        return (
            Preview.draft(analysis, settings) if is_draft else Preview(analysis, decide(analysis, settings))
        )
