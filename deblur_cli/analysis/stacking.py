"""Lucky imaging: average the sharpest frames of a video, each warped onto their common mean (Fried, 1978)."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np

from deblur_cli.analysis.ranking import Clip, Ranking
from deblur_cli.analysis.registration import Flow, flow_places, warp
from deblur_cli.analysis.spectrum import periodogram
from deblur_cli.base.types import Array, Window

# Seeing's ripples average out over this many frames, whose mean then shows the true geometry.
_TEMPLATE_FRAMES = 32
# The shares that are tried, and the fewest frames worth trying.
_SHARES = (0.125, 0.25, 0.5, 1)
_FEWEST = 16
# Twice as many equally sharp frames double the signal-to-noise ratio. Under this gain they are left out.
_WORTHWHILE = 1.4
# That ratio is compared where it lies between these values, since restoring reaches just that far.
_FAINT = 3
_CLEAR = 100
# The noise is measured between these frequencies, in cycles per pixel. Above them interpolation dims it.
_NOISE_BAND = (0.1, 0.25)
# It is measured in a window of at most this side, and in this many rings for each cycle per pixel.
_MEASURED_SIDE = 512
_RINGS = 48
# The planet is what lies above this share of the range.
_PLANET_LEVEL = 0.2
# The weight of a place outside a frame, which counts only if no frame shows the place.
_OUTSIDE = 1e-6
# The shares of the progress at which the template is begun and finished. Ranking comes before.
_TEMPLATE_STAGE = (0.5, 0.55)


@dataclass(frozen=True)
class Stack:
    """The mean of some frames, which lines up with the sharpest."""

    image: Array
    count: int
    noise: float
    """Its standard deviation in one channel, or 0 for a single frame."""
    ratios: Array
    """The ratio of signal to noise in each ring of frequencies."""


def lucky_stack(clip: Clip, ranking: Ranking, keep: float | None) -> Stack:
    """Stack this share of the usable frames, or double the share for as long as the detail gains by it."""
    order = ranking.usable
    shifts = ((ranking.shifts - ranking.shifts[order[0]]) / clip.binning).astype(np.float32)
    best = clip.read(order[0])
    places = np.indices(clip.thumbnail(best).shape, np.float32)

    def shift(index: int, frame: Array) -> Array:
        return warp(clip.thumbnail(frame), places + shifts[index, :, None, None])[0]

    template = np.mean([each for _, each in clip.map(shift, order[:_TEMPLATE_FRAMES], _TEMPLATE_STAGE)], 0)
    flow, window = Flow(template), _bright_part(template, clip.binning)

    def align(index: int, frame: Array) -> tuple[Array, Array]:
        moves = flow.measure(clip.thumbnail(frame), shifts[index])
        values, inside = warp(frame, flow_places(moves, frame.shape[1:], clip.binning))
        weight = inside + np.float32(_OUTSIDE)
        return values * weight, weight

    tried = np.ceil(np.multiply(_SHARES, len(order))).astype(int).clip(_FEWEST, len(order))
    counts = [max(round(keep * len(order)), 1)] if keep else np.unique(tried).tolist()
    sums, weights, stack = np.zeros((2, *best.shape)), np.zeros((2, 1, *best.shape[1:])), None
    for done, count in itertools.pairwise([0, *counts]):
        stage = np.interp((done, count), (0, counts[-1]), (_TEMPLATE_STAGE[1], 1)).tolist()
        for number, (_, (values, weight)) in enumerate(clip.map(align, order[done:count], stage)):
            # Compression repeats a frame's noise in the next, so the two halves take long runs in turn.
            half = int(1 <= 4 * number / (count - done) < 3)
            sums[half] += values
            weights[half] += weight
        larger = _from_halves(sums, weights, count, window)
        if stack and not _is_better(larger, stack):
            break
        stack = larger
    assert stack is not None
    return stack


def _bright_part(grey: Array, zoom: int) -> Window:
    """Return the middle of the box around the planet, in the pixels of the whole frame."""
    bright = zoom * np.argwhere(grey >= grey.min() + _PLANET_LEVEL * np.ptp(grey))
    middle = (bright.min(0) + bright.max(0)) / 2
    reach = np.clip(0.6 * np.ptp(bright, axis=0), 16, _MEASURED_SIDE // 2)
    return tuple(map(slice, *np.clip([middle - reach, middle + reach], 0, None).astype(int)))


def _from_halves(sums: Array, weights: Array, count: int, window: Window) -> Stack:
    """Join two halves of a stack. Their difference is noise alone, whatever made it."""
    image = (sums.sum(0) / weights.sum(0)).astype(np.float32)
    if count == 1:
        return Stack(image, count, 0, np.zeros(0))
    first, second = sums / weights
    difference = (first - second) * np.sqrt(weights.prod(0)) / weights.sum(0)
    (basis, signal), (_, noise) = (periodogram([each.mean(0)[window]]) for each in (image, difference))
    frequency = np.hypot(np.fft.fftfreq(basis.shape[0])[:, None], np.fft.rfftfreq(basis.shape[1]))
    rings = (frequency * _RINGS).astype(int).ravel()
    ratios = np.bincount(rings, signal.ravel()) / (np.bincount(rings, noise.ravel()) + 1e-30)
    in_band = (frequency >= _NOISE_BAND[0]) & (frequency <= _NOISE_BAND[1])
    return Stack(image, count, float(np.sqrt(len(image) * noise[in_band].mean())), ratios)


def _is_better(larger: Stack, smaller: Stack) -> bool:
    counted = (smaller.ratios > _FAINT) & (smaller.ratios < _CLEAR)
    if not counted.any():
        return smaller.ratios.min() < _CLEAR
    gain = np.log((larger.ratios[counted] - 1).clip(0.1) / (smaller.ratios[counted] - 1)).mean()
    return gain > math.log(_WORTHWHILE) * math.log2(larger.count / smaller.count)
