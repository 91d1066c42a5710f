"""The four edge-preserving potentials of Bai, Huang, Ng and Yang (2010)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from deblur_cli.base.types import Array


@dataclass(frozen=True)
class Potential:
    """Each gives its `value` φ(t), its `weight` z = φ′(t)/t, and its `bend`, the derivative of 1/z."""

    alpha: float
    usual_alpha: ClassVar[float] = 0.01


class Fair(Potential):
    def value(self, t: Array) -> Array:
        return abs(t) - self.alpha * np.log1p(abs(t) / self.alpha)

    def weight(self, t: Array) -> Array:
        return 1 / (self.alpha + abs(t))

    def bend(self, t: Array) -> Array:
        return np.sign(t)


class Hyperbola(Potential):
    usual_alpha = 1e-4

    def value(self, t: Array) -> Array:
        return np.sqrt(self.alpha + t**2) - self.alpha**0.5

    def weight(self, t: Array) -> Array:
        return 1 / np.sqrt(self.alpha + t**2)

    def bend(self, t: Array) -> Array:
        return t * self.weight(t)


class LogCosh(Potential):
    usual_alpha = 100.0

    def value(self, t: Array) -> Array:
        return (np.logaddexp(self.alpha * t, -self.alpha * t) - np.log(2)) / self.alpha

    def weight(self, t: Array) -> Array:
        size = np.maximum(abs(self.alpha * t), 1e-4)
        return self.alpha * np.tanh(size) / size

    def bend(self, t: Array) -> Array:
        size = np.maximum(abs(self.alpha * t), 1e-4)
        coth = 1 / np.tanh(size)
        return np.sign(t) * (coth - size * (coth**2 - 1))


class Huber(Potential):
    def value(self, t: Array) -> Array:
        return np.where(abs(t) <= self.alpha, t**2 / (2 * self.alpha), abs(t) - self.alpha / 2)

    def weight(self, t: Array) -> Array:
        return 1 / np.maximum(self.alpha, abs(t))

    def bend(self, t: Array) -> Array:
        return np.sign(t) * (abs(t) > self.alpha)


POTENTIALS: dict[int, Any] = {1: Fair, 2: Hyperbola, 3: LogCosh, 4: Huber}
