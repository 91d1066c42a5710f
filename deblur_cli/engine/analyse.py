"""The first stage: gather the statistics of each channel, and simulate its blur or estimate it."""

from __future__ import annotations

import contextlib
import time
from dataclasses import replace
from functools import partial

import numpy as np

from deblur_cli.analysis.beads import bead_kernel
from deblur_cli.analysis.blind.estimate import NO_BLUR, BlurEstimate, estimate_blur
from deblur_cli.analysis.blind.selection import Candidate
from deblur_cli.analysis.planet import is_round_on_sky, measure_seeing
from deblur_cli.analysis.preprocessing import check_not_interleaved, missing_optics, preprocess
from deblur_cli.analysis.statistics import ImageStatistics, full_scale_of
from deblur_cli.base.errors import InputError, SettingsError, about
from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import AddedNoise, Analysis, ChannelAnalysis, Exposure, Inputs, PerPixel
from deblur_cli.engine.decisions.blurs import blur_for, for_mosaic, stated_optics
from deblur_cli.engine.decisions.budget import check_simulation
from deblur_cli.evaluate.metrics import Scaled, check_comparable
from deblur_cli.evaluate.simulate import degrade, with_usual_degradation
from deblur_cli.image.planes import Plane, depth_axis, planes_of
from deblur_cli.image.region import Box, Region, resize_box
from deblur_cli.image.source import Source
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings

NEEDS_REFERENCE = "lambda: best needs the sharp image; add --reference FILE or --simulate"
# Too little can be measured in a smaller box.
_LEAST_SIDE = 64


def analyse(inputs: Inputs, settings: Settings) -> Analysis:
    """A simulation makes all its frames from the first input."""
    began, count = time.perf_counter(), len(inputs.frames)
    if len({frame.pixels.shape for frame in inputs.frames}) > 1:
        raise InputError("the frames differ in size; crop them alike")
    if settings.lambda_ == "best" and inputs.reference is None and not settings.simulate:
        raise SettingsError(NEEDS_REFERENCE)
    if inputs.frames[0].mosaic and (settings.only or settings.region or settings.streak):
        raise InputError("--only, --region and --streak do not apply to a Bayer mosaic; debayer it first")
    (source, *others), warnings = preprocess(inputs.frames, settings, bool(inputs.per_pixel))
    if settings.simulate and settings.frames and settings.blur.family == "frames":
        count = len(settings.blur.cells)
    each = [settings.for_frame(index, count) for index in range(count)]
    full_scale = inputs.full_scale or full_scale_of(source, settings)
    if settings.simulate:
        check_simulation(source, settings)
        each = list(map(with_usual_degradation, each))
    asked = each[0].blur
    if asked.family == "seeing":
        source = replace(source, is_planet=True)
    is_open = asked.family == "auto" and settings.vary != "yes" and not settings.streak
    optics = stated_optics(source) if is_open and count == 1 else None
    if optics or asked.family == "beads":
        volume = bool(depth_axis(source))
    else:
        volume = not asked.needs_estimate and len(blur_for(asked, source).shape) == 3
    if volume:
        check_not_interleaved(source)
    sharp = source if settings.simulate else inputs.reference
    reference = _scaled(sharp, source.unscreened, full_scale) if sharp else None
    size = source.length("Y"), source.length("X")
    given = settings.only if isinstance(settings.only, tuple) else inputs.only
    only = None if given is None else Region.of(given, size)
    core = resize_box(only.core(), 1, _LEAST_SIDE, size) if only else None
    originals = _statistics(source, volume, full_scale, core)
    if settings.simulate:
        rng = np.random.default_rng(settings.seed)
        frames = [_simulated(source, own, volume, full_scale, rng) for own in each]
    elif optics:
        point = BlurSpec("psf", values=np.ones((1,) * (5 + volume)))
        frames = [[Exposure(stats, spec or point) for stats, spec in zip(originals, optics, strict=True)]]
    else:
        rows = [originals, *(_statistics(frame, volume, full_scale, core) for frame in others)]
        frames = [
            [_examined(stats, _for_boundary(own, stats), count == 1, only) for stats in row]
            for row, own in zip(rows, each, strict=True)
        ]
    channels = tuple(map(ChannelAnalysis, zip(*frames, strict=True), originals))
    per_pixel = _on_plane(inputs.per_pixel, planes_of(source, volume))
    return Analysis(channels, reference, per_pixel, time.perf_counter() - began, tuple(warnings), only)


