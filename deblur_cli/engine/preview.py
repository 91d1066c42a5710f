"""A part of one plane, restored for looking at: soon, and close to what the whole run gives there."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.types import Array, Window
from deblur_cli.engine.analysis import Analysis, ChannelAnalysis
from deblur_cli.engine.decide import decide
from deblur_cli.engine.plan import Plan, Recipe
from deblur_cli.engine.render import Context, render
from deblur_cli.engine.tiles.cutting import Tile, tiles_of, within
from deblur_cli.image.planes import Plane, planes_of
from deblur_cli.image.region import Box, Region, window_of
from deblur_cli.image.source import Source
from deblur_cli.methods.choice import DRAFT, DRAFT_KEYS
from deblur_cli.operators.layout import Layout
from deblur_cli.psf.kernels import halve
from deblur_cli.settings.options import Settings

# Binning takes less from a camera's noise than the factor that white noise would lose.
_NOISE_POWER = 0.75


@dataclass(frozen=True)
class Cut:
    """A box in one flat picture of a source."""

    at: tuple[int, ...]
    """The index along each axis other than Y, X and S."""
    box: Box

    def window(self, source: Source) -> Window:
        """Return the slices that take this box from the source's pixels."""
        spans, indices = dict(zip("YXS", (*window_of(self.box), slice(None)), strict=True)), iter(self.at)
        return tuple(spans.get(axis) or slice(index := next(indices), index + 1) for axis in source.axes)

    def of(self, source: Source, white: float) -> Array:
        """Return the box's pixels as (colours, Y, X), in shares of white."""
        return _shares(
            replace(source.unscreened, pixels=source.pixels[self.window(source)], mask=None), white
        )


@dataclass(frozen=True)
class Preview:
    """A plan with its analysis, from which any box can be restored for display."""

    analysis: Analysis
    plan: Plan
    only: Region | None = None
    """The part to show restored, where the plan does not know of it."""

    @classmethod
    def draft(cls, analysis: Analysis, settings: Settings) -> Preview:
        """Plan a preview by the quickest method, with no search for the parts that lack the blur."""
        whole = replace(analysis, only=None)
        quick = replace(settings, method=DRAFT, set=DRAFT_KEYS, lambda_="auto", region=None)
        return cls(whole, decide(whole, quick), analysis.only)

    def unguarded(self) -> Preview:
        """Return the preview with no fallback, to show what a blur that may be far off does."""
        recipes = tuple(replace(recipe, fallback=None) for recipe in self.plan.recipes)
        return replace(self, plan=replace(self.plan, recipes=recipes))

    def reduced(self, small: Source, factor: int) -> Preview:
        """Return the preview for the picture binned by `factor`. It gives the look, not the pixels."""
        if factor == 1:
            return self
        channels = tuple(_on(channel, small) for channel in self.analysis.channels)
        recipes = tuple(
            _reduced(recipe, channel, factor)
            for recipe, channel in zip(self.plan.recipes, channels, strict=True)
        )
        only = self.only and _reduced_part(self.only, factor)
        return Preview(replace(self.analysis, channels=channels), replace(self.plan, recipes=recipes), only)

    def restored(self, cut: Cut, context: Context) -> tuple[Array, tuple[str, ...]]:
        """Restore a box. Return it as (colours, Y, X) in shares of white, and the warnings."""
        source, (rows, cols) = self.analysis.source, window_of(cut.box)
        # The halo hides an inner piece's margin. The frame's own needs the same care as in the whole run.
        is_inner = (
            min(rows.start, cols.start, source.length("Y") - rows.stop, source.length("X") - cols.stop) > 0
        )
        plan = replace(self.plan, recipes=tuple(_hurried(each, is_inner) for each in self.plan.recipes))
        wider = replace(cut, box=_in_step(cut.box, self.analysis.channels[0], self.plan.leading))
        outcome = render(self.analysis, plan, context, wider.window(source))
        values = _shares(outcome.image, outcome.white)[:, *within(window_of(cut.box), window_of(wider.box))]
        if self.only:
            inside = self.only.holds(*(np.r_[span] for span in window_of(cut.box)))
            values = np.where(inside, values, cut.of(source, self.analysis.full_scale))
        return values, outcome.warnings


