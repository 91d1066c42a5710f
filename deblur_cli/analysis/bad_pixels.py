"""Find bad pixels that nothing marks: padding, no-data codes and stuck pixels.

What gives them away is that the blur has not touched them. They meet their neighbours in one step.
"""

from __future__ import annotations

import functools
import itertools
import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import BadPixels, Source

# The step onto padding is this many times the steps just beside it.
_ABRUPT = 8
# A shorter rim may be abrupt by chance, unless its value is also far from all others.
_SHORTEST_RIM = 64
# A speck lifts its neighbours by less than this share of its height. A star lifts them by far more.
_MOST_SPILL = 0.03
_RIM_SAMPLE = 2**17
_MOST_SPECKS = 4096
# One code may hide behind another, as zero does behind −9999.
_ROUNDS = 5


def find_bad_pixels(source: Source) -> BadPixels:
    """Return the padding and the stuck values of an image. Every pixel is looked at."""
    flaws = BadPixels()
    for _ in range(_ROUNDS):
        # No-data codes are often the largest numbers that there are.
        with np.errstate(over="ignore", invalid="ignore"):
            found = _next_flaws(replace(source, bad_pixels=flaws))
        if found == flaws:
            break
        flaws = found
    return flaws if flaws.padding is None else _limit_padding_to_border(replace(source, bad_pixels=flaws))


def _limit_padding_to_border(source: Source) -> BadPixels:
    """Take the padding's value as real inside the border. A black frame says nothing against shadows."""
    flaws, (plane, *others) = source.bad_pixels, planes_of(source)
    if others or flaws.padding is None or not isinstance(source.pixels, np.ndarray):
        return flaws
    is_scene = (plane.samples(plane.whole)[: plane.channels] != flaws.padding).any(0)
    rows, cols = (np.flatnonzero(is_scene.any(axis)) for axis in (1, 0))
    top, bottom, left, right = int(rows[0]), int(rows[-1]) + 1, int(cols[0]), int(cols[-1]) + 1
    if (bottom - top, right - left) == plane.shape:
        return flaws
    inside = plane.cropped((slice(top, bottom), slice(left, right))).source
    inside = replace(inside, bad_pixels=replace(flaws, padding=None))
    with np.errstate(over="ignore", invalid="ignore"):
        rim = _Rim.around(flaws.padding, inside)
        low, high = _extremes(inside)
        if rim.length and (rim.is_abrupt(_ABRUPT) or rim.cuts_through_noise(high - low)):
            return flaws
    return replace(flaws, scene=(top, bottom, left, right))


def _next_flaws(source: Source) -> BadPixels:
    flaws, (low, high) = source.bad_pixels, _extremes(source)
    if not low < high:
        return flaws
    is_deep = source.pixels.dtype.itemsize > 1
    if is_deep and (specks := _specks(source, low, high)):
        return replace(flaws, stuck=(*flaws.stuck, *specks))
    for value in sorted({low, high} | ({0.0} if low < 0 < high else set())):
        rim = _Rim.around(value, source)
        if is_deep and rim.is_abrupt(1 / _MOST_SPILL) and _is_far_out(value, source):
            return replace(flaws, stuck=(*flaws.stuck, value))
        # The brightest value is where highlights clip, so it is padding only if it fills corners too.
        may_pad = flaws.padding is None and (value < high or _corners_at(value, source) >= 2)
        if (
            may_pad
            and rim.length >= _SHORTEST_RIM
            and (rim.is_abrupt(_ABRUPT) or rim.cuts_through_noise(high - low))
        ):
            return replace(flaws, padding=value)
    return flaws


def _bands(source: Source) -> Iterator[Array]:
    """Each channel a few rows at a time, with NaN for what is missing. In 8 bits, just one for all."""
    dtype = source.pixels.dtype
    for plane in planes_of(source):
        for window in plane.bands():
            if dtype.itemsize == 1 and source.is_complete:
                yield _brightest(plane.samples(window)).astype(np.float32)
                continue
            values, missing = plane.read(window, np.result_type(dtype, np.float32))
            if missing is not None:
                values[:, missing] = np.nan
            yield from values if dtype.itemsize > 1 else [_brightest(values)]


def _brightest(colours: Array) -> Array:
    """Black only where every colour is: a saturated red has no green, and is no padding."""
    return functools.reduce(np.maximum, colours)


def _extremes(source: Source) -> tuple[float, float]:
    low, high = math.inf, -math.inf
    for band in _bands(source):
        low = min(low, float(np.fmin.reduce(band, None, initial=np.inf)))
        high = max(high, float(np.fmax.reduce(band, None, initial=-np.inf)))
    return low, high


def _is_far_out(value: float, source: Source) -> bool:
    """Outside the bulk of the other values by more than its width."""
    step = 1 + math.prod(source.pixels.shape) // 2**20
    others = np.concatenate([band[(band != value) & ~np.isnan(band)][::step] for band in _bands(source)])
    low, high = np.quantile(others.astype(float), [0.002, 0.998])
    return bool(max(low - value, value - high) > high - low > 0)


