"""The third stage: follow the plan on any window, tile by tile, into one sink."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import zip_longest
from typing import Any

import numpy as np
from scipy import fft

from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Array, Progress, Shape, Window
from deblur_cli.engine.analysis import Analysis
from deblur_cli.engine.decisions.budget import affordable_workers
from deblur_cli.engine.plan import Plan, Recipe
from deblur_cli.engine.tiles.patch import cut_tiles, read_patch
from deblur_cli.engine.tiles.solve import Observer, Snapshot, blend, solve_patch
from deblur_cli.image.encoding import Encoder
from deblur_cli.image.planes import Plane
from deblur_cli.image.region import shape_of, within
from deblur_cli.image.source import Sink, Source
from deblur_cli.methods.driver import SolverStats

# The number of iterations is not known ahead, so the progress bar closes in on its end.
# It is halfway after this many.
_HALFWAY = 6


class Cancelled(Exception):
    """The caller asked for the rendering to stop."""


@dataclass(frozen=True)
class Context:
    """How work is run. None of it changes a pixel."""

    workers: Workers = field(default_factory=Workers)
    progress: Progress = lambda _share: None
    allocate: Callable[[Shape, np.dtype[Any]], Sink] = np.empty
    observe: Observer | None = None
    """Sees each step, where there is just one tile."""
    cancel: threading.Event = field(default_factory=threading.Event)
    """Once set, `render` raises `Cancelled` after the current step; on a cluster, the current tile."""

    def raise_if_cancelled(self, *_: object) -> None:
        """Raise `Cancelled` if the caller has asked for it. It can serve as an observer."""
        if self.cancel.is_set():
            raise Cancelled

    def part(self, number: int, count: int) -> Context:
        """Return the context of one of `count` pieces of work that share the progress bar."""
        return replace(self, progress=lambda share: self.progress((number + share) / count))


@dataclass(frozen=True)
class Outcome:
    """The restored pixels, and what the solver and the encoder counted while making them."""

    image: Source
    white: float
    plan: Plan
    """The plan as it was followed, with a fallback wherever one was needed."""
    solver: SolverStats
    warnings: tuple[str, ...]
    clipped: int
    """How many values were too large or too small for the output's type."""
    blanked: int
    """How many were not finite, which an integer type cannot hold."""
    flux_in: float
    flux_out: float
    seconds: float


def render(
    analysis: Analysis,
    plan: Plan,
    context: Context | None = None,
    window: Window = (),
    sink: Sink | None = None,
) -> Outcome:
    """Deconvolve the image, or a `window` that slices its own axes, into a sink of that shape."""
    began, context, source = time.perf_counter(), context or Context(), analysis.source
    window, encoder = _complete(window, source), analysis.encoder(plan.asked.depth)
    if sink is None:
        sink = context.allocate(shape_of(window), encoder.dtype)
    total, followed, warnings = SolverStats(), [], []
    for number, (channel, recipe) in enumerate(zip(analysis.channels, plan.recipes, strict=True)):
        stack = [
            frames
            for frames in zip(*(exposure.stats.planes for exposure in channel.exposures), strict=True)
            if all(window[axis].start <= index < window[axis].stop for axis, index in frames[0].at)
        ]
        area = tuple(window[source.axes.index(axis)] for axis in channel.original.planes[0].space)
        renderer = _Renderer(
            analysis, plan, context.part(number, len(plan.recipes)), window, area, sink, stack
        )
        # An encoder keeps count, so each attempt gets a copy.
        stats = renderer.follow(recipe, counted := replace(encoder))
        if stats.missed_by:
            remedy = f", so {recipe.fallback.method.name} was used" if recipe.fallback else ""
            warnings.append(
                f"the {recipe.method.name} result missed the data by {stats.missed_by:.1f} times the "
                f"noise{remedy}; {recipe.suspect or 'check the blur and the noise'}"
            )
            if recipe.fallback:
                recipe = recipe.fallback
                stats = renderer.follow(recipe, counted := replace(encoder))
        total += stats
        encoder = counted
        followed.append(recipe)
    blank = source.blank if encoder.dtype.kind != "f" else None
    return Outcome(
        replace(source.unscreened, pixels=sink, white=encoder.white, mask=None, blank=blank),
        analysis.full_scale * encoder.factor,
        replace(plan, recipes=tuple(followed)),
        total,
        (*warnings, *total.warnings),
        encoder.clipped,
        encoder.blanked,
        encoder.flux_in,
        encoder.flux_out,
        time.perf_counter() - began,
    )


