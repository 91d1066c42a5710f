"""Find bad pixels that nothing marks: padding, no-data codes and stuck pixels.

One rule finds them all. The blur has not touched them, so they meet their neighbours in one step, where any
real feature has a slope. It is tried on the extreme values, on zero, and on the values of lone outliers.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import BadPixels, Source

# The step onto padding is this many times the steps just beside it.
_ABRUPT = 8
# A shorter rim may be abrupt by chance, unless its value is also far from all others.
_SHORTEST_RIM = 64
# A stuck pixel lifts its neighbours by less than this share of its height. A star lifts them by far more.
_MOST_SPILL = 0.03
# About this many pixels of a rim are looked at, and along an axis with fewer than this many, none.
_RIM_SAMPLE = 2**17
_FEWEST = 8
# More lone outliers than this in one band are the scene's own, such as single photons.
_MOST_OUTLIERS = 4096
# The bulk of the values lies between these quantiles.
_BULK = (0.002, 0.998)
# Beside padding, at least this share of the pixels show grain. A drawing in flat colours has none.
_GRAINY = 0.25
# And this share lead on into the scene. Single counts on an empty background lead straight back down.
_LEADING_ON = 0.4
# And this share of the steps are plainly larger than the grain.
_PLAIN_STEPS = 0.8
# Noise around a subtracted sky crosses zero between at least this share of neighbours.
_CROSSINGS = 0.25
# One code may hide behind another, as zero does behind −9999.
_ROUNDS = 5


@dataclass(frozen=True)
class _Rim:
    """A sample of the places where a set of pixels ends."""

    steps: Array
    """As (4, samples): the axis that leads out of the set, the last value in it, and the next two."""
    area: int
    length: int
    """The numbers of pixels in the set, and of places where it ends."""

    def is_abrupt(self, ratio: float) -> bool:
        """Return whether the rim is a step along every axis. Motion leaves the edges along its path sharp."""
        sides = [self.steps[1:, self.steps[0] == axis] for axis in (0, 1)]
        fewest = np.clip(max(side.shape[1] for side in sides), 1, _FEWEST)
        return self.length > 0 and all(_is_step(side, ratio) for side in sides if side.shape[1] >= fewest)

    def bounds_padding(self, spread: float) -> bool:
        """Return whether the rim is abrupt, or that of a solid area of zero in a subtracted sky's noise."""
        first, second = self.steps[2:] - self.steps[1]
        crosses = (first * second < 0) & (np.minimum(abs(first), abs(second)) > 1e-7 * spread)
        return self.is_abrupt(_ABRUPT) or (self.area > 2 * self.length > 0 and crosses.mean() > _CROSSINGS)


# No-data codes are often the largest numbers that there are.
@np.errstate(over="ignore", invalid="ignore", divide="ignore")
def find_bad_pixels(source: Source) -> BadPixels:
    """Return the padding and the stuck values of an image. Every pixel is looked at."""
    source = replace(source, bad_pixels=BadPixels())
    for _ in range(_ROUNDS):
        if (found := _next_bad_pixels(source)) == source.bad_pixels:
            break
        source = replace(source, bad_pixels=found)
    return replace(source.bad_pixels, scene=_scene_within_padding(source))


def _next_bad_pixels(source: Source) -> BadPixels:
    """Return the source's bad values, with the next that can be found among its other pixels."""
    known, (low, high) = source.bad_pixels, _extremes(source)
    if not low < high:
        return known
    if source.is_deep and (outliers := _stuck_outliers(source, low, high)):
        return replace(known, stuck=(*known.stuck, *outliers))
    for value in sorted({low, high, min(max(low, 0.0), high)}):
        rim = _rim(source, partial(np.equal, value))
        if source.is_deep and rim.is_abrupt(1 / _MOST_SPILL) and _is_far_out(value, source):
            return replace(known, stuck=(*known.stuck, value))
        # The brightest value is where highlights saturate, so it is padding only if it fills corners too.
        may_pad = known.padding is None and (value < high or _corners_at(value, source) >= 2)
        if may_pad and rim.length >= _SHORTEST_RIM and rim.bounds_padding(high - low):
            return replace(known, padding=value)
    return known


def _scene_within_padding(source: Source) -> tuple[int, int, int, int] | None:
    """Return the box inside a border of padding, if that value is real there, as black is in shadows."""
    padding, (plane, *others) = source.bad_pixels.padding, planes_of(source)
    if others or padding is None or not isinstance(source.pixels, np.ndarray):
        return None
    is_scene = (plane.samples(plane.whole)[: plane.channels] != padding).any(0)
    ((rows, cols),) = ndimage.find_objects(is_scene.view(np.uint8))
    if (rows, cols) == plane.whole:
        return None
    inside = replace(plane.crop((rows, cols)).source, bad_pixels=replace(source.bad_pixels, padding=None))
    is_padded = _rim(inside, partial(np.equal, padding)).bounds_padding(np.ptp(_extremes(inside)))
    return None if is_padded else (rows.start, rows.stop, cols.start, cols.stop)


