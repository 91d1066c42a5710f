"""Before the four stages: choose among the frames of one scene, and merge them where they are many.

Frames under seeing are stacked, and a hand-held burst is coadded. Either gives one picture, which is then
restored like any other. A few frames whose blurs are given are solved together as they are.
"""

from __future__ import annotations

import time
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.analysis.ranking import Clip, Ranking, rank_frames
from deblur_cli.analysis.stacking import lucky_stack
from deblur_cli.analysis.statistics import ImageStatistics, full_scale_of
from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Array
from deblur_cli.base.version import __version__
from deblur_cli.engine.analyse import check_same_size
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.burst import merge_burst
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Estimate, Restoration
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import Source
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

MOST_SOLVED = 16
"""More frames than this are not solved together, unless each has a blur of its own."""
# Frames outside these sizes cannot be ranked, and are solved together as they are.
_LEAST_SIDE = 32
_MOST_SAMPLES = 2**28
# The first frame stays the reference unless another is sharper by more than noise.
_AS_SHARP = 0.97
# The Moon and the Sun have one hue: their colours stray from it by under this share of their spread.
_ONE_HUE = 0.12
# A burst is the sharpest few of the frames that lie this near the best one, since a hand-held clip wanders.
_BURST_FRAMES = 8
_BURST_REACH = 15
# A warning names at most this many frames.
_MOST_NAMED = 8


@dataclass(frozen=True)
class Merged:
    """The inputs and settings that go on to be restored, and how they came from the frames."""

    inputs: Inputs
    settings: Settings
    asked: Settings
    ranking: Ranking | None = None
    used: tuple[int, ...] = ()
    """The frames that count, with the reference first."""
    seconds: float = 0
    estimate: Estimate | None = None
    """What was found of the reference frame of a burst."""

    def describe(self, report: Restoration) -> Restoration:
        """Add each frame's score, shift and fate to the report."""
        if self.ranking is None:
            return report
        shifts = (self.ranking.shifts - self.ranking.shifts[self.used[0]])[:, ::-1].round(2) + 0
        if report.frame_shifts:
            shifts[list(self.used)] = report.frame_shifts
        fates = [fault or "not used" for fault in self.ranking.faults]
        for index in self.used:
            fates[index] = "used" if index != self.used[0] else "reference"
        if found := self.estimate:
            report = replace(
                report,
                blur=found.blur,
                blur_name=found.blur_name,
                blur_source="estimated",
                estimate=found.estimate,
            )
        is_as_given = len(self.inputs.frames) > 1 and self.used == tuple(range(len(fates)))
        return replace(
            report,
            frame_shifts=tuple(map(tuple, shifts.tolist())),
            frame_scores=tuple(self.ranking.scores.round(4).tolist()),
            frame_fates=tuple(fates),
            seconds=report.seconds + self.seconds,
            warnings=(*_fault_warnings(self.ranking.faults, self.inputs.names), *report.warnings),
            # What was decided for the merged picture does not describe the frames, and is decided again.
            settings=report.settings if is_as_given else self.asked.to_config() | {"program": __version__},
        )


def merge_frames(inputs: Inputs, asked: Settings, context: Context) -> Merged:
    """Rank the frames, drop the useless ones, and stack or coadd the rest where that suits them."""
    began, frames = time.perf_counter(), inputs.frames
    check_same_size(inputs)
    height, width = map(frames[0].length, "YX")
    can_rank = min(height, width) >= _LEAST_SIDE and np.prod(frames[0].pixels.shape) <= _MOST_SAMPLES
    if len(frames) == 1 or asked.simulate or frames[0].length("Z") > 1 or not can_rank:
        return Merged(inputs, asked, asked)

    def progress(share: float) -> None:
        context.raise_if_cancelled()
        context.progress(share)

    settings = asked.for_frame(0, len(frames))
    blurs = asked.blur.cells if asked.blur.family == "frames" else ()
    is_frame_by_frame = any(each != cells[0] for cells in (blurs, asked.noise.cells) for each in cells)
    clip = Clip(frames, Workers(1 if context.workers.client else context.workers.count), progress)
    ranking = rank_frames(clip)
    used = ranking.usable
    keep = None if isinstance(asked.keep, str) else asked.keep
    best, estimate = _load(frames[used[0]]), None
    stats = ImageStatistics(planes_of(best), full_scale_of(best, settings))
    is_whole = best.is_complete and not (asked.only or inputs.only is not None or inputs.per_pixel)
    is_photograph = is_whole and best.axes in ("YX", "YXS") and not stats.measurement
    if not is_frame_by_frame and _is_for_stacking(stats, settings, len(used)):
        # Lucky imaging: the sharpest frames are warped onto each other and averaged.
        stack = lucky_stack(clip, ranking, keep)
        source = _as_source(stack.image, frames[used[0]], stack.noise)
        merged, settings = [source], _for_stack(settings, frames[0], stack.count)
        used = used[: stack.count]
    elif not is_frame_by_frame and is_photograph and settings.blur.needs_estimate:
        # A hand-held burst: each frame has a PSF of its own, which is fitted against the best frame.
        near = [index for index in used if abs(index - used[0]) <= _BURST_REACH]
        used = used[: max(round(keep * len(used)), 1)] if keep else near[:_BURST_FRAMES]
        burst = {index: _load(frames[index]) for index in sorted(used)}
        coadd = merge_burst([burst[index] for index in used], ranking.shifts[used], settings, context)
        merged, used = [coadd.source], [used[index] for index in coadd.used]
        settings, estimate = _at_depth_of(best, coadd.settings), coadd.estimate
    else:
        # The frames go to the solver together. The first stays the reference if anything refers to it.
        used = used[: max(round((keep or 1) * len(used)), 1)]
        is_tied = is_frame_by_frame or inputs.reference or inputs.only is not None or asked.only
        if is_tied or ranking.scores[min(used)] > _AS_SHARP:
            used.sort()
        each = [asked.for_frame(index, len(frames)) for index in used]
        settings = asked.with_frames([own.blur for own in each], [own.noise for own in each])
        merged = [frames[index] for index in used]
        if len(frames) > MOST_SOLVED or not inputs.names:
            merged = list(map(_load, merged))
    inputs = replace(inputs, frames=tuple(merged))
    return Merged(inputs, settings, asked, ranking, tuple(used), time.perf_counter() - began, estimate)


