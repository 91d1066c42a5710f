"""The four edge-preserving potentials of Bai, Huang, Ng and Yang (2010)."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from deblur_cli.base.types import Array


@dataclass(frozen=True)
class Potential:
    """A penalty on a difference t. Each has `value` φ(t), `weight` z = φ′(t)/t and `curvature` (1/z)′."""

    alpha: float
    usual_alpha: ClassVar[float] = 0.01


class Fair(Potential):
    """Fair's potential, φ(t) = |t| − α·log(1 + |t|/α)."""

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return abs(t) - self.alpha * np.log1p(abs(t) / self.alpha)

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        return 1 / (self.alpha + abs(t))

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        return np.sign(t)


class Hyperbola(Potential):
    """The hyperbolic potential, φ(t) = √(α + t²) − √α."""

    usual_alpha = 1e-4

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return np.sqrt(self.alpha + t**2) - self.alpha**0.5

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        return 1 / np.sqrt(self.alpha + t**2)

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        return t * self.weight(t)


class LogCosh(Potential):
    """Green's potential, φ(t) = log cosh(αt) / α."""

    usual_alpha = 100.0

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return (np.logaddexp(self.alpha * t, -self.alpha * t) - np.log(2)) / self.alpha

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        size = np.maximum(abs(self.alpha * t), 1e-4)
        return self.alpha * np.tanh(size) / size

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        size = np.maximum(abs(self.alpha * t), 1e-4)
        coth = 1 / np.tanh(size)
        return np.sign(t) * (coth - size * (coth**2 - 1))


class Huber(Potential):
    """Huber's potential, which is quadratic up to α and linear beyond."""

    def value(self, t: Array) -> Array:
        """Return φ(t)."""
        return np.where(abs(t) <= self.alpha, t**2 / (2 * self.alpha), abs(t) - self.alpha / 2)

    def weight(self, t: Array) -> Array:
        """Return φ′(t)/t."""
        return 1 / np.maximum(self.alpha, abs(t))

    def curvature(self, t: Array) -> Array:
        """Return the derivative of t/φ′(t)."""
        return np.sign(t) * (abs(t) > self.alpha)


POTENTIALS: dict[int, Any] = {1: Fair, 2: Hyperbola, 3: LogCosh, 4: Huber}
