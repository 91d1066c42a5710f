"""Restore a box of one plane for display: soon, and close to what the whole run gives there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.types import Array, Window
from deblur_cli.engine.analysis import Analysis, ChannelAnalysis
from deblur_cli.engine.decide import decide
from deblur_cli.engine.decisions.budget import HALO_SPARE
from deblur_cli.engine.plan import Plan, Recipe
from deblur_cli.engine.render import Context, render
from deblur_cli.engine.roi import RegionOfInterest
from deblur_cli.image.planes import planes_of
from deblur_cli.image.region import Box, Region, box_of, split, window_of
from deblur_cli.image.source import Source
from deblur_cli.methods.choice import DRAFT, DRAFT_KEYS
from deblur_cli.psf.kernels import downsample
from deblur_cli.settings.options import Settings

# Beyond this many widths of the PSF, a halo changes a fraction of a level, and would take most of the time.
_HALO_WIDTHS = 2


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

    def without_fallback(self) -> Preview:
        """Return the preview with no fallback, to show what a blur that may be far off does."""
        recipes = tuple(replace(recipe, fallback=None) for recipe in self.plan.recipes)
        return replace(self, plan=replace(self.plan, recipes=recipes))

    def at_scale(self, small: Source, factor: int) -> Preview:
        """Return the preview for the picture binned by `factor`. It gives the look, not the pixels."""
        if factor == 1:
            return self
        channels = tuple(_bin_channel(channel, small) for channel in self.analysis.channels)
        recipes = tuple(_bin_recipe(recipe, small, factor) for recipe in self.plan.recipes)
        only = self.only and _bin_region(self.only, factor)
        return Preview(replace(self.analysis, channels=channels), replace(self.plan, recipes=recipes), only)

    def restore(self, cut: Cut, context: Context) -> tuple[Array, tuple[str, ...]]:
        """Restore a box. Return it as (colours, Y, X) in shares of white, and the warnings."""
        source, (rows, cols) = self.analysis.source, window_of(cut.box)
        # The halo hides an inner piece's margin. The frame's own needs the same care as in the whole run.
        is_inner = (
            min(rows.start, cols.start, source.length("Y") - rows.stop, source.length("X") - cols.stop) > 0
        )
        plan = replace(self.plan, recipes=tuple(_for_preview(each, is_inner) for each in self.plan.recipes))
        outcome = render(self.analysis, plan, context, cut.window(source))
        values = _shares(outcome.image, outcome.white)
        if self.only:
            inside = self.only.holds(np.r_[rows], np.r_[cols])
            values = np.where(inside, values, cut.of(source, self.analysis.full_scale))
        return values, outcome.warnings


def pieces(box: Box, side: int, workers: int) -> list[Box]:
    """Cut a box into pieces of at most `side`, or of half that to busy the workers, the middle ones first."""
    for sides in (side, side), (side, side / 2), (side / 2, side / 2):
        if len(tiles := split(window_of(box), sides)) >= workers:
            break

    def middle(box: Box) -> complex:
        return complex(*box[:2]) + complex(*box[2:]) / 2

    return sorted(map(box_of, tiles), key=lambda piece: abs(middle(piece) - middle(box)))


def _shares(source: Source, white: float) -> Array:
    (plane,) = planes_of(source)
    return plane.read(plane.whole)[0] / np.float32(white)


def _for_preview(recipe: Recipe, is_inner: bool) -> Recipe:
    """Return the recipe with a shorter halo, and inside the frame with less care for the margin."""
    widths = recipe.degradation.kernel_shape
    halo = tuple(
        min(own, _HALO_WIDTHS * width + HALO_SPARE) for own, width in zip(recipe.halo, widths, strict=False)
    )
    fallback = recipe.fallback and _for_preview(recipe.fallback, is_inner)
    return replace(recipe, halo=halo, is_preview=is_inner, fallback=fallback)


def _bin_channel(channel: ChannelAnalysis, small: Source) -> ChannelAnalysis:
    planes = [replace(plane, source=small) for plane in channel.original.planes]
    stats = replace(channel.original, planes=planes, box=None)
    return ChannelAnalysis((replace(channel.exposures[0], stats=stats),), stats)


def _bin_recipe(recipe: Recipe, small: Source, factor: int) -> Recipe:
    degradation, roi = recipe.degradation.bin(factor), recipe.roi
    rounding = 12**-0.5 * (small.pixels.dtype.kind != "f")
    noise = replace(degradation.noise, sigma=max(degradation.noise.sigma, rounding))
    if roi:
        sharp = None if roi.sharp is None else roi.sharp[::factor, ::factor]
        frame = small.length("Y"), small.length("X")
        roi = RegionOfInterest(frame, _bin_region(roi.part, factor), sharp, downsample(roi.kernel, factor))
    return replace(
        recipe,
        degradation=replace(degradation, noises=(noise,)),
        roi=roi,
        lambda_=recipe.lambda_ and recipe.lambda_ / factor,
        grain=0,
        # Binned, true detail is as sharp as a hot pixel.
        mends_hot_pixels=False,
        fallback=None,
    )


def _bin_region(part: Region, factor: int) -> Region:
    left, top, width, height = part.box
    outline = None if part.outline is None else part.outline[::factor, ::factor]
    return Region((left // factor, top // factor, -(-width // factor), -(-height // factor)), outline)