def _for_boundary(settings: Settings, stats: ImageStatistics) -> Settings:
    """A field takes no border rule, so none is estimated unasked under one. A grid from stars takes any."""
    is_ruled_out = settings.boundary != "unknown" and settings.vary == "auto" and settings.blur.needs_estimate
    return replace(settings, vary="no") if is_ruled_out and not stats.is_star_field else settings


def _statistics(
    source: Source, volume: bool, full_scale: float, box: Box | None = None
) -> list[ImageStatistics]:
    planes = planes_of(source, volume)
    return [
        ImageStatistics([p for p in planes if p.index("C") == channel], full_scale, box)
        for channel in range(source.length("C"))
    ]


def _simulated(
    source: Source, settings: Settings, volume: bool, full_scale: float, rng: np.random.Generator
) -> list[Exposure]:
    blurs = [blur_for(settings.blur, source, channel) for channel in range(source.length("C"))]
    degraded, noise = degrade(source, blurs, settings, full_scale, rng)
    added = AddedNoise(settings.noise, noise)
    return [
        Exposure(stats, settings.blur, added=added) for stats in _statistics(degraded, volume, full_scale)
    ]


def _examined(stats: ImageStatistics, settings: Settings, is_alone: bool, only: Region | None) -> Exposure:
    if not settings.blur.needs_estimate:
        return Exposure(stats, settings.blur)
    if len(stats.planes[0].shape) == 3 and settings.blur.family != "beads":
        raise SettingsError("blur: a 3-D blur is estimated only from beads; give one for every frame")
    family, is_open = settings.blur.family, not settings.streak and settings.vary != "yes"
    if family == "auto" and is_open and is_alone and (question := missing_optics(stats)):
        return Exposure(
            stats, NO_BLUR.spec, BlurEstimate([NO_BLUR], 1, warnings=[question], is_unexplained=True)
        )
    if settings.vary == "yes" and family not in ("auto", "stars", "field") and stats.is_star_field:
        raise InputError(
            f"on a star field --vary yes measures the PSF from the stars, which --blur {family} rules out; "
            "leave one of them out"
        )
    several = stats.source.length("C") > 1
    with about(f"channel {stats.planes[0].index('C') + 1}") if several else contextlib.nullcontext():
        if settings.blur.family == "beads":
            kernel, count = bead_kernel(stats.planes[0], stats.saturation)
            spec = BlurSpec("psf", values=kernel.round(9))
            return Exposure(
                stats, spec, BlurEstimate([Candidate("beads", spec, kernel)], count / (1 + count))
            )
        if seeing := measure_seeing(stats, settings):
            candidate = Candidate(seeing.label, seeing.spec, seeing.kernel)
            estimate = BlurEstimate([candidate], seeing.confidence, seeing.doubt, seeing.warnings)
        else:
            estimate = estimate_blur(stats, settings, only, is_alone and not stats.measurement)
            best = estimate.candidates[0]
            is_shake = settings.blur.family == "auto" and best.label == "shake" and not settings.streak
            if is_shake and is_round_on_sky(stats, best.kernel):
                estimate = estimate_blur(stats, replace(settings, blur=BlurSpec("moffat")), only, False)
    return Exposure(stats, for_mosaic(estimate.spec) if stats.source.mosaic else estimate.spec, estimate)


def _scaled(reference: Source, source: Source, full_scale: float) -> Scaled:
    """The reference's white. It may have another depth than the image; floats share its units."""
    check_comparable(source, reference)
    ours, theirs = source.nominal_white, reference.nominal_white
    if ours and theirs:
        return Scaled(reference, full_scale * theirs / ours)
    peak = ImageStatistics(planes_of(reference), 1).range.high
    if ours and peak <= 1.5 < ImageStatistics(planes_of(source), 1).range.high:
        return Scaled(reference, full_scale / ours)
    return Scaled(reference, theirs if theirs and full_scale <= 1.5 < peak else full_scale)


def _on_plane(given: PerPixel, planes: list[Plane]) -> PerPixel:
    if given and len(planes) > 1:
        raise SettingsError(
            "per-pixel bounds and targets fit one picture or volume; restore the planes one by one"
        )
    return given.map(partial(_channels_first, planes[0]))


def _channels_first(plane: Plane, values: Array) -> Array:
    if values.ndim > len(plane.source.axes):
        return np.stack([_channels_first(plane, part) for part in values])
    return replace(plane, source=Source(values, plane.source.axes)).samples(plane.whole)[: plane.channels]
