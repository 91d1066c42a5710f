"""From values to the levels of a screen."""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array

# A picture whose brightest value is under this share of white is too dim to be shown as it is.
_DIM = 0.2


@dataclass(frozen=True)
class Stretch:
    """An asinh stretch (Lupton et al., 2004), which lifts the faintest values about `gain` times.

    `black` and `white` are shares of full scale.
    """

    black: float = 0
    white: float = 1
    gain: float = 0

    @classmethod
    def of(cls, sample: Array, percentile: float = 0.2, headroom: float = 1.5, gain: float = 8) -> Stretch:
        """Fit a stretch to sample values. White is `headroom` times their peak, since restoring raises it."""
        black, peak = map(float, np.percentile(sample, [percentile, 99.9]))
        return cls(black, black + headroom * (peak - black or float(sample.max()) - black or 1), gain)

    def __call__(self, values: Array) -> Array:
        """Return values, given as (colours, Y, X), as 8-bit rows of pixels."""
        shares = ((values - self.black) / (self.white - self.black)).clip(0, 1)
        if self.gain:
            shares = np.arcsinh(self.gain * shares) / math.asinh(self.gain)
        pixels = (255 * shares + 0.5).astype(np.uint8)
        return np.moveaxis(pixels, 0, -1) if len(pixels) == 3 else pixels[0]


def needs_stretch(sample: Array, is_measurement: bool) -> bool:
    """Return whether to stretch: photographs are shown as they are, unless they are very dim."""
    return is_measurement or bool(sample.max() < _DIM)
