"""Richardson-Lucy deconvolution for fluorescence, regularised by a sieve and stopped by held-out data.

The scene is a narrow Gaussian times s ≥ 0, over the background (Snyder and Miller, 1985), so no voxel can
grow into a spike. Each step is followed by a step of total variation on √s. Photon noise is even on that
scale, so one weight suits dim and bright specimens. All is computed in photons.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
from scipy import fft
from scipy.ndimage import find_objects, uniform_filter

from deblur_cli.base.parsers import number
from deblur_cli.base.types import Array, trailing
from deblur_cli.methods.method import Evidence, Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import dot
from deblur_cli.methods.parts.richardson_lucy import LEAST_VALUE, OFFSET, RichardsonLucy
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.bases import Basis
from deblur_cli.operators.gradient import gradient, gradient_adjoint

# The usual weight of total variation, in units of the root of a photon.
_SMOOTH = 0.09
# The noise that splits the data in two, in σ. It costs what leaving out 6% of the photons would.
_SPLIT = 0.25
# Bright, sparse specimens go on gaining for long, but little and only under an exact PSF.
_LONGEST = 22
# In a volume that is mostly empty, a gain counts against this share of all that was gained so far.
_SHARE = 0.003
# The residual's fine detail is raised by at most the root of the inverse of this.
_WEAKEST = 0.02
# The most that a voxel gives to a neighbour in one step of smoothing; more would oscillate.
_DIFFUSION = 0.08
# Voxels that send the frame a smaller share of their light would get wild updates from a tiny divisor.
_LEAST_COVERAGE = 0.02
# Preconditioning can overshoot, so one step multiplies a voxel by a factor in this range.
_FACTORS = (0.3, 2)
# A misfit that grows by this factor restarts the momentum.
_OVERSHOOT = 1.02
# The step size then shrinks by this factor.
_BACK_OFF = 0.7
# About this many voxels fit in a processor's cache with their gradients.
_BAND_VOXELS = 2**19
# A sample of this many voxels measures the gain well within the tolerance.
_HELD_OUT_VOXELS = 2**21
# The sieve's σ is the root of the PSF's FWHM times the first figure, plus the second times the λ of a linear
# filter, which counts up to the third. Along Z it has this share of that.
_SIEVE = 0.36
_SIEVE_BY_LAMBDA = 3.8
_MOST_LAMBDA = 0.15
_SIEVE_Z_SHARE = 0.3
# Steps multiply, so the start is at least this share of its mean.
_LEAST_START = 0.1
# Each voxel's variance is taken from the mean count in a square of this side.
_VARIANCE_SIDE = 5
# A step is too large to stop by if it exceeds the noise that it let in by this many tolerances.
_SWING = 5


@dataclass(frozen=True)
class Options(Stopping):
    """The `--set` keys of `rl-tv`."""

    tolerance: float = stop_at(4e-4, "the gain in predicting unseen noise, as a share of its variance,")
    max_iterations: int = step_limit(500)
    smooth: float | None = key(
        None,
        number(0, 10),
        "Weight of total variation on the root of the count; else 0.09, or 0 in a series.",
    )
    sieve: float | None = key(None, number(0, 50), "σ of the finest detail, in pixels; else from the PSF.")
    sieve_z: float | None = key(None, number(0, 50), "The same along Z, in slices.")


def tune(options: Options, evidence: Evidence, strength: float) -> dict[str, float]:
    """Set the sieve's width. It grows with the PSF's, and with the smoothing of a linear filter."""
    *depth, down, across = evidence.widths
    size = (_SIEVE + _SIEVE_BY_LAMBDA * min(evidence.quadratic, _MOST_LAMBDA)) / strength**0.5
    chosen = {"sieve": size * min(down, across) ** 0.5, "sieve_z": _SIEVE_Z_SHARE * size * sum(depth) ** 0.5}
    if evidence.subject.is_series:
        # Total variation takes a larger share from dim objects, so a bleaching series would decay too fast.
        chosen["smooth"] = 0.0
    return {name: value for name, value in chosen.items() if getattr(options, name) is None}


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the estimate after each iteration, with its gain in predicting the held-out data."""
    operator, basis = problem.operator, problem.basis
    counts = _Counts(problem, options.tolerance)
    sieve = basis.gaussian([options.sieve_z or 0] * (len(basis.shape) - 2) + [options.sieve or 0] * 2)

    def sift(spectrum: Array) -> Array:
        return np.multiply(spectrum, sieve, out=spectrum)

    def finish(s: Array) -> Array:
        return problem.project(basis.filter(s, sieve) / counts.per_unit + problem.floor)

    def start() -> RichardsonLucy:
        weights = np.broadcast_to(counts.weights, problem.data.values.shape).astype(basis.dtype)
        step_size = 1 / np.maximum(basis.inverse(sift(operator.adjoint_spectrum(weights))), _LEAST_COVERAGE)
        s = basis.filter((problem.observed - problem.floor) * counts.per_unit, basis.gaussian(2))
        return RichardsonLucy(
            s.clip(_LEAST_START * max(float(s.mean()), _LEAST_START), out=s),
            step_size,
            LEAST_VALUE,
            _FACTORS,
        )

    state, last_misfit = start(), math.inf
    weight = _SMOOTH if options.smooth is None else options.smooth
    prior = partial(_total_variation_step, basis, weight) if weight else None
    for count in itertools.count(1):
        # One name holds each array of the grid's size in turn, so that the one before is freed.
        work = operator.from_spectrum(sift(basis.forward(state.extrapolated)), overwrite=True)
        work.clip(0, np.inf, out=work)
        work += counts.base
        gain = counts.held_out_gain(work) * problem.strength**2
        misfit = counts.to_ratio(work)
        if misfit > _OVERSHOOT * last_misfit:
            state.steps = 0
            state.step_size *= _BACK_OFF
        last_misfit = misfit
        work = operator.adjoint_spectrum(work)
        work = basis.inverse(sift(work))
        state.update(work, prior)
        del work
        yield Step(
            state.x, gain, problem.data_cost, finish=finish, is_last=count >= _LONGEST * problem.strength
        )


