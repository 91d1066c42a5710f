"""The iteration of Richardson (1972) and Lucy (1974), which `rl`, `rl-tv` and `stellar` share.

Each step is x ← x·(1 + Aᵀ(b/Ax − 1) / Aᵀ1), taken from a point that is extrapolated along the last step
(Biggs and Andrews, 1997) with Nesterov's weights. The methods differ in their model A and in their prior.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array

OFFSET = 3
"""Under Gaussian noise, the data are counted from this many σ under the background."""
LEAST_START = 0.3
"""Steps multiply, so the start lies at least this many σ above the background."""
LEAST_VALUE = 1e-4
"""No pixel falls under this many σ, or photons, since a zero could never grow again."""
FAINT = 0.1
"""When flux is put back, light under this many σ counts as that much."""
MOST_RESCALING = 0.5
"""When flux is put back, no light changes by more than this share."""
# Extrapolation leaves a pixel at least this share of its value, since a zero could never grow again.
_LEAST_SHARE = 0.25


@dataclass
class RichardsonLucy:
    """The state of the iteration. It works in place, so that a volume needs few copies."""

    x: Array
    """The estimate, which is positive."""
    step_size: Array
    """1 / Aᵀ1, limited where the data barely see a pixel."""
    least: float
    """The smallest value that a pixel may take."""
    factors: tuple[float, float] = (0, np.inf)
    """The least and the most that one step may multiply a pixel by."""
    accelerate: bool = True
    steps: int = 0
    """The steps that momentum has built up over. Setting it to 0 restarts the acceleration."""

    def __post_init__(self) -> None:
        self.extrapolated = self.x.copy()

    @property
    def momentum(self) -> float:
        """The share of the last step by which the extrapolated point lies beyond the estimate."""
        return self.accelerate * (self.steps - 1) / (self.steps + 2)

    def update(self, correction: Array, prior: Callable[[Array], Array] | None = None) -> None:
        """Take one step, given Aᵀ(b/Ax − 1) at the extrapolated point. That array is overwritten.

        A `prior` maps the updated estimate to a regularised one.
        """
        correction *= self.step_size
        correction += 1
        correction.clip(*self.factors, out=correction)
        correction *= self.extrapolated
        updated = prior(correction) if prior else correction
        updated.clip(self.least, np.inf, out=updated)
        self.steps += 1
        np.subtract(updated, self.x, out=self.extrapolated)
        self.x = updated
        self.extrapolated *= self.momentum
        self.extrapolated += updated
        np.maximum(self.extrapolated, _LEAST_SHARE * updated, out=self.extrapolated)
