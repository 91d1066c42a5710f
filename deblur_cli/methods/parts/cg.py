"""Inner products, preconditioned conjugate gradients and a backtracking line search, for all methods."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from deblur_cli.base.types import Array

Linear = Callable[[Array], Array]
# Armijo's rule asks for this share of the decrease that the slope predicts (Nocedal and Wright, 2006).
_SUFFICIENT_DECREASE = 1e-4


def dot(a: Array, b: Array) -> float:
    """Return the inner product of two arrays."""
    return float(np.vdot(a, b))


def norm(a: Array) -> float:
    """Return the Euclidean norm of an array."""
    return dot(a, a) ** 0.5


def rms(a: Array) -> float:
    """Return the root mean square of an array."""
    return norm(a) / a.size**0.5


def relative_change(new: Array, old: Array) -> float:
    """Return ‖new − old‖ / ‖old‖."""
    return norm(new - old) / max(norm(old), 1e-30)


def conjugate_gradients(
    apply: Linear,
    rhs: Array,
    tolerance: float,
    limit: int,
    precondition: Linear | None = None,
    enough: float = np.inf,
    least_gain: float = 0,
) -> tuple[Array, int]:
    """Solve apply(x) = rhs from zero, to a relative residual. Return x and the steps taken.

    It also stops once xᵀ·rhs reaches `enough`: for normal equations, that is how far the squared
    least-squares residual has fallen. Or it stops after a step that adds under `least_gain` to that.
    """
    x, residual = np.zeros_like(rhs), rhs.copy()
    direction, previous = np.zeros_like(rhs), 1.0
    target = tolerance * norm(rhs)
    for step in range(limit):
        if enough <= 0 or norm(residual) <= target:
            return x, step
        preconditioned = precondition(residual) if precondition else residual
        energy = dot(residual, preconditioned)
        direction *= energy / previous
        direction += preconditioned
        product = apply(direction)
        curvature = dot(direction, product)
        if not (curvature > 0 and energy > 0):
            return x, step
        length = energy / curvature
        x += length * direction
        residual -= length * product
        if length * energy < least_gain:
            return x, step + 1
        enough -= length * energy
        previous = energy
    return x, limit


def backtrack(acceptable: Callable[[float], bool], factor: float = 0.5, tries: int = 40) -> float:
    """Return the first of 1, factor, factor², … that is acceptable, or 0 if none is."""
    return next((factor**power for power in range(tries) if acceptable(factor**power)), 0.0)


def armijo(value_at: Callable[[float], float], reference: float, slope: float) -> float:
    """Return a step length that lowers the value enough below `reference`, by Armijo's rule."""
    return backtrack(lambda length: value_at(length) <= reference + _SUFFICIENT_DECREASE * length * slope)