def _total_variation_step(basis: Basis, weight: float, s: Array) -> Array:
    """Take one explicit step of total variation on √s, in place, by bands of rows that stay in the cache."""
    root, height = np.sqrt(s.clip(LEAST_VALUE, np.inf, out=s), out=s), s.shape[-2]
    rows = max(_BAND_VOXELS * height // s.size, 8)
    # The band before has overwritten a band's upper neighbour, and the first band the last one's lower.
    above, below = (root[..., [row], :] for row in ((-1, 0) if basis.periodic else (0, -1)))
    for top in range(0, height, rows):
        own = root[..., top : top + rows, :]
        under = root[..., top + rows : top + rows + 1, :] if top + rows < height else below
        band = np.concatenate([above, own, under], -2)
        above = band[..., -2:-1, :]
        slopes = gradient(band, basis)
        lengths = np.einsum("a...,a...->...", slopes, slopes)
        lengths += (weight / _DIFFUSION) ** 2
        slopes *= np.divide(weight, np.sqrt(lengths, out=lengths), out=lengths)
        own -= gradient_adjoint(slopes, basis)[..., 1:-1, :]
    return np.square(root, out=root)


class _Counts:
    """The data in photons above the background, on the box that holds all that is seen.

    Noise is added to them for the fit, and taken from them for a held-out copy. The two are then independent,
    like two shares of the photons (data fission; Leiner, Duan, Wasserman and Ramdas, 2023).
    """

    def __init__(self, problem: Problem, tolerance: float) -> None:
        data, noise, dtype = problem.data, problem.noise, problem.data.values.dtype
        self.axes = problem.basis.axes
        self.box = _seen_box(problem)
        self.tolerance = tolerance
        k, offset = data.photons or (0, OFFSET * noise - problem.backdrop)
        base = np.maximum(problem.backdrop + offset, 1e-3 * noise)
        light = (data.values + (base - problem.backdrop).astype(dtype))[self.box]
        self.per_unit = float(np.max(k) or max(light.mean(), noise)) / noise**2
        self.base = np.maximum(base * self.per_unit, 1).astype(dtype)
        light = light * self.per_unit
        light += np.broadcast_to(self.base - base * self.per_unit, data.values.shape)[self.box]
        seen = np.True_ if data.seen is None else data.seen
        self.weights = (k / np.max(k) * seen).astype(dtype) if np.ndim(k) else seen
        self.clipped = None if data.clipped is None else data.clipped[self.box]
        variance = (
            uniform_filter(light, _VARIANCE_SIDE, axes=(-2, -1)).clip(1)
            if data.photons
            else (noise * self.per_unit) ** 2
        )
        split = np.random.default_rng(0).standard_normal(light.shape, dtype) * variance**0.5
        self.fitted = light + _SPLIT * split
        self.sample = np.s_[..., :: 1 + light.size // _HELD_OUT_VOXELS]
        self.held_out = light[self.sample] - split[self.sample] / _SPLIT
        exact = np.broadcast_to(self.weights * data.exact, data.values.shape)[self.box]
        self.precision = np.divide(exact, variance, dtype=dtype)[self.sample].copy()
        self.preconditioner = _preconditioner(problem, light.shape)
        self.last: Array | None = None
        self.gained = 0.0

    def to_ratio(self, expected: Array) -> float:
        """Turn the expected counts, in place, into the preconditioned b/Ax − 1. Return the misfit."""
        residual = self.fitted - expected[self.box]
        scale = np.sqrt(np.divide(self.weights, expected, out=expected), out=expected)[self.box]
        residual *= scale
        if self.clipped is not None:
            # A saturated voxel that is predicted at least as bright has nothing to say.
            is_met = self.clipped & (residual <= 0)
            residual[is_met] = scale[is_met] = 0
        residual = fft.dctn(residual, axes=self.axes, norm="ortho", overwrite_x=True)
        residual *= self.preconditioner
        misfit = dot(residual, residual)
        residual *= self.preconditioner
        scale *= fft.idctn(residual, axes=self.axes, norm="ortho", overwrite_x=True)
        return misfit

    def held_out_gain(self, expected: Array) -> float:
        """Return how much the mean square error on the held-out copy fell, over the noise's variance."""
        last, self.last = self.last, expected[self.box][self.sample].copy()
        if last is None:
            return math.inf
        step, middle = self.last - last, (self.last + last) / 2
        weighted = step * self.precision / step.size
        unseen, fitted = (
            2 * dot(weighted, data - middle) for data in (self.held_out, self.fitted[self.sample])
        )
        self.gained += unseen
        if dot(weighted, step) > fitted - unseen + _SWING * self.tolerance:
            # A step that is larger than the noise it let in was momentum's swing, or real progress.
            return math.inf
        return unseen * max(1, self.tolerance / max(_SHARE * self.gained, 1e-12))


def _seen_box(problem: Problem) -> tuple[Any, ...]:
    """Return the index of the least box that holds all the seen voxels."""
    seen, grid = problem.data.seen, problem.basis.shape
    if seen is None or not seen.any():
        return (...,)
    return trailing(find_objects(np.asarray(seen.reshape(-1, *grid).any(0), np.uint8))[0])


def _preconditioner(problem: Problem, shape: tuple[int, ...]) -> Array:
    """Return about 1/√|H| at the cosine frequencies of the seen box. Applied twice, it saves most steps."""
    power, basis = problem.operator.power, problem.basis
    for axis, omega in zip(basis.axes, basis.frequencies(), strict=True):
        wanted = np.pi * np.arange(shape[axis])[:, None] / shape[axis]
        # A cosine holds a frequency and its mirror image.
        signs = (1, -1) if omega.min() < 0 else (1,)
        power = np.max([power.take(abs(omega - sign * wanted).argmin(1), axis) for sign in signs], 0)
    return np.sqrt(np.sqrt((1 + _WEAKEST) / (power + _WEAKEST))).astype(basis.dtype)


METHOD = Method(
    solve,
    "Fluorescence and 3-D stacks: Richardson-Lucy that stops itself and does not speckle",
    source="Richardson (1972), Lucy (1974), Snyder and Miller (1985), Dey et al. (2006)",
    options=Options,
    tune=tune,
    lacks=("pixel-bounds",),
    stops_early=True,
    strength_keys=("iterations", "sieve"),
    slope_power=-2,
    scale=1,
    dtype="float32",
    arrays=16,
    needs_precision=False,
    one_sided=True,
    recovers_highlights=True,
    wants_sky=True,
)
