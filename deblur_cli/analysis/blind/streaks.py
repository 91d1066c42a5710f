"""PSFs from light streaks (Hu et al., 2014): each is the PSF, widened by its lamp and maybe saturated."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.blind.patches import SIDE, GreyPatch, Pyramid
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.planes import fill_missing
from deblur_cli.image.tone import TYPICAL, Curve
from deblur_cli.psf import kernels

# A streak's outline lies at this share of its height above the background.
_OUTLINE = 0.22
# Its height is at least this share of white, and this many times the light around it.
_LEAST_HEIGHT = 0.08
_LEAST_CONTRAST = 1.0
# Fewer pixels are a speck; and if more than this share would be painted over, nothing is.
_FEWEST_PIXELS = 12
_MOST_PAINTED = 0.6
# A named streak may be missed by this many pixels.
_AIM = 8
LONGEST = 64
"""A streak of more pixels than this is taken at a coarser scale."""
_TOUCHING = np.ones((3, 3))


@dataclass(frozen=True)
class Streak:
    """A streak's linear intensity above the background, which is 0 outside its outline."""

    light: Array

    @property
    def as_seen(self) -> Array:
        """The streak itself as a PSF, which is right for a small lamp that did not saturate."""
        return _normalise(ndimage.gaussian_filter(self.light, 0.4) ** 1.3)

    @property
    def thinned(self) -> Array:
        """Its skeleton as a PSF, weighted by the light across it: where the lamp lingered, it is wider."""
        from skimage.morphology import skeletonize

        line = skeletonize(self.light > 0)
        return _normalise(ndimage.gaussian_filter(line * ndimage.gaussian_filter(self.light, 2) ** 1.5, 0.6))


def streak_at(light: Array, row: int, col: int, reach: int) -> Streak | None:
    """Trace the streak that passes within `reach` pixels of this place, if it lies wholly inside `light`."""
    height = _above_background(light)
    top, left = max(row - reach, 0), max(col - reach, 0)
    near = height[top : row + reach + 1, left : col + reach + 1]
    down, across = np.unravel_index(near.argmax(), near.shape)
    return _trace(height, top + int(down), left + int(across)) if near.max() > _LEAST_HEIGHT / 4 else None


def named_streak(pyramid: Pyramid, point: Sequence[int], curve: Curve) -> tuple[Streak, int]:
    """Trace the streak at X,Y, and return it with the factor by which its pixels are binned."""
    found = None
    for factor in (factor for factor in (1, 2, 4) if factor == 1 or min(pyramid.shape) >= 100 * factor):
        light = curve.to_linear(pyramid.patch(curve, factor).encoded)
        window = pyramid.window(SIDE * factor)
        row, col = ((at - span.start) // factor for at, span in zip(point[::-1], window, strict=True))
        if streak := streak_at(light, row, col, _AIM // factor):
            found = streak, factor
            if max(streak.light.shape) <= LONGEST:
                break
    if not found:
        raise InputError(
            f"streak {point[0]},{point[1]}: no whole streak of light stands out there; "
            "give X,Y on the trail of a small lamp against a dark background"
        )
    return found


def typical_streaks(light: Array) -> list[Streak]:
    """List the brightest streaks, those most like the others first: every lamp draws the same path."""
    height = _above_background(light)
    is_bright = (height > _LEAST_HEIGHT) & (height > _LEAST_CONTRAST * (light - height))
    labels, total = ndimage.label(is_bright, _TOUCHING)
    peaks = sorted(ndimage.maximum_position(height, labels, range(1, total + 1)), key=lambda at: -height[at])
    found = [
        streak
        for streak in (_trace(height, *at) for at in peaks[:16])
        if streak and max(streak.light.shape) <= LONGEST
    ]
    if len(found) < 2:
        return found
    lines = [ndimage.gaussian_filter(np.pad(each.thinned, 3), 1) for each in found]
    likeness = np.array([[kernels.correlation(one, other) for other in lines] for one in lines])
    return [found[index] for index in np.argsort(-(likeness**4).sum(1))]


def paint_over_lamps(patch: GreyPatch) -> GreyPatch:
    """Paint over saturated pixels and the streaks that they lie in, and mark all that as saturated."""
    clipped, stored = patch.saturated, patch.encoded
    untouched = GreyPatch(stored, np.zeros_like(clipped), patch.noise)
    if clipped.sum() < _FEWEST_PIXELS:
        return untouched
    light = TYPICAL.to_linear(stored)
    height = _above_background(light)
    streaks = ndimage.binary_propagation(clipped, mask=height > np.maximum(light - height, _LEAST_HEIGHT / 2))
    # In daylight a streak runs into the bright things next to it, so it is followed only so far.
    lamps = ndimage.maximum_filter(clipped | (streaks & ndimage.maximum_filter(clipped, 41)), 7)
    if lamps.mean() > _MOST_PAINTED:
        return untouched
    painted = fill_missing(stored[None], lamps)[0]
    for _ in range(3):
        painted = np.where(lamps, ndimage.uniform_filter(painted, 7), stored)
    return GreyPatch(painted, lamps, patch.noise)


def _above_background(light: Array) -> Array:
    smooth = ndimage.gaussian_filter(light, 0.7)
    return smooth - ndimage.uniform_filter(ndimage.grey_opening(smooth, 25), 9)


def _trace(height: Array, row: int, col: int) -> Streak | None:
    level = _OUTLINE * height[row, col]
    labels, _ = ndimage.label(height > level, _TOUCHING)
    inside = labels == labels[row, col]
    (box,) = ndimage.find_objects(inside.astype(np.uint8))
    is_cut = any(span.start == 0 or span.stop == side for span, side in zip(box, height.shape, strict=True))
    if is_cut or inside.sum() < _FEWEST_PIXELS or max(inside[box].shape) > max(height.shape) / 2:
        return None
    return Streak(np.pad((height[box] - 0.8 * level) * inside[box], 3))


def _normalise(kernel: Array) -> Array:
    return (kernel / kernel.sum()).astype(np.float32)
