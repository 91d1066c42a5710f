"""Backtracking: the one line search that every method uses."""

from __future__ import annotations

from collections.abc import Callable


def backtrack(acceptable: Callable[[float], bool], factor: float = 0.5, tries: int = 40) -> float:
    """The first of 1, factor, factor², … that is acceptable, or 0 if none is."""
    return next((factor**power for power in range(tries) if acceptable(factor**power)), 0.0)


def armijo(value_at: Callable[[float], float], ceiling: float, slope: float) -> float:
    return backtrack(lambda length: value_at(length) <= ceiling + 1e-4 * length * slope)