def _is_for_stacking(stats: ImageStatistics, settings: Settings, count: int) -> bool:
    """Return whether the frames are a planet's, or too many of something that is no ordinary photograph."""
    if not settings.blur.needs_estimate:
        return count > MOST_SOLVED
    if settings.blur.family in ("shake", "motion") and not stats.measurement:
        return False
    if settings.blur.family == "seeing" or stats.is_planet:
        return True
    return count > MOST_SOLVED and bool(stats.measurement or _has_one_hue(stats))


def _has_one_hue(stats: ImageStatistics) -> bool:
    plane = stats.planes[0]
    colours = plane.read(plane.whole)[0][:, ::4, ::4].reshape(plane.channels, -1)
    spreads = np.linalg.svd(colours - colours.mean(1, keepdims=True), compute_uv=False)
    return bool(spreads[1:].sum() <= _ONE_HUE * spreads[0])


def _load(source: Source) -> Source:
    return replace(source, pixels=np.asarray(source.pixels[(slice(None),) * len(source.axes)]))


def _as_source(image: Array, frame: Source, noise: float) -> Source:
    """Return a stack, given as (channels, rows, columns), as floats in the layout of its frames."""
    pixels, planes = np.empty(frame.pixels.shape, np.float32), planes_of(frame)
    for plane, values in zip(planes, np.split(image, len(planes)), strict=True):
        plane.write(pixels, plane.whole, plane.to_samples(plane.whole, values, None))
    facts = frame.facts | ({"noise": noise} if noise else {})
    kind = frame.measurement or "a stack of frames"
    is_planet = frame.is_planet or not frame.measurement
    return replace(
        frame,
        pixels=pixels,
        white=frame.nominal_white,
        lossy=False,
        measurement=kind,
        facts=facts,
        is_planet=is_planet,
    )


def _for_stack(settings: Settings, frame: Source, count: int) -> Settings:
    """Return the settings with the frames' depth, and with a frame's given noise reduced to the stack's."""
    noise, params = settings.noise, settings.noise.params
    if noise.kind in ("sigma", "percent"):
        noise = NoiseSpec(noise.kind, noise.level / count**0.5)
    elif "gain" in params:
        noise = replace(
            noise,
            params={**params, "gain": params["gain"] * count, "read": params.get("read", 0) * count**0.5},
        )
    return _at_depth_of(frame, replace(settings, noise=noise))


def _at_depth_of(frame: Source, settings: Settings) -> Settings:
    """Return the settings that write a merged picture, which is held as floats, as its frames were."""
    own = {"uint8": "8", "uint16": "16"}.get(frame.pixels.dtype.name, "auto")
    return replace(settings, depth=own if settings.depth == "auto" else settings.depth)


def _fault_warnings(faults: Sequence[str | None], names: Sequence[str]) -> list[str]:
    """Return a warning for each kind of fault, which names the first few frames that have it."""
    warnings = []
    for fault in dict.fromkeys(filter(None, faults)):
        found = [
            names[index] if names else str(index + 1) for index, own in enumerate(faults) if own == fault
        ]
        more = f" and {len(found) - _MOST_NAMED:,} more" * (len(found) > _MOST_NAMED)
        what = "cut by the edge" if fault == "cut" else fault
        warnings.append(
            f"left out as {what}: frame{'s' * (len(found) > 1)} {', '.join(found[:_MOST_NAMED])}{more}"
        )
    return warnings
