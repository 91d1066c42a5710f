"""Preconditioned conjugate gradients: the one CG loop that every method uses."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deblur_cli.base.types import Array

Linear = Callable[[Array], Array]


def dot(a: Array, b: Array) -> float:
    return float(np.vdot(a, b))


def norm(a: Array) -> float:
    return dot(a, a) ** 0.5


def rms(a: Array) -> float:
    return norm(a) / a.size**0.5


def conjugate_gradients(
    apply: Linear,
    rhs: Array,
    tolerance: float,
    limit: int,
    precondition: Linear | None = None,
    enough: float = np.inf,
    least_gain: float = 0,
) -> tuple[Array, int]:
    """Solve apply(x) = rhs from zero, to a relative residual. Returns x and the steps taken.

    It also stops once xᵀ·rhs reaches `enough`: for normal equations, that is how far the squared
    least-squares residual has fallen. Or it stops after a step that adds under `least_gain` to that.
    """
    x, residual = np.zeros_like(rhs), rhs.copy()
    direction, previous = np.zeros_like(rhs), 1.0
    target = tolerance * norm(rhs)
    for step in range(limit):
        if enough <= 0 or norm(residual) <= target:
            return x, step
        guided = precondition(residual) if precondition else residual
        energy = dot(residual, guided)
        direction *= energy / previous
        direction += guided
        product = apply(direction)
        curvature = dot(direction, product)
        if not (curvature > 0 and energy > 0):
            return x, step
        x += energy / curvature * direction
        residual -= energy / curvature * product
        if energy**2 / curvature < least_gain:
            return x, step + 1
        enough -= energy**2 / curvature
        previous = energy
    return x, limit
