"""The noise model of one frame: Gaussian, or Poisson with read noise."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Noise:
    """Noise in the file's units. Photon noise has variance `slope`·value + `floor`."""

    sigma: float
    slope: float = 0
    floor: float = 0

    @classmethod
    def of_camera(cls, level: float, gain: float = 1, read: float = 0, offset: float = 0) -> Noise:
        """Return a camera's noise, with `sigma` taken at this level.

        `gain` is in electrons per unit, `read` in electrons, and `offset` in the file's units.
        """
        slope, floor = 1 / gain, (read / gain) ** 2 - offset / gain
        return cls(max(slope * level + floor, 0) ** 0.5, slope, floor)
