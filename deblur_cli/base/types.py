"""Names for arrays and their parts."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from typing import Any

from numpy.typing import NDArray

Array = NDArray[Any]
Shape = tuple[int, ...]
Window = tuple[slice, ...]
Progress = Callable[[float], None]


def trailing(window: Iterable[Any]) -> tuple[Any, ...]:
    """Return an index that applies a window to the last axes of an array."""
    return (..., *window)
