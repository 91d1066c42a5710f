"""Isotropic total variation with bounds, by over-relaxed ADMM.

Minimises data(Ax) + λ·Σ|∇x|, with the colour channels sharing one gradient length. Each split
keeps a single state s, in Douglas-Rachford form: s ← s + α·(Kx − prox(s)).
"""

from __future__ import annotations

import itertools
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.parsers import number, positive
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import rms
from deblur_cli.methods.parts.normal import Normal, complete_data
from deblur_cli.methods.parts.weight import TV
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.gradient import gradient, gradient_adjoint, magnitude, total_variation

# These set how fast ADMM converges, and not its optimum. It is quickest if one step flattens the gradients
# under this share of a typical one, and if the bounds' split has this share of the gradients' penalty ρ.
_THRESHOLD_SHARE = 0.7
_BOX_SHARE = 0.2
_MOST_RHO = 1e3
# The data's split has this many times the root of ρ, within these limits.
_FIT_RHO = 1.2
_FIT_RHO_LIMITS = (0.02, 1)
# Where no transform is exact, each x step is solved to this tolerance, in at most so many steps of PCG.
_PCG_TOLERANCE = 0.2
_PCG_STEPS = 8
# The first steps are too erratic to stop by.
_LEAST_ITERATIONS = 5
# Under this share of saturated pixels, they are refreshed like gaps, and need no split of their own.
_FEW_SATURATED = 1e-3
# A run to at least this tolerance only clips its result, if its start leaves the bounds by under so many σ.
_LOOSE_TOLERANCE = 0.01
_SLIGHT_EXCESS = 0.05
# The gaps are first filled in this many steps. They are refreshed in every iteration if they are more than
# this share of the grid, and else in every third. That converges slowly, so it is given momentum.
_FILL_STEPS = 10
_MANY_GAPS = 0.16
_GAP_MOMENTUM = 0.65
# Under an inexact PSF the borders take longer to settle: by this share at full doubt.
_DOUBT_DELAY = 2.2
# About this many gradients fit in a processor's cache.
_BAND_VALUES = 2**17


@dataclass(frozen=True)
class Options(Stopping):
    """The `--set` keys of `tv`."""

    tolerance: float = stop_at(0.023, "the change of x, over the change since the start,")
    max_iterations: int = step_limit(300)
    rho: float = key(1.0, positive(1e4), "Scales ADMM's penalty; it changes the speed, not the optimum.")
    relaxation: float = key(1.8, number(0.1, 1.99), "Over-relaxation α.")


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the ADMM iterates, with each one's change as a share of the change since the start."""
    operator, basis, data = problem.operator, problem.basis, problem.data
    weight, relaxation = max(problem.lambda_, 1e-12), options.relaxation
    threshold = (
        _THRESHOLD_SHARE * (problem.contrast or rms(gradient(problem.observed, basis))) / options.rho + 1e-9
    )
    threshold *= len(problem.observed) ** 0.5 * (1 if data.precision is None else 2)
    rho = min(weight / threshold, _MOST_RHO)
    threshold = weight / rho
    plain = data.precision is None and (
        data.clipped is None or data.weigh(data.clipped).mean() < _FEW_SATURATED
    )
    fit = (_ExactFit if plain and operator.exact and problem.guess is None else _SplitFit)(
        problem, rho, relaxation
    )
    rho_box = _BOX_SHARE * rho * _bounds_matter(problem, fit.start, options)
    normal = Normal(operator, None, (rho * basis.laplacian + rho_box) / fit.rho)
    # Photon noise weights dark parts heavily, and one λ would leave them grainy. Their edges are
    # fainter too, so the penalty follows the square root of the weight.
    local: Array | float = 1.0
    if data.photons and data.precision is not None:
        local = np.sqrt(data.precision.reshape(-1, *basis.shape).mean(0))
    shrinkage = threshold * local

    def objective(x: Array) -> float:
        return data.value(operator.forward(x)) + weight * total_variation(x, basis, local)

    x = fit.start
    slopes, box = gradient(x, basis), x.copy() if rho_box else x
    for count in itertools.count(1):
        rhs = gradient_adjoint(_reflect(slopes, shrinkage, relaxation, rho / fit.rho), basis)
        if rho_box:
            inside = problem.project(box)
            rhs += rho_box / fit.rho * (2 * inside - box)
        previous, x = x, fit.minimise(normal, rhs, x)
        relaxed = relaxation * x
        slopes += gradient(relaxed, basis)
        if rho_box:
            box += relaxed
            box -= relaxation * inside
        change = rms(_sample_rows(x) - _sample_rows(previous))
        gained = rms(_sample_rows(x) - _sample_rows(problem.observed)) + 1e-12
        yield Step(
            problem.project(x),
            fit.stop_delay * change / gained if count >= _LEAST_ITERATIONS else np.inf,
            objective,
        )


