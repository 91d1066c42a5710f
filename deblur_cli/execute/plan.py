"""What is to be done."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from deblur_cli.base.types import Array, Shape
from deblur_cli.image.noise import Noise
from deblur_cli.image.tone import Curve
from deblur_cli.psf.blur import Blur


@dataclass(frozen=True)
class Plan:
    """Every decision of a run. Whatever carries it out decides nothing."""

    method: str
    options: Any
    blurs: tuple[Blur, ...]
    noises: tuple[Noise, ...]
    """One blur and one noise for each frame."""
    full_scale: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    boundary: str = "unknown"
    lambda_: float | None = None
    strength: float = 1
    doubt: float = 0
    """From 0 to 1: how far the noise is from white, or the blur from exact."""
    contrast: float = 0
    """The RMS difference of neighbouring pixels, as a share of full scale."""
    span: tuple[float, float] = (0, 1)
    """The range that the picture uses, as a share of full scale."""
    curve: Curve | None = None
    """The blur acts on the light behind this curve, or with None on the stored values."""
    grain: float = 0
    mends_hot_pixels: bool = False
    ceiling: float | None = None
    """Pixels at this value were clipped."""
    background: Array | None = None
    """A coarse map of the sky, spread over the frame."""
    follows_glow: bool = False
    """Each tile raises the background to whatever glow stands above that map."""
    tile: Shape | None = None
    halo: Shape = ()
    fill: bool = False
    untouched: bool = False

    @property
    def sigma(self) -> float:
        """The noise of the frames taken together."""
        return float(sum(noise.sigma**-2 for noise in self.noises) ** -0.5)

    @property
    def reach(self) -> Shape:
        return tuple(map(max, zip(*(blur.shape for blur in self.blurs), strict=True)))