def pieces(box: Box, side: int, workers: int) -> list[Box]:
    """Cut a box into pieces of about `side` at most, enough for the workers, the middle ones first."""
    left, top, width, height = box
    across, down = math.ceil(width / side), math.ceil(height / side)
    while across * down < workers and max(width / across, height / down) > side / 2:
        across, down = (across + 1, down) if width / across > height / down else (across, down + 1)
    xs, ys = (
        [size * n // count for n in range(count + 1)] for size, count in ((width, across), (height, down))
    )
    cells = sorted(
        np.ndindex(across, down), key=lambda at: math.hypot(at[0] + 0.5 - across / 2, at[1] + 0.5 - down / 2)
    )
    return [(left + xs[x], top + ys[y], xs[x + 1] - xs[x], ys[y + 1] - ys[y]) for x, y in cells]


def _shares(source: Source, white: float) -> Array:
    (plane,) = planes_of(source)
    return plane.read(plane.whole)[0] / np.float32(white)


def _hurried(recipe: Recipe, is_inner: bool = False) -> Recipe:
    """The far end of a halo changes a fraction of a level, and would take most of a small view's time."""
    widths = recipe.degradation.kernel_shape
    halo = tuple(min(own, 2 * width + 16) for own, width in zip(recipe.halo, widths, strict=False))
    fallback = recipe.fallback and _hurried(recipe.fallback, is_inner)
    return replace(recipe, halo=halo, is_preview=is_inner, fallback=fallback)


def _in_step(box: Box, channel: ChannelAnalysis, recipe: Recipe) -> Box:
    """The box, grown until its grid starts an even number of pixels from that of the whole run's tile.

    Networks pool pairs of pixels. Paired the other way, their result differs by about two levels.
    """
    plane = channel.original.planes[0]
    if recipe.keeps_pixels or len(plane.shape) > 2:
        return box
    middle = [(span.start + span.stop) // 2 for span in window_of(box)]
    saved = (
        _parities(tile, plane, recipe)
        for tile in tiles_of(plane.shape, recipe, recipe.roi.clip(plane.whole) if recipe.roi else plane.whole)
        if all(span.start <= at < span.stop for span, at in zip(tile.core, middle, strict=True))
    )
    (left, top, width, height), wanted = box, next(saved, None)
    for up, back in np.ndindex(min(top, 3) + 1, min(left, 3) + 1):
        grown = left - back, top - up, width + back, height + up
        if _parities(tiles_of(plane.shape, _hurried(recipe), window_of(grown))[0], plane, recipe) == wanted:
            return grown
    return box


def _parities(tile: Tile, plane: Plane, recipe: Recipe) -> list[int]:
    layout = Layout.of(plane.shape, recipe.degradation.kernel_shape, recipe.degradation.boundary, tile.outer)
    return [(span.start - before) % 2 for span, before in zip(tile.outer, layout.before, strict=True)]


def _on(channel: ChannelAnalysis, small: Source) -> ChannelAnalysis:
    planes = [replace(plane, source=small) for plane in channel.original.planes]
    stats = replace(channel.original, planes=planes, box=None)
    return ChannelAnalysis((replace(channel.exposures[0], stats=stats),), stats)


def _reduced(recipe: Recipe, channel: ChannelAnalysis, factor: int) -> Recipe:
    (blur,), (noise,), roi = recipe.degradation.blurs, recipe.degradation.noises, recipe.roi
    loss = factor**_NOISE_POWER
    least = 12**-0.5 * (channel.original.source.pixels.dtype.kind != "f")
    noise = replace(
        noise, sigma=max(noise.sigma / loss, least), slope=noise.slope / loss**2, floor=noise.floor / loss**2
    )
    field = blur.field and replace(blur.field, scale=max(blur.field.scale // factor, 1))
    blur = replace(blur, kernels=_binned_kernels(blur.kernels, factor), field=field)
    if roi:
        sharp = None if roi.sharp is None else roi.sharp[::factor, ::factor]
        frame, kernel = channel.original.planes[0].shape[-2:], _binned_kernels(roi.kernel, factor)
        roi = replace(roi, frame=frame, part=_reduced_part(roi.part, factor), sharp=sharp, kernel=kernel)
    return replace(
        recipe,
        degradation=replace(recipe.degradation, blurs=(blur,), noises=(noise,)),
        roi=roi,
        lambda_=recipe.lambda_ and recipe.lambda_ / factor,
        grain=0,
        # Binned, true detail is as sharp as a hot pixel.
        mends_hot_pixels=False,
        fallback=None,
    )


def _binned_kernels(kernels: Array, factor: int) -> Array:
    return kernels if factor == 1 else _binned_kernels(halve(kernels), factor // 2)


def _reduced_part(part: Region, factor: int) -> Region:
    left, top, width, height = part.box
    outline = None if part.outline is None else part.outline[::factor, ::factor]
    return Region((left // factor, top // factor, -(-width // factor), -(-height // factor)), outline)
