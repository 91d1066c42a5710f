"""What a solver is given, and what it yields."""

from __future__ import annotations

from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.methods.parts.data_term import DataTerm
from deblur_cli.operators.base import Operator
from deblur_cli.operators.bases import Basis


@dataclass
class Problem:
    """The deconvolution of one tile, on the method's own scale. Scenes are (channels, *grid)."""

    operator: Operator
    data: DataTerm
    lambda_: float = 0
    noise: float = 0
    lower: Array | float = -np.inf
    upper: Array | float = np.inf
    guess: Array | None = None
    """The data as a scene, where the two differ in shape."""
    target: Array | None = None
    """d in the penalty ‖Bx − d‖²."""
    background: Array | float | None = None
    strength: float = 1
    doubt: float = 0
    contrast: float = 0
    """The RMS difference of neighbouring pixels in the whole picture, where that is known."""
    span: tuple[float, float] = (0, 1)
    curve: Curve | None = None
    """The data are the light behind it, and a method that minds should put its prior on stored values."""
    is_preview: bool = False
    """The result is only looked at, so slow care for the margin may be left out."""
    coarser: Callable[[], Problem | None] = lambda: None

    @property
    def basis(self) -> Basis:
        """The transform that diagonalises the blur, or nearly does."""
        return self.operator.basis

    @property
    def tally(self) -> Counter[str]:
        """The counts of transforms and inner steps, for the report."""
        return self.basis.tally

    @property
    def observed(self) -> Array:
        """The data in the shape of a scene, to start from."""
        return self.data.values if self.guess is None else self.guess

    @cached_property
    def bounded(self) -> bool:
        """Whether any bound is finite."""
        return bool(np.isfinite(self.lower).any() or np.isfinite(self.upper).any())

    @cached_property
    def floor(self) -> Array | float:
        """The level that multiplicative methods count the scene from."""
        if self.background is not None:
            return self.background
        lowest = float(np.min(self.lower))
        return lowest if np.isfinite(lowest) else min(float(self.observed.min()), 0)

    @cached_property
    def backdrop(self) -> Array | float:
        """The floor as the data show it, after the blur."""
        if np.size(self.floor) == 1 and self.guess is None:
            return self.floor
        return self.operator.forward(
            np.broadcast_to(self.floor, self.observed.shape).astype(self.basis.dtype)
        )

    def project(self, x: Array) -> Array:
        """Clip a scene to the bounds."""
        return np.clip(x, self.lower, self.upper) if self.bounded else x

    def data_cost(self, x: Array) -> float:
        """Return the value of the data term at a scene."""
        return self.data.value(self.operator.forward(x))

    def smooth_start(self) -> Array:
        """Return a start without detail or noise, for methods that add detail until they stop."""
        return self.basis.filter(self.observed, np.exp(-8 * self.basis.laplacian))


@dataclass(frozen=True)
class Step:
    """One iterate. `residual` is held against the tolerance, and `objective` is called only when it is
    wanted.
    """

    x: Array
    residual: float = np.inf
    objective: Callable[[Array], float] | None = None
    warning: str | None = None
    """Set on a last step that did not reach the method's goal."""
    missed_by: float = 0
    """Set on a last step that the method disowns: its misfit, in multiples of the noise."""
    replay: Mapping[str, Any] | None = None
    """Options that would make another tile stop here, if a count of iterations would not."""
    finish: Callable[[Array], Array] | None = None
    """Turns `x` into the scene, where that costs too much to do at every step."""
    is_last: bool = False
    """The method has taken all the steps that it planned, whatever the residual."""

    def scene(self) -> Array:
        """Return the restored scene at this step."""
        return self.finish(self.x) if self.finish else self.x


Steps = Iterator[Step]
