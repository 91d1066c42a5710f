"""Several frames of one scene, stacked along a new first axis."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.base import Operator


class Frames(Operator):
    """Each frame is scaled by its gain, so that all have the same noise."""

    def __init__(self, parts: Sequence[Operator], gains: Sequence[float]) -> None:
        self.parts = list(zip(parts, gains, strict=True))
        self.basis = parts[0].basis
        self.power = sum(gain**2 * part.power for part, gain in self.parts)  # type: ignore[assignment]
        self.exact = all(part.exact for part in parts)

    def _forward(self, x: Array) -> Array:
        return np.stack([gain * part.forward(x) for part, gain in self.parts])

    def _adjoint(self, y: Array) -> Array:
        return np.add.reduce([gain * part.adjoint(y[n]) for n, (part, gain) in enumerate(self.parts)])
