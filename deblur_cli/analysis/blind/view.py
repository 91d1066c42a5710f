"""Grey views of one place in the picture, at every scale. Their cost does not grow with the picture."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deblur_cli.analysis.noise import Blocks, photograph_noise
from deblur_cli.base.types import Array, Window
from deblur_cli.image.hot_pixels import without_hot_pixels
from deblur_cli.image.planes import Plane, filled
from deblur_cli.image.tone import STRAIGHT, Curve

SIDE = 384
# JPEG scatters clipped pixels this far below white.
_CLIPPED, _WIDELY = 0.975, 0.04
# Every 8-bit value is one of these levels.
_LEVELS = 255 * 16
_LEAST_NOISE = 1e-4


@dataclass(frozen=True)
class View:
    """Stored values, with white at 1."""

    stored: Array
    clipped: Array
    """The pixels that were at white in some channel."""
    noise: float

    @classmethod
    def of(cls, channels: Array, curve: Curve, noise: float, white: float = 1, factor: int = 1) -> View:
        """Channels are mixed, and pixels binned, in linear light, where that commutes with the blur."""
        at_white = (channels >= _CLIPPED * white).mean(0, np.float32)
        # Where a vivid colour clips one channel widely, the other two still hold the edges.
        least = 0.5 if np.count_nonzero(at_white) > _WIDELY * at_white.size else 0
        clipped = binned((at_white > least).astype(np.float32), factor) > 0.4
        if curve == STRAIGHT:
            return cls(binned(channels.mean(0), factor), clipped, noise / factor)
        table = curve.to_linear(np.linspace(0, 1, _LEVELS + 1, dtype=np.float32))
        light = table.take((channels.clip(0, 1) * _LEVELS + 0.5).astype(np.int16))
        return cls(curve.to_stored(binned(light.mean(0), factor)), clipped, noise / factor)

    @cached_property
    def contrast(self) -> float:
        return float(self.stored.std()) + 0.02

    def middle(self, side: int) -> View:
        return self.part(
            tuple(slice(max(size - side, 0) // 2, (size + side) // 2) for size in self.stored.shape)
        )

    def halved(self, curve: Curve) -> View:
        stored = curve.to_stored(binned(curve.to_linear(self.stored), 2))
        return View(stored, binned(self.clipped.astype(np.float32), 2) > 0.4, self.noise / 2)

    def part(self, window: Window) -> View:
        return View(self.stored[window], self.clipped[window], self.noise)


class Place:
    """Views lie inside `area`, as near to `middle` as they can. `span` is what counts as black and white."""

    def __init__(
        self, plane: Plane, area: Window, middle: Sequence[int], span: Sequence[float], ceiling: float | None
    ) -> None:
        self.plane, self.area, self.middle, self.span = plane, area, middle, span
        self.white = (ceiling - span[0]) / (span[1] - span[0]) if ceiling else np.inf
        self.short_side = min(each.stop - each.start for each in area)
        self._channels: dict[int, Array] = {}

    @cached_property
    def blocks(self) -> Blocks:
        return Blocks.of([self._read(self.window(SIDE)).mean(0)], (0, 0.99 * self.white))

    @cached_property
    def noise(self) -> float:
        return max(photograph_noise(self.blocks)[0], _LEAST_NOISE)

    def view(self, curve: Curve, factor: int = 1, side: int = SIDE) -> View:
        span = side * factor
        if span not in self._channels:
            values = self._read(self.window(span))
            # Further down, binning thins a speck enough.
            self._channels[span] = without_hot_pixels(values, self.noise) if factor <= 2 else values
        return View.of(self._channels[span], curve, self.noise, self.white, factor)

    def window(self, side: int) -> Window:
        spans = []
        for whole, middle in zip(self.area, self.middle, strict=True):
            length = min(side, whole.stop - whole.start)
            first = min(max(middle - length // 2, whole.start), whole.stop - length)
            spans.append(slice(first, first + length))
        return tuple(spans)

    def _read(self, window: Window) -> Array:
        values, (black, white) = filled(*self.plane.read(window)), self.span
        return (values - np.float32(black)) * np.float32(1 / (white - black))


def binned(image: Array, factor: int) -> Array:
    if factor == 1:
        return image
    image = image[: len(image) // factor * factor, : image.shape[1] // factor * factor]
    lines = sum((image[row::factor] for row in range(1, factor)), image[::factor])
    return sum((lines[:, col::factor] for col in range(1, factor)), lines[:, ::factor]) / factor**2
