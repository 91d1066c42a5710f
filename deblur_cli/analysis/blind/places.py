"""Where in the picture the blur is looked for."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.analysis.blind.streaks import Streak, streak_at
from deblur_cli.analysis.blind.view import SIDE, Place
from deblur_cli.base.errors import InputError
from deblur_cli.image.planes import Plane, filled, telling_windows
from deblur_cli.image.tone import Curve
from deblur_cli.settings.options import Settings

# The networks were trained on pictures that use at least this share of the range.
_LEAST_WHITE = 0.3
# A streak may be missed by this many pixels. One longer than the other figure is taken at half the scale.
_AIM, _LONGEST_STREAK = 8, 64


def telling_places(
    settings: Settings, planes: Sequence[Plane], full_scale: float, ceiling: float | None
) -> list[Place]:
    """Around the named streak, or else up to three windows with strong edges that differ from each other."""
    rows, cols = planes[0].shape
    chosen = telling_windows(planes, SIDE, 3, settings.region)
    left, top, width, height = settings.region or (0, 0, cols, rows)
    middles = [
        (plane, np.array([(each.start + each.stop) // 2 for each in window])) for plane, window in chosen
    ]
    if settings.streak:
        x, y = settings.streak
        if not (left <= x < left + width and top <= y < top + height):
            bounds = "region" if settings.region else "image"
            raise InputError(f"streak {x},{y} lies outside the {width}×{height} {bounds}; give X,Y inside it")
        middles = [(chosen[0][0], np.array([y, x]))]
    values = np.concatenate([filled(*plane.read(window))[:, ::2, ::2].ravel() for plane, window in chosen])
    span, area = _span(values, full_scale), (slice(top, top + height), slice(left, left + width))
    places: list[Place] = []
    for plane, middle in middles:
        if all(other.plane is not plane or abs(middle - other.middle).max() > SIDE / 2 for other in places):
            places.append(Place(plane, area, middle.tolist(), span, ceiling))
    return places


def named_streak(place: Place, point: Sequence[int], curve: Curve) -> tuple[Streak, int]:
    """The streak at X,Y, and the factor by which its pixels are binned."""
    found = None
    for factor in (factor for factor in (1, 2, 4) if factor == 1 or place.short_side >= 100 * factor):
        light, window = curve.to_linear(place.view(curve, factor).stored), place.window(SIDE * factor)
        row, col = ((at - span.start) // factor for at, span in zip(point[::-1], window, strict=True))
        if streak := streak_at(light, row, col, _AIM // factor):
            found = streak, factor
            if max(streak.light.shape) <= _LONGEST_STREAK:
                break
    if not found:
        raise InputError(
            f"streak {point[0]},{point[1]}: no whole streak of light stands out there; "
            "give X,Y on the trail of a small lamp against a dark background"
        )
    return found


def _span(values: np.ndarray, full_scale: float) -> tuple[float, float]:
    """The file's own black and white, unless the picture uses little of that range, or leaves it."""
    low, high = map(float, np.quantile(values, [0.001, 0.9999]))
    if low >= 0 and _LEAST_WHITE * full_scale <= high <= full_scale:
        return 0, full_scale
    low = min(low, 0)
    return low, low + 1.2 * max(high - low, 1e-6 * full_scale)
