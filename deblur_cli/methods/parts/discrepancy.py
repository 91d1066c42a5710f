"""Morozov's discrepancy principle, for the methods that regularise by stopping at the noise level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.base.parsers import either, number
from deblur_cli.base.types import Array
from deblur_cli.methods.options import MethodOptions, key
from deblur_cli.methods.parts.cg import conjugate_gradients, dot
from deblur_cli.methods.problem import Problem

# Asking for much less than the noise is ruinous, so the goal falls only with this power of `--strength`.
_STRENGTH_POWER = -0.07
# A smooth start has no detail finer than a Gaussian of this σ, in pixels.
_START_SIGMA = 4


@dataclass(frozen=True)
class Discrepancy(MethodOptions):
    """The `--set` keys that those methods share."""

    eta: float = key(1.01, number(0, 100), "Stop when the residual's RMS is this many times the noise.")
    start: float | str = key(
        "auto",
        either(number(), "auto", "smooth"),
        "A grey level, or the smoothed data. auto: the paper's level, unless pixels are unseen.",
    )


class Fit:
    """Ψ(x) = ½‖Ax − b‖², with the weights folded into A and b."""

    def __init__(self, problem: Problem, options: Discrepancy) -> None:
        self.problem = problem
        self.options = options
        weights = problem.data.weights
        self.root = 1.0 if weights is None else np.sqrt(weights)
        self.data = self.root * problem.data.values
        self.goal = options.eta * problem.noise * problem.strength**_STRENGTH_POWER

    def forward(self, x: Array) -> Array:
        """Return the weighted Ax."""
        return self.root * self.problem.operator.forward(x)

    def adjoint(self, y: Array) -> Array:
        """Apply the adjoint of the weighted blur."""
        return self.problem.operator.adjoint(self.root * y)

    def residual(self, x: Array) -> Array:
        """Return the weighted Ax − b."""
        return self.forward(x) - self.data

    def value(self, x: Array) -> float:
        """Return Ψ(x)."""
        return self.problem.data.squared_error(self.problem.operator.forward(x)) / 2

    def rms(self, residual: Array) -> float:
        """Return a residual's root mean square over the pixels that are seen."""
        return (dot(residual, residual) / self.problem.data.count) ** 0.5

    def start(self, level: float) -> Array:
        """Return the first iterate: the paper's grey `level`, unless options or gaps ask otherwise."""
        start = self.options.start
        if start == "auto":
            # The data barely reach a margin, so a dark start would stay there and stain the edges.
            start = level if self.problem.data.weights is None else "smooth"
        if start == "smooth":
            basis = self.problem.basis
            return basis.filter(self.problem.observed, basis.gaussian(_START_SIGMA))
        return np.full_like(self.problem.observed, start)

    def least_squares(
        self, residual: Array, free: Array | float, goal: float, limit: int
    ) -> tuple[Array, int]:
        """Minimise ‖A(free·z) + residual‖ from zero until its RMS reaches `goal`. Return z and the steps.

        CG on the normal equations has LSQR's iterates, and each step's decrease gives the residual.
        """
        excess = dot(residual, residual) - goal**2 * self.problem.data.count
        rhs = -free * self.adjoint(residual)
        change, steps = conjugate_gradients(
            lambda z: free * self.adjoint(self.forward(z)), rhs, 1e-12, limit, enough=excess
        )
        self.problem.tally["cg_steps"] += steps
        return change, steps
