"""The region of interest: the part that `--only` or `--region` restores, less what plainly lacks the blur.

The part is a layer whose weight is blurred with it: data = blur(weight·layer) + (1 − blur(weight))·the rest.
The rest is unknown, so wherever blur(weight) is under 1 the data say nothing of the layer, and are left out
like dead pixels. Nothing of the rest can then ring into it, and no solver needs to know.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.analysis.sharp_parts import CELL
from deblur_cli.base.types import Array, Shape, Window
from deblur_cli.image.region import Box, Region, intersect, resize_box, shape_of, split

# Data are used if more than this share of their light comes from the layer.
_PURE = 0.97
# Statistics need a box of at least this side.
_LEAST_CORE = 32
# Counting works on bands of this size, so that it takes little memory.
_BAND_PIXELS = 2**18
# A pixel is wholly restored once this share of its light falls on data that are used. An outline is an
# edge in the scene, and is kept sharp. A box's sides are not, so there the result fades into the input.
_AT_AN_OUTLINE = 0.04
_ELSEWHERE = 0.4


@dataclass(frozen=True)
class RegionOfInterest:
    """The part of a frame that is restored, less the cells that lack the blur."""

    frame: Shape
    part: Region
    sharp: Array | None
    """The cells of the part's box that lack the blur."""
    kernel: Array
    """The PSF, flat and with odd sides."""

    def clip(self, window: Window) -> Window:
        """Limit a window to the part's box, along each axis that the box does not span. It may be empty."""
        spans = zip(
            window[-2:],
            intersect(window[-2:], self.part.window),
            shape_of(self.part.window),
            self.frame,
            strict=True,
        )
        return window[:-2] + tuple(span if length == size else cut for span, cut, length, size in spans)

    def core(self) -> Box | None:
        """Return a large box that has the blur throughout, if there is one."""
        rows, cols = (np.r_[span][::CELL] for span in self.part.window)
        cells = np.logical_and(*self._layers(rows, cols))
        if not cells.any():
            return None
        left, top, width, height = Region.of(cells, cells.shape).core()
        box = int(cols[left]), int(rows[top]), CELL * width, CELL * height
        return resize_box(box, 1, _LEAST_CORE, self.frame)

    def unused(self, window: Window) -> Array:
        """Return the mask of the window's pixels whose data are left out."""
        return _blur(np.logical_and(*self._around(window, 1)), self.kernel) <= _PURE

    def shares(self, window: Window) -> Array:
        """Return how much of each pixel in the window is the result's, and not the input's."""

        def used(layer: Array) -> Array:
            return _blur(_blur(layer, self.kernel) > _PURE, np.flip(self.kernel))

        inside, blurred = self._around(window, 2)
        fading = inside & blurred if self.part.outline is None else blurred
        shares = np.minimum(used(inside & blurred) / _AT_AN_OUTLINE, used(fading) / _ELSEWHERE)
        return shares.clip(0, 1) * np.logical_and(*self._around(window, 0))

    def counts(self) -> tuple[int, int]:
        """Count the part's pixels that are restored, and those that are left because they are sharp."""
        restored = sharp = 0
        width = self.part.box[2]
        for band in split(self.part.window, (max(_BAND_PIXELS // width, 2 * len(self.kernel)), width)):
            inside, blurred = self._around(band, 0)
            restored += int(np.count_nonzero(self.shares(band)))
            sharp += int(np.count_nonzero(inside & ~blurred))
        return restored, sharp

    def _around(self, window: Window, reaches: int) -> tuple[Array, Array]:
        """Return the two masks of `_layers` for a window, and so many of the PSF's radii around it."""
        rows, cols = (
            np.arange(span.start - reaches * (width // 2), span.stop + reaches * (width // 2)).clip(
                0, size - 1
            )
            for span, width, size in zip(window[-2:], self.kernel.shape, self.frame, strict=True)
        )
        return self._layers(rows, cols)

    def _layers(self, rows: Array, cols: Array) -> tuple[Array, Array]:
        """Return masks of the pixels on these lines that lie in the part, and of those that are not sharp."""
        inside, (left, top, *_) = self.part.holds(rows, cols), self.part.box
        if self.sharp is None:
            return inside, np.ones_like(inside)
        return inside, ~self.sharp.take((rows - top) // CELL, 0, mode="clip").take(
            (cols - left) // CELL, 1, mode="clip"
        )


def _blur(layer: Array, kernel: Array) -> Array:
    """Convolve a mask, and keep the part that needs no padding."""
    if layer.all():
        return np.ones(np.subtract(layer.shape, kernel.shape) + 1)
    from scipy.signal import fftconvolve

    # Rounding errors would make the answer depend on the window.
    return np.asarray(fftconvolve(layer.astype(float), kernel, "valid")).round(6)
