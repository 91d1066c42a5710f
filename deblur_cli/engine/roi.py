"""The layer of the picture that has the blur: which data show it alone, and where its result is used.

The layer's weight is blurred with it: data = blur(weight · layer) + (1 − blur(weight)) · the rest.
The rest is unknown, so wherever blur(weight) is under 1 the data say nothing of the layer, and are
left out like dead pixels. Nothing of the rest can then ring into it.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.analysis.sharp_parts import CELL
from deblur_cli.base.types import Array, Shape, Window
from deblur_cli.image.region import Box, Region, resize_box

_PURE = 0.97
_LEAST_CORE = 32
# Counting works on bands of this size, so that it takes little memory.
_BAND_PIXELS = 2**18
# A pixel is wholly restored once this share of its light falls on data that are used. An outline is an
# edge in the scene, and is kept sharp. A box's sides are not, so there the result fades into the input.
_AT_AN_OUTLINE, _ELSEWHERE = 0.04, 0.4


@dataclass(frozen=True)
class RegionOfInterest:
    """The region of interest: the part that is restored, less the cells that lack the blur."""

    frame: Shape
    part: Region
    sharp: Array | None
    """The cells of the part's box that lack the blur."""
    kernel: Array
    """Flat, with odd sides."""

    def clip(self, window: Window) -> Window:
        """To the part's box. The result may be empty."""
        spans = (
            span
            if own == slice(0, size)
            else slice(min(max(span.start, own.start), span.stop), max(min(span.stop, own.stop), span.start))
            for span, own, size in zip(window[-2:], self.part.window, self.frame, strict=True)
        )
        return (*window[:-2], *spans)

    def core(self) -> Box | None:
        """A large box that has the blur throughout."""
        rows, cols = (np.arange(span.start, span.stop, CELL) for span in self.part.window)
        cells = self.part.holds(rows, cols) & (True if self.sharp is None else ~self.sharp)
        if not cells.any():
            return None
        left, top, width, height = Region.of(cells, cells.shape).core()
        box = int(cols[left]), int(rows[top]), CELL * width, CELL * height
        return resize_box(box, 1, _LEAST_CORE, self.frame)

    def unused(self, window: Window) -> Array:
        """The pixels whose data are left out."""
        return ~self._pure(np.logical_and(*self._layers(window, 1)))

    def shares(self, window: Window) -> Array:
        """How much of each pixel is the result's, and not the input's."""
        inside, blurred = self._layers(window, 2)
        softly_bounded = blurred if self.part.outline is not None else inside & blurred
        firm, soft = (
            _blurred(self._pure(layer), self.kernel[::-1, ::-1]) / enough
            for layer, enough in ((inside & blurred, _AT_AN_OUTLINE), (softly_bounded, _ELSEWHERE))
        )
        return np.minimum(firm, soft).clip(0, 1) * np.logical_and(*self._layers(window, 0))

    def counts(self) -> tuple[int, int]:
        """Of the part's pixels: those that are restored, and those that are sharp."""
        (down, across), restored, sharp = self.part.window, 0, 0
        rows = max(_BAND_PIXELS // self.part.box[2], 2 * len(self.kernel))
        for top in range(down.start, down.stop, rows):
            band = slice(top, min(top + rows, down.stop)), across
            inside, blurred = self._layers(band, 0)
            restored += int(np.count_nonzero(self.shares(band)))
            sharp += int(np.count_nonzero(inside & ~blurred))
        return restored, sharp

    def _pure(self, layer: Array) -> Array:
        return _blurred(layer, self.kernel) > _PURE

    def _layers(self, window: Window, reaches: int) -> tuple[Array, Array]:
        """Within the part, and not sharp; for the window and so many of the kernel's reaches around it."""
        rows, cols = (
            np.arange(span.start - reaches * (width // 2), span.stop + reaches * (width // 2)).clip(
                0, size - 1
            )
            for span, width, size in zip(window[-2:], self.kernel.shape, self.frame, strict=True)
        )
        inside = self.part.holds(rows, cols)
        if self.sharp is None:
            return inside, np.ones_like(inside)
        cells = (
            ((lines - span.start) // CELL).clip(0, count - 1)
            for lines, span, count in zip((rows, cols), self.part.window, self.sharp.shape, strict=True)
        )
        return inside, ~self.sharp[np.ix_(*cells)]


def _blurred(layer: Array, kernel: Array) -> Array:
    if layer.all():
        return np.ones(np.subtract(layer.shape, kernel.shape) + 1)
    from scipy.signal import fftconvolve

    # Rounding errors would make the answer depend on the window.
    return np.asarray(fftconvolve(layer.astype(float), kernel, "valid")).round(6)
