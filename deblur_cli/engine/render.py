"""The third stage: follow the plan on any window, tile by tile, into one sink."""

from __future__ import annotations

import threading
import time
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from scipy import fft

from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Array, Progress, Shape, Window, trailing
from deblur_cli.engine.analysis import Analysis
from deblur_cli.engine.decisions.budget import affordable
from deblur_cli.engine.plan import Plan, Recipe
from deblur_cli.engine.tiles.cutting import around, is_empty, read_patch, tiles_of, within
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.engine.tiles.solve import Observer, Snapshot, solve_patch
from deblur_cli.image.encoding import Encoder
from deblur_cli.image.planes import Plane
from deblur_cli.image.source import Sink, Source
from deblur_cli.methods.driver import SolverStats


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
    """As followed: with a fallback wherever one was needed."""
    effort: SolverStats
    warnings: tuple[str, ...]
    clipped: int
    blanked: int
    """Values that the output's type could not hold: too large or small, and not finite."""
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
    window, encoder = _completed(window, source), analysis.encoder(plan.asked.depth)
    if sink is None:
        sink = context.allocate(tuple(span.stop - span.start for span in window), encoder.dtype)
    total, followed, warnings = SolverStats(), [], []
    for number, (channel, recipe) in enumerate(zip(analysis.channels, plan.recipes, strict=True)):
        stack = [
            frames
            for frames in zip(*(exposure.stats.planes for exposure in channel.exposures), strict=True)
            if all(window[axis].start <= index < window[axis].stop for axis, index in frames[0].at)
        ]
        canvas = _Canvas(analysis, plan, context.part(number, len(plan.recipes)), window, sink, stack)
        # An encoder keeps count, so each attempt gets a copy.
        effort = canvas.paint(recipe, counted := replace(encoder))
        if effort.missed_by:
            remedy = f", so {recipe.fallback.method.name} was used" if recipe.fallback else ""
            warnings.append(
                f"the {recipe.method.name} result missed the data by {effort.missed_by:.1f} times the "
                f"noise{remedy}; {recipe.suspect or 'check the blur and the noise'}"
            )
            if recipe.fallback:
                recipe = recipe.fallback
                effort = canvas.paint(recipe, counted := replace(encoder))
        total, encoder = total + effort, counted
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


def _completed(window: Window, source: Source) -> Window:
    shape = source.pixels.shape
    spans = [
        range(size)[span]
        for size, span in zip(shape, (*window, *[slice(None)] * (len(shape) - len(window))), strict=True)
    ]
    for axis, span, size in zip(source.axes, spans, shape, strict=True):
        if not span or span.step != 1 or (axis == "S" and len(span) < size):
            raise ValueError(f"the window {window} must be a solid block of pixels with all their colours")
    return tuple(slice(span.start, span.stop) for span in spans)


@dataclass(frozen=True)
class _Canvas:
    """The part of one channel that is wanted, and where it goes."""

    analysis: Analysis
    plan: Plan
    context: Context
    window: Window
    sink: Sink
    stack: list[tuple[Plane, ...]]
    """The frames of each plane."""

    def paint(self, recipe: Recipe, encoder: Encoder) -> SolverStats:
        if not self.stack:
            return SolverStats()
        first = self.stack[0][0]
        area = self._area(first)
        solved = recipe.roi.clip(area) if recipe.roi else area
        if recipe.keeps_pixels or is_empty(solved) or not self.plan.asked.amount:
            return self._copy(area, encoder)
        for rest in around(solved, area):
            self._copy(rest, encoder)
        return self._solve(recipe, solved, encoder)

    def _copy(self, area: Window, encoder: Encoder) -> SolverStats:
        for plane, *_ in self.stack:
            for band in plane.bands():
                self.context.raise_if_cancelled()
                core = tuple(
                    slice(max(b.start, a.start), min(b.stop, a.stop)) for b, a in zip(band, area, strict=True)
                )
                if not is_empty(core):
                    self._write(plane, core, encoder.encode(plane.samples(core)))
                    if not self.plan.keeps_pixels:
                        values, missing = plane.read(core)
                        encoder.account(values, values, missing, plane.source.pedestal)
        return SolverStats()

    def _solve(self, recipe: Recipe, area: Window, encoder: Encoder) -> SolverStats:
        began, context, first = time.perf_counter(), self.context, self.stack[0][0]
        tiles, amount = tiles_of(first.shape, recipe, area), self.plan.asked.amount
        work = [(frames, tile) for frames in self.stack for tile in tiles]
        patches = (read_patch(recipe, frames, tile.outer, self.analysis.per_pixel) for frames, tile in work)
        workers, total = affordable(context.workers, recipe, first, self.plan.spare_bytes), SolverStats()
        self.context.raise_if_cancelled()
        if workers.client is not None:
            solved = workers.map(partial(solve_patch, recipe), patches)
        elif len(work) > 1 or recipe.roi:
            solved = workers.map(
                partial(solve_patch, recipe, observe=self.context.raise_if_cancelled), patches
            )
        else:
            solved = map(partial(self._solve_alone, recipe), patches)
        for number, (((plane, *others), tile), (values, effort)) in enumerate(
            zip(work, solved, strict=True), 1
        ):
            self.context.raise_if_cancelled()
            values = values[trailing(tile.inner)]
            before, missing = plane.read(tile.core)
            shares = amount * recipe.roi.shares(tile.core) if recipe.roi else np.float32(amount)
            if recipe.roi or amount < 1:
                blend = (before + shares * (values - before)).astype(values.dtype)
                values = blend if missing is None else np.where(missing, values, blend)
            encoder.account(before, values, missing, plane.source.pedestal)
            keep = None if (self.plan.asked.fill or others) and not plane.source.alpha else missing
            samples = plane.stored(tile.core, values, keep)
            if recipe.roi:
                samples = np.where(shares > 0, samples, plane.samples(tile.core))
            self._write(plane, tile.core, encoder.encode(samples))
            total += effort
            context.progress(number / len(work))
        seconds = total.seconds if context.observe else time.perf_counter() - began
        return replace(total, seconds=seconds, objective=total.objective if len(tiles) == 1 else None)

    def _solve_alone(self, recipe: Recipe, patch: Patch) -> tuple[Array, SolverStats]:
        """Solve the only tile. The transforms of a volume are large enough to share among the cores."""
        with fft.set_workers(self.context.workers.count if len(patch.layout.grid) == 3 else 1):
            return solve_patch(recipe, patch, self._follow)

    def _area(self, plane: Plane) -> Window:
        return tuple(self.window[plane.source.axes.index(axis)] for axis in plane.space)

    def _write(self, plane: Plane, core: Window, samples: Array) -> None:
        at = tuple((axis, index - self.window[axis].start) for axis, index in plane.at)
        replace(plane, at=at).write(self.sink, within(core, self._area(plane)), samples)

    def _follow(self, count: int, seconds: float, snapshot: Snapshot) -> None:
        self.context.raise_if_cancelled()
        if self.context.observe:
            self.context.observe(count, seconds, snapshot)
        else:
            # The number of iterations is not known ahead, so the bar closes in on its end.
            self.context.progress(count / (count + 6))