def _bands(source: Source) -> Iterator[Array]:
    """Yield each colour a few rows at a time, with NaN for what is missing.

    In 8 bits yield only the brightest colour, since a saturated red has no green and is no padding.
    """
    for plane in planes_of(source):
        for window in plane.bands():
            if source.is_complete and not source.is_deep:
                yield reduce(np.maximum, plane.samples(window)).astype(np.float32)
                continue
            values, missing = plane.read(window, np.result_type(source.pixels.dtype, np.float32))
            if missing is not None:
                values[:, missing] = np.nan
            yield from values if source.is_deep else [values.max(0)]


def _extremes(source: Source) -> tuple[float, float]:
    ends = np.array([(np.fmin.reduce(band, None), np.fmax.reduce(band, None)) for band in _bands(source)])
    return float(np.fmin.reduce(ends, None)), float(np.fmax.reduce(ends, None))


def _is_far_out(value: float, source: Source) -> bool:
    """Return whether a value lies outside the bulk of the others by more than its width."""
    step = 1 + math.prod(source.pixels.shape) // 2**20
    others = np.concatenate([band[(band != value) & ~np.isnan(band)][::step] for band in _bands(source)])
    low, high = np.quantile(others.astype(float), _BULK)
    return max(low - value, value - high) > high - low > 0


def _corners_at(value: float, source: Source) -> int:
    plane = planes_of(source)[0]
    corners = itertools.product(*((slice(0, 1), slice(size - 1, size)) for size in plane.shape))
    return sum((plane.samples(corner)[: plane.channels] == value).all() for corner in corners)


def _rim(source: Source, holds: Callable[[Array], Array]) -> _Rim:
    """Return the rim of the pixels that `holds` marks in each band."""
    samples, area, length = [np.zeros((4, 0))], 0, 0
    for band in _bands(source):
        flat = band.ravel()
        held = np.flatnonzero(holds(flat))
        area, places = area + len(held), divmod(held, band.shape[1])
        share = max(_RIM_SAMPLE * band.size // math.prod(source.pixels.shape), _FEWEST)
        for axis, way in itertools.product((0, 1), (1, -1)):
            far, stride = places[axis] + 2 * way, way * (band.shape[1], 1)[axis]
            last = held[(far >= 0) & (far < band.shape[axis])]
            values = flat[last[flat[last + stride] != flat[last]] + stride * np.arange(3)[:, None]]
            values = values[:, ~np.isnan(values).any(0)]
            length += values.shape[1]
            samples.append(np.insert(values[:, :: 1 + values.shape[1] // share], 0, axis, axis=0))
    return _Rim(np.hstack(samples), area, length)


def _is_step(values: Array, ratio: float) -> bool:
    """Return whether the step out of a set is `ratio` times the next one, along one axis."""
    last, first, second = values
    leads_on = second != last
    steps, grain = abs(first - last)[leads_on], abs(second - first)[leads_on]
    if leads_on.mean() < _LEADING_ON or (np.mean(grain > 0) <= _GRAINY and last.size >= _FEWEST):
        return False
    return np.median(steps) > ratio * grain.mean() and np.mean(steps > 2 * grain.mean()) > _PLAIN_STEPS


def _stuck_outliers(source: Source, lowest: float, highest: float) -> list[float]:
    """Return the values that lie far outside the range of all pairs of neighbours, and that do not spill."""
    low, high = highest, lowest
    for band in _bands(source):
        for one, other in ((band[1:], band[:-1]), (band[:, 1:], band[:, :-1])):
            low = float(np.fmin.reduce(np.maximum(one, other), None, initial=low))
            high = float(np.fmax.reduce(np.minimum(one, other), None, initial=high))
    floor, ceiling = np.float64(2 * low - high), np.float64(2 * high - low)
    if not low < high or (floor <= lowest and highest <= ceiling):
        return []

    def is_outlier(band: Array) -> Array:
        outside = (band < floor) | (band > ceiling)
        return outside & (outside.sum() <= _MOST_OUTLIERS)

    _, last, first, second = _rim(source, is_outlier).steps
    labels = np.unique(last, return_inverse=True)[1]
    spills = ndimage.median((first - second) / (last - second), labels, labels) if len(last) else last
    return np.unique(last[spills < _MOST_SPILL]).tolist()
