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
from deblur_cli.analysis.statistics import ImageStatistics, Range, full_scale_of
from deblur_cli.base.errors import InputError, SettingsError, about
from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import AddedNoise, Analysis, ChannelAnalysis, Exposure, Inputs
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
# Floats that stay under this are taken to have a white of 1.
_UNIT_PEAK = 1.5


def analyse(inputs: Inputs, settings: Settings) -> Analysis:
    """Find out what the picture is: its statistics, and the blur of each channel of each frame.

    A simulation makes all its frames from the first input.
    """
    began = time.perf_counter()
    check_same_size(inputs)
    if settings.lambda_ == "best" and inputs.reference is None and not settings.simulate:
        raise SettingsError(NEEDS_REFERENCE)
    if inputs.frames[0].mosaic and (settings.only or settings.region or settings.streak):
        raise InputError("--only, --region and --streak do not apply to a Bayer mosaic; debayer it first")
    (source, *others), warnings = preprocess(inputs.frames, settings, bool(inputs.per_pixel))
    count = len(inputs.frames)
    if settings.simulate and settings.frames and settings.blur.family == "frames":
        count = len(settings.blur.cells)
    by_frame = [settings.for_frame(index, count) for index in range(count)]
    full_scale = inputs.full_scale or full_scale_of(source, settings)
    if settings.simulate:
        check_simulation(source, settings)
        by_frame = list(map(with_usual_degradation, by_frame))
    asked = by_frame[0].blur
    if asked.family == "seeing":
        source = replace(source, is_planet=True)
    is_open = asked.family == "auto" and settings.vary != "yes" and not settings.streak and count == 1
    optics = stated_optics(source) if is_open else None
    if optics or asked.family == "beads":
        volume = bool(depth_axis(source))
    else:
        volume = not asked.needs_estimate and len(blur_for(asked, source).shape) == 3
    if volume:
        check_not_interleaved(source)
    sharp = source if settings.simulate else inputs.reference
    reference = _scale_reference(sharp, source.unscreened, full_scale) if sharp else None
    size = source.length("Y"), source.length("X")
    given = settings.only if isinstance(settings.only, tuple) else inputs.only
    only = None if given is None else Region.of(given, size)
    core = resize_box(only.core(), 1, _LEAST_SIDE, size) if only else None
    channels = range(source.length("C"))

    def statistics(frame: Source, box: Box | None = core) -> list[ImageStatistics]:
        planes = planes_of(frame, volume)
        return [ImageStatistics([p for p in planes if p.index("C") == c], full_scale, box) for c in channels]

    originals, frames = statistics(source), []
    if settings.simulate:
        rng = np.random.default_rng(settings.seed)
        for own in by_frame:
            blurs = [blur_for(own.blur, source, channel) for channel in channels]
            degraded, noise = degrade(source, blurs, own, full_scale, rng)
            added = AddedNoise(own.noise, noise)
            frames.append([Exposure(stats, own.blur, added=added) for stats in statistics(degraded, None)])
    elif optics:
        point = BlurSpec("psf", values=np.ones((1,) * (5 + volume)))
        frames = [[Exposure(stats, spec or point) for stats, spec in zip(originals, optics, strict=True)]]
    else:
        for row, own in zip([originals, *map(statistics, others)], by_frame, strict=True):
            frames.append([_examine(stats, own, only, count == 1, is_open) for stats in row])
    by_channel = tuple(map(ChannelAnalysis, zip(*frames, strict=True), originals))
    planes = planes_of(source, volume)
    if inputs.per_pixel and len(planes) > 1:
        raise SettingsError(
            "per-pixel bounds and targets fit one picture or volume; restore the planes one by one"
        )
    per_pixel = inputs.per_pixel.map(partial(_channels_first, planes[0]))
    return Analysis(by_channel, reference, per_pixel, time.perf_counter() - began, tuple(warnings), only)


def check_same_size(inputs: Inputs) -> None:
    """Refuse frames that differ in size."""
    if len({frame.pixels.shape for frame in inputs.frames}) > 1:
        raise InputError("the frames differ in size; crop them alike")


def _examine(
    stats: ImageStatistics, settings: Settings, only: Region | None, is_alone: bool, is_open: bool
) -> Exposure:
    """Return one channel of one frame with its blur, which is estimated unless the settings give it.

    `is_alone` says that there are no other frames, and `is_open` that nothing at all was said of the blur.
    """
    family, plane = settings.blur.family, stats.planes[0]
    if not settings.blur.needs_estimate:
        return Exposure(stats, settings.blur)
    if len(plane.shape) == 3 and family != "beads":
        raise SettingsError("blur: a 3-D blur is estimated only from beads; give one for every frame")
    if is_open and (question := missing_optics(stats)):
        return Exposure(
            stats, NO_BLUR.spec, BlurEstimate([NO_BLUR], 1, warnings=[question], is_unexplained=True)
        )
    if settings.vary == "yes" and family not in ("auto", "stars", "field") and stats.is_star_field:
        raise InputError(
            f"on a star field --vary yes measures the PSF from the stars, which --blur {family} rules out; "
            "leave one of them out"
        )
    if settings.boundary != "unknown" and settings.vary == "auto" and not stats.is_star_field:
        # A blur map takes no border rule, so none is estimated unasked. A grid from stars takes any.
        settings = replace(settings, vary="no")
    with (
        about(f"channel {plane.index('C') + 1}") if stats.source.length("C") > 1 else contextlib.nullcontext()
    ):
        if family == "beads":
            kernel, count = bead_kernel(plane, stats.saturation)
            spec = BlurSpec("psf", values=kernel.round(9))
            return Exposure(
                stats, spec, BlurEstimate([Candidate("beads", spec, kernel)], count / (1 + count))
            )
        if not (estimate := measure_seeing(stats, settings)):
            estimate = estimate_blur(stats, settings, only, is_alone and not stats.measurement)
            best = estimate.candidates[0]
            is_shake = family == "auto" and best.label == "shake" and not settings.streak
            if is_shake and is_round_on_sky(stats, best.kernel):
                estimate = estimate_blur(stats, replace(settings, blur=BlurSpec("moffat")), only, False)
    return Exposure(stats, for_mosaic(estimate.spec) if stats.source.mosaic else estimate.spec, estimate)


def _scale_reference(reference: Source, source: Source, full_scale: float) -> Scaled:
    """Return the reference with its white. Its depth may differ, and floats share the image's units."""
    check_comparable(source, reference)
    ours, theirs = source.nominal_white, reference.nominal_white
    if ours and theirs:
        return Scaled(reference, full_scale * theirs / ours)
    peak = Range.of(planes_of(reference)).high
    if ours and peak <= _UNIT_PEAK < Range.of(planes_of(source)).high:
        return Scaled(reference, full_scale / ours)
    return Scaled(reference, theirs if theirs and full_scale <= _UNIT_PEAK < peak else full_scale)


def _channels_first(plane: Plane, values: Array) -> Array:
    """Turn an array that is laid out like the image into (channels, *space), under any further axes."""
    if values.ndim > len(plane.source.axes):
        return np.stack([_channels_first(plane, part) for part in values])
    return replace(plane, source=Source(values, plane.source.axes)).samples(plane.whole)[: plane.channels]
