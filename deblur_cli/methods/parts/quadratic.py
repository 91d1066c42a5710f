"""The Tikhonov objective q(x) = ½‖Ax − b‖² + ½λ²‖Bx − d‖², where B is the gradient or the identity."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.parsers import choice
from deblur_cli.base.types import Array
from deblur_cli.methods.options import MethodOptions, key
from deblur_cli.methods.parts.cg import dot, rms
from deblur_cli.methods.parts.normal import Normal, linear_estimate
from deblur_cli.methods.problem import Problem
from deblur_cli.operators.gradient import gradient, gradient_adjoint


@dataclass(frozen=True)
class Penalised(MethodOptions):
    """The `--set` keys that choose B and d."""

    penalty: str = key("gradient", choice("gradient", "identity"), "B in the penalty ‖Bx − d‖².")
    towards: str = key("zero", choice("zero", "data"), "Pull x towards 0 (d = 0) or the data (d = Bb).")

    @property
    def keeps_flat(self) -> bool:
        """Whether a flat picture is its own solution, as it is under the gradient penalty."""
        return self.penalty != "identity"


class Quadratic:
    """The objective q for one problem, with its gradient and its Hessian."""

    def __init__(self, problem: Problem, options: Penalised, target: Array | None = None) -> None:
        self.problem = problem
        self.weight = problem.lambda_**2
        self.differences = options.penalty == "gradient"
        self.eigenvalues = problem.basis.laplacian if self.differences else np.ones(())
        self.normal = Normal(problem.operator, problem.data.weights, self.weight * self.eigenvalues)
        self.hessian = self.normal.apply
        self.target = problem.target if target is None else target
        if self.target is None and options.towards == "data":
            self.target = self.penalty(problem.observed)
        elif self.target is not None and (self.target.ndim > problem.observed.ndim) != self.differences:
            raise SettingsError(
                "target: give one array per axis for penalty=gradient, and one image for penalty=identity"
            )

    def penalty(self, x: Array) -> Array:
        """Return Bx."""
        return gradient(x, self.problem.basis) if self.differences else x

    def penalty_adjoint(self, y: Array) -> Array:
        """Return Bᵀy."""
        return gradient_adjoint(y, self.problem.basis) if self.differences else y

    def excess(self, x: Array) -> Array:
        """Return Bx − d."""
        return self.penalty(x) if self.target is None else self.penalty(x) - self.target

    @cached_property
    def data_rhs(self) -> Array:
        """The data's part of the normal equations' right-hand side, AᵀWb."""
        return self.problem.operator.adjoint(self.problem.data.weigh(self.problem.data.values))

    @cached_property
    def target_rhs(self) -> Array | float:
        """The target's part of the normal equations' right-hand side, λ²Bᵀd."""
        return 0.0 if self.target is None else self.weight * self.penalty_adjoint(self.target)

    def gradient(self, x: Array) -> Array:
        """Return the gradient of q at x."""
        return self.hessian(x) - self.data_rhs - self.target_rhs

    def value(self, x: Array) -> float:
        """Return q(x)."""
        excess = self.excess(x)
        fit = self.problem.data.squared_error(self.problem.operator.forward(x))
        return (fit + self.weight * dot(excess, excess)) / 2

    def stationarity(self, x: Array, g: Array) -> float:
        """Return the RMS of the projected gradient, which does not grow with the image."""
        return rms(self.problem.project(x - g) - x)

    def unconstrained(self, tolerance: float = 0.1, limit: int = 20) -> Array:
        """Return the minimiser of q without the bounds."""
        start = None
        if not self.normal.diagonal:
            smoothing = max(self.weight, 1e-6) * self.problem.basis.laplacian
            start = linear_estimate(self.problem, smoothing) if self.differences else self.problem.observed
        return self.normal.solve(self.data_rhs + self.target_rhs, start, tolerance, limit)

    def interior_start(self) -> Array:
        """Return the unconstrained minimiser, moved one grey level inside the bounds."""
        lower, upper = self.problem.lower, self.problem.upper
        inset = np.minimum(1, np.subtract(upper, lower) / 4)
        return np.clip(self.unconstrained(), lower + inset, upper - inset)
