"""A lamp's streak is a picture of the kernel, widened by the lamp and flattened where it clipped."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.blind.view import View
from deblur_cli.base.types import Array
from deblur_cli.image.planes import filled
from deblur_cli.image.tone import TYPICAL
from deblur_cli.psf import kernels

# A streak's outline lies at this share of its height above the background.
_OUTLINE = 0.22
# Its height is at least this share of white, and this many times the light around it.
_LEAST_HEIGHT, _LEAST_CONTRAST = 0.08, 1.0
_FEWEST_PIXELS, _MOST_PAINTED = 12, 0.6
_TOUCHING = np.ones((3, 3))


@dataclass(frozen=True)
class Streak:
    light: Array
    """Above the background, and 0 outside the streak's outline."""

    @property
    def as_seen(self) -> Array:
        """Right for a small lamp that did not clip."""
        return _unit(ndimage.gaussian_filter(self.light, 0.4) ** 1.3)

    @property
    def thinned(self) -> Array:
        """The middle line, weighted by the light across it: where the lamp lingered, it is wider."""
        from skimage.morphology import skeletonize

        line = skeletonize(self.light > 0)
        return _unit(ndimage.gaussian_filter(line * ndimage.gaussian_filter(self.light, 2) ** 1.5, 0.6))


def streak_at(light: Array, row: int, col: int, reach: int) -> Streak | None:
    """The streak that passes within `reach` pixels of this place, if it lies wholly inside `light`."""
    height = _above_background(light)
    top, left = max(row - reach, 0), max(col - reach, 0)
    near = height[top : row + reach + 1, left : col + reach + 1]
    down, across = np.unravel_index(near.argmax(), near.shape)
    return _traced(height, top + int(down), left + int(across)) if near.max() > _LEAST_HEIGHT / 4 else None


def typical_streaks(light: Array, longest: float) -> list[Streak]:
    """Every lamp draws the same path, so those streaks come first that are most like the others."""
    height = _above_background(light)
    is_bright = (height > _LEAST_HEIGHT) & (height > _LEAST_CONTRAST * (light - height))
    labels, total = ndimage.label(is_bright, _TOUCHING)
    peaks = sorted(ndimage.maximum_position(height, labels, range(1, total + 1)), key=lambda at: -height[at])
    found = [
        streak
        for streak in (_traced(height, *at) for at in peaks[:16])
        if streak and max(streak.light.shape) <= longest
    ]
    if len(found) < 2:
        return found
    lines = [ndimage.gaussian_filter(np.pad(each.thinned, 3), 1) for each in found]
    likeness = np.array([[kernels.likeness(one, other) for other in lines] for one in lines])
    return [found[index] for index in np.argsort(-(likeness**4).sum(1))]


def without_lamps(view: View) -> View:
    """Clipped pixels and the streaks that they lie in, painted over and marked as clipped."""
    clipped, stored = view.clipped, view.stored
    untouched = View(stored, np.zeros_like(clipped), view.noise)
    if clipped.sum() < _FEWEST_PIXELS:
        return untouched
    light = TYPICAL.to_linear(stored)
    height = _above_background(light)
    streaks = ndimage.binary_propagation(clipped, mask=height > np.maximum(light - height, _LEAST_HEIGHT / 2))
    # In daylight a streak runs into the bright things next to it, so it is followed only so far.
    lamps = ndimage.maximum_filter(clipped | (streaks & ndimage.maximum_filter(clipped, 41)), 7)
    if lamps.mean() > _MOST_PAINTED:
        return untouched
    painted = filled(stored[None], lamps)[0]
    for _ in range(3):
        painted = np.where(lamps, ndimage.uniform_filter(painted, 7), stored)
    return View(painted, lamps, view.noise)


def _above_background(light: Array) -> Array:
    smooth = ndimage.gaussian_filter(light, 0.7)
    return smooth - ndimage.uniform_filter(ndimage.grey_opening(smooth, 25), 9)


def _traced(height: Array, row: int, col: int) -> Streak | None:
    level = _OUTLINE * height[row, col]
    labels, _ = ndimage.label(height > level, _TOUCHING)
    inside = labels == labels[row, col]
    (box,) = ndimage.find_objects(inside.astype(np.uint8))
    is_cut = any(span.start == 0 or span.stop == side for span, side in zip(box, height.shape, strict=True))
    if is_cut or inside.sum() < _FEWEST_PIXELS or max(inside[box].shape) > max(height.shape) / 2:
        return None
    return Streak(np.pad((height[box] - 0.8 * level) * inside[box], 3))


def _unit(kernel: Array) -> Array:
    return (kernel / kernel.sum()).astype(np.float32)