def _complete(window: Window, source: Source) -> Window:
    """Return the window with a start and a stop along every axis."""
    spans = []
    for axis, size, span in zip_longest(source.axes, source.pixels.shape, window):
        lines = range(size)[span or slice(None)]
        if not lines or lines.step != 1 or (axis == "S" and len(lines) < size):
            raise ValueError(f"the window {window} must be a solid block of pixels with all their colours")
        spans.append(slice(lines.start, lines.stop))
    return tuple(spans)


@dataclass(frozen=True)
class _Renderer:
    """The part of one channel that is wanted, and where it goes."""

    analysis: Analysis
    plan: Plan
    context: Context
    window: Window
    area: Window
    """The window's part along the spatial axes."""
    sink: Sink
    stack: list[tuple[Plane, ...]]
    """The frames of each plane."""

    def follow(self, recipe: Recipe, encoder: Encoder) -> SolverStats:
        """Restore the region of interest, and copy whatever lies around it."""
        solved = recipe.roi.clip(self.area) if recipe.roi else self.area
        if recipe.keeps_pixels or not (self.stack and all(shape_of(solved)) and self.plan.asked.amount):
            self._copy(self.area, encoder)
            return SolverStats()
        for axis, (own, whole) in enumerate(zip(solved, self.area, strict=True)):
            for span in slice(whole.start, own.start), slice(own.stop, whole.stop):
                self._copy((*solved[:axis], span, *self.area[axis + 1 :]), encoder)
        return self._solve(recipe, solved, encoder)

    def _copy(self, area: Window, encoder: Encoder) -> None:
        for plane, *_ in self.stack:
            for band in plane.bands(area=area):
                self.context.raise_if_cancelled()
                self._write(plane, band, encoder.encode(plane.samples(band)))
                if not self.plan.keeps_pixels:
                    values, missing = plane.read(band)
                    encoder.account(values, values, missing, plane.source.pedestal)

    def _solve(self, recipe: Recipe, area: Window, encoder: Encoder) -> SolverStats:
        began, context, first, roi = time.perf_counter(), self.context, self.stack[0][0], recipe.roi
        tiles = cut_tiles(first.shape, recipe, area)
        work = [(frames, *tile) for frames in self.stack for tile in tiles]
        patches = (read_patch(recipe, frames, outer, self.analysis.per_pixel) for frames, _, outer in work)
        workers = affordable_workers(context.workers, recipe, first, self.plan.spare_bytes)
        context.raise_if_cancelled()
        if workers.client is not None:
            results = workers.map(partial(solve_patch, recipe), patches)
        elif len(work) > 1 or roi:
            results = workers.map(partial(solve_patch, recipe, observe=context.raise_if_cancelled), patches)
        else:
            # The transforms of a volume are large enough to share among the cores.
            with fft.set_workers(context.workers.count if len(first.shape) == 3 else 1):
                results = iter([solve_patch(recipe, next(patches), self._observe)])
        total = SolverStats()
        for number, (((plane, *others), core, outer), (values, stats)) in enumerate(
            zip(work, results, strict=True), 1
        ):
            context.raise_if_cancelled()
            values = values[:, *within(core, outer)]
            given, missing = plane.read(core)
            shares = self.plan.asked.amount * (roi.shares(core) if roi else np.ones((), np.float32))
            if roi or shares < 1:
                values = blend(given, values, shares, missing)
            encoder.account(given, values, missing, plane.source.pedestal)
            keep = None if (self.plan.asked.fill or others) and not plane.source.alpha else missing
            samples = plane.to_samples(core, values, keep)
            if roi:
                samples = np.where(shares > 0, samples, plane.samples(core))
            self._write(plane, core, encoder.encode(samples))
            total += stats
            context.progress(number / len(work))
        seconds = total.seconds if context.observe else time.perf_counter() - began
        return replace(total, seconds=seconds, objective=total.objective if len(tiles) == 1 else None)

    def _write(self, plane: Plane, core: Window, samples: Array) -> None:
        at = tuple((axis, index - self.window[axis].start) for axis, index in plane.at)
        replace(plane, at=at).write(self.sink, within(core, self.area), samples)

    def _observe(self, count: int, seconds: float, snapshot: Snapshot) -> None:
        self.context.raise_if_cancelled()
        if self.context.observe:
            self.context.observe(count, seconds, snapshot)
        else:
            self.context.progress(count / (count + _HALFWAY))