def _corners_at(value: float, source: Source) -> int:
    plane = planes_of(source)[0]
    rows, cols = ((slice(0, 1), slice(size - 1, size)) for size in plane.shape)
    return sum(
        bool((plane.samples((row, col))[: plane.channels] == value).all()) for row in rows for col in cols
    )


@dataclass(frozen=True)
class _Rim:
    """The edge of the pixels that hold one value. Along each axis: the next two pixels outwards."""

    value: float
    sides: list[Array]
    area: int
    length: int

    @classmethod
    def around(cls, value: float, source: Source) -> _Rim:
        """Collect the pixels next to those that hold this value."""
        sides: list[list[Array]] = [[np.zeros((2, 0))], [np.zeros((2, 0))]]
        area, length, total = 0, 0, math.prod(source.pixels.shape)
        for band in _bands(source):
            flat = band.ravel()
            held = np.flatnonzero(flat == value)
            area += len(held)
            places, strides = divmod(held, band.shape[1]), (band.shape[1], 1)
            for axis, way in itertools.product((0, 1), (1, -1)) if len(held) else ():
                far, stride = places[axis] + 2 * way, way * strides[axis]
                beside = held[(far >= 0) & (far < band.shape[axis])] + stride
                beside = beside[flat[beside] != value]
                pairs = np.array([flat[beside], flat[beside + stride]], float)
                pairs = pairs[:, ~np.isnan(pairs).any(0)]
                length += pairs.shape[1]
                step = 1 + pairs.shape[1] // max(_RIM_SAMPLE * band.size // total, 8)
                sides[axis].append(pairs[:, ::step].copy())
        joined = [np.concatenate(side, 1) for side in sides]
        longest = max(side.shape[1] for side in joined)
        return cls(value, [side for side in joined if side.shape[1] >= max(min(8, longest), 1)], area, length)

    def is_abrupt(self, ratio: float) -> bool:
        """Return whether the rim is a step along every axis. Motion leaves the edges along its path sharp."""
        return bool(self.sides) and all(
            _is_abrupt(self.value, first, second, ratio) for first, second in self.sides
        )

    def cuts_through_noise(self, spread: float) -> bool:
        """Return whether the value is a solid area of zero in noise whose sky has been subtracted."""
        first, second = np.concatenate(self.sides, 1) - self.value
        crossings = (np.sign(first) != np.sign(second)) & (
            np.minimum(abs(first), abs(second)) > 1e-7 * spread
        )
        return bool(self.area > 2 * self.length and crossings.mean() > 0.25)


def _is_abrupt(value: float, first: Array, second: Array, ratio: float) -> bool:
    # Single counts on an empty background are steps too, but they lead straight back down.
    beyond = second != value
    steps, beside = abs(first[beyond] - value), abs(second - first)[beyond]
    # A drawing in flat colours has steps as well, but no grain beside them.
    has_grain = np.count_nonzero(beside) > 0.25 * beside.size or first.size < 8
    if beyond.mean() < 0.4 or not has_grain:
        return False
    grain = beside.mean()
    return bool(np.median(steps) > ratio * grain and np.mean(steps > 2 * grain) > 0.8)


def _specks(source: Source, lowest: float, highest: float) -> list[float]:
    """The values of lone pixels that lie far outside the range of everything that has a like neighbour."""
    low, high = math.inf, -math.inf
    for band in _bands(source):
        for one, other in ((band[1:], band[:-1]), (band[:, 1:], band[:, :-1])):
            low = min(low, float(np.fmin.reduce(np.maximum(one, other), None, initial=np.inf)))
            high = max(high, float(np.fmax.reduce(np.minimum(one, other), None, initial=-np.inf)))
    floor, ceiling = low - (high - low), high + (high - low)
    if not low < high or (floor <= lowest and highest <= ceiling):
        return []
    specks, genuine = set(), set()
    for band in _bands(source):
        rows, cols = np.nonzero((band < np.float64(floor)) | (band > np.float64(ceiling)))
        if not 0 < len(rows) <= _MOST_SPECKS:
            continue
        padded, cross = np.pad(band, 2, "reflect"), np.array([[0, 0, 1, -1], [1, -1, 0, 0]])[:, :, None]
        near, far = (
            np.ma.masked_invalid(padded[rows + 2 + r * cross[0], cols + 2 + r * cross[1]].astype(float))
            for r in (1, 2)
        )
        values, around = band[rows, cols].astype(float), np.ma.median(far, 0)
        is_speck = np.ma.filled((np.ma.median(near, 0) - around) / (values - around) < _MOST_SPILL, False)
        specks.update(values[is_speck].tolist())
        genuine.update(values[~is_speck].tolist())
    return sorted(specks - genuine)
