"""The noise of one frame."""

from __future__ import annotations

from dataclasses import dataclass


@dataclass(frozen=True)
class Noise:
    """Noise in the file's units. Photon noise has variance `slope`·value + `floor`."""

    sigma: float
    slope: float = 0
    floor: float = 0