def _reflect(slopes: Array, shrinkage: Array | float, relaxation: float, factor: float) -> Array:
    """Return factor·(2·prox(s) − s), and take α·prox(s) from s. Bands of rows stay in the cache."""
    reflection, height = np.empty_like(slopes), slopes.shape[-2]
    rows = max(1, _BAND_VALUES * height // slopes.size)
    for top in range(0, height, rows):
        band = np.s_[..., top : top + rows, :]
        limit = shrinkage[band] if isinstance(shrinkage, np.ndarray) else shrinkage
        # prox(s) = (1 − lost)·s
        lost = magnitude(slopes[band])
        np.divide(limit, lost.clip(limit, np.inf, out=lost), out=lost)
        np.multiply(slopes[band], factor - 2 * factor * lost, out=reflection[band])
        slopes[band] *= 1 - relaxation + relaxation * lost
    return reflection


def _bounds_matter(problem: Problem, start: Array, options: Options) -> bool:
    """Return whether the bounds need a split. They do not in a quick run whose start barely leaves them."""
    if (
        not problem.bounded
        or start is problem.observed
        or options.iterations
        or options.tolerance < _LOOSE_TOLERANCE
    ):
        return problem.bounded
    return rms(problem.project(start) - start) > _SLIGHT_EXCESS * problem.noise


def _sample_rows(x: Array) -> Array:
    """Return every few rows of a large image, which is enough for a mean."""
    return x[..., :: 1 + x.shape[-2] // 256 * 2, :]


class _ExactFit:
    """The x step for plain least squares. Unseen pixels follow the prediction, so one division solves it."""

    rho = 1.0

    def __init__(self, problem: Problem, rho: float, relaxation: float) -> None:
        self.problem = problem
        self.count = 0
        penalty = max(rho, 1e-6) * problem.basis.laplacian
        data = problem.data
        self.filled = complete_data(problem, penalty, _FILL_STEPS).copy()
        self.rhs = problem.operator.adjoint_spectrum(self.filled)
        self.gaps = np.flatnonzero(~np.broadcast_to(data.exact, data.values.shape))
        self.guesses = self.filled.take(self.gaps)
        self.least = (
            -np.inf if data.clipped is None else np.where(data.clipped, data.values, -np.inf).take(self.gaps)
        )
        unseen = 1 - data.count / data.values.size
        self.period = 1 if unseen > _MANY_GAPS else 3
        self.stop_delay = 1 + _DOUBT_DELAY * problem.doubt
        self.start = problem.basis.inverse(
            self.rhs * (1 / (problem.operator.power + penalty).clip(min=1e-12))
        )

    def minimise(self, normal: Normal, rhs: Array, x: Array) -> Array:
        operator = self.problem.operator
        spectrum = operator.basis.forward(rhs)
        spectrum += self.rhs
        spectrum *= normal.inverse
        self.count += 1
        if self.gaps.size and self.count % self.period == 0:
            guesses = np.maximum(operator.from_spectrum(spectrum).take(self.gaps), self.least)
            self.filled.put(self.gaps, guesses + _GAP_MOMENTUM * (guesses - self.guesses))
            self.rhs, self.guesses = operator.adjoint_spectrum(self.filled), guesses
        return operator.basis.inverse(spectrum)


class _SplitFit:
    """The x step for any data term, through a third split. Its steps are smaller, so it stops later."""

    stop_delay = 5.0

    def __init__(self, problem: Problem, rho: float, relaxation: float) -> None:
        self.problem = problem
        self.relaxation = relaxation
        self.rho = float(np.clip(_FIT_RHO * rho**0.5, *_FIT_RHO_LIMITS))
        self.start = problem.observed
        self.state = problem.data.values.copy()

    def minimise(self, normal: Normal, rhs: Array, x: Array) -> Array:
        operator = self.problem.operator
        fitted = self.problem.data.prox(self.state, self.rho)
        if operator.exact:
            spectrum = operator.adjoint_spectrum(2 * fitted - self.state) + operator.basis.forward(rhs)
            spectrum *= normal.inverse
            predicted, x = operator.from_spectrum(spectrum), operator.basis.inverse(spectrum)
        else:
            x = normal.solve(operator.adjoint(2 * fitted - self.state) + rhs, x, _PCG_TOLERANCE, _PCG_STEPS)
            predicted = operator.forward(x)
        self.state += self.relaxation * (predicted - fitted)
        return x


METHOD = Method(
    solve,
    "Sharp edges without a trained prior; any noise model",
    source="Rudin, Osher and Fatemi (1992)",
    options=Options,
    weight=TV,
    scale=1,
    dtype="float32",
    slope_power=-1,
    one_sided=True,
    rings_stars=True,
    mends_hot_pixels=True,
)
