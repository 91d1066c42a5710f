"""Richardson-Lucy for fluorescence: smooth by construction, and stopped by data that it has not seen.

The scene is a narrow Gaussian times s ≥ 0, over the background (a sieve; Snyder and Miller, 1985), so no
voxel can grow into a spike. Each step is followed by a step of total variation on √s. Photon noise is
even on that scale, so one weight suits dim and bright specimens. All is computed in photons.
"""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from deblur_cli.base.types import Array, trailing
from deblur_cli.methods.method import Evidence, Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import dot
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.gradient import gradient, gradient_adjoint
from deblur_cli.settings.values import number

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


@dataclass(frozen=True)
class Options(Stopping):
    tolerance: float = stop_at(4e-4, "the gain in predicting unseen noise, as a share of its variance,")
    max_iterations: int = step_limit(500)
    smooth: float = key(0.09, number(0, 10), "Weight of total variation on the root of the photon count.")
    sieve: float | None = key(None, number(0, 50), "σ of the finest detail, in pixels; else from the PSF.")
    sieve_z: float | None = key(None, number(0, 50), "The same along Z, in slices.")


def tune(options: Options, evidence: Evidence, strength: float) -> dict[str, float]:
    """The sieve widens with the blur, and with the smoothing that the spectrum asks of a linear filter."""
    *depth, down, across = evidence.widths
    size = (0.36 + 3.8 * min(evidence.quadratic, 0.15)) / strength**0.5
    chosen = {"sieve": size * min(down, across) ** 0.5, "sieve_z": 0.3 * size * sum(depth) ** 0.5}
    return {name: value for name, value in chosen.items() if getattr(options, name) is None}


def solve(problem: Problem, options: Options) -> Steps:
    operator, basis, counts = problem.operator, problem.basis, _Counts(problem)
    sigmas = [options.sieve_z or 0] * (len(basis.shape) - 2) + [options.sieve or 0] * 2
    parts = [s**2 * (np.cos(omega) - 1) for s, omega in zip(sigmas, basis.frequencies(), strict=True)]
    sieve = np.exp(sum(np.meshgrid(*parts, indexing="ij", sparse=True))).astype(basis.dtype)

    def back(values: Array) -> Array:
        spectrum = operator.adjoint_spectrum(counts.on_grid(values))
        spectrum *= sieve
        return basis.inverse(spectrum)

    def objective(scene: Array) -> float:
        return problem.data.value(operator.forward(scene))

    # Voxels that the data barely see would get wild updates from a tiny divisor.
    pace = 1 / np.maximum(back(counts.weights), 0.02)
    start = basis.filter((problem.observed - counts.floor) * counts.per_unit, np.exp(-2 * basis.laplacian))
    s = ahead = np.maximum(start, 0.1 * max(float(start.mean()), 0.1))
    run, last_misfit, check = 0, math.inf, _Check(counts, options.tolerance)
    for count in itertools.count(1):
        spectrum = basis.forward(ahead)
        spectrum *= sieve
        expected = np.maximum(operator.from_spectrum(spectrum)[counts.box], 0) + counts.base
        pull, misfit = counts.pull(expected)
        if misfit > 1.02 * last_misfit:
            run, pace = 0, 0.7 * pace
        run, last_misfit = run + 1, misfit
        factor = back(pull)
        factor *= pace
        factor += 1
        ahead = ahead * factor.clip(0.3, 2, out=factor)
        previous, s = s, _smoothed(ahead, problem, options.smooth)
        ahead = np.maximum(s + (run - 1) / (run + 2) * (s - previous), 0.25 * s)
        gain = check.gain(expected) * problem.strength**2 if count < _LONGEST * problem.strength else 0
        is_last = count == options.iterations or (not options.iterations and gain <= options.tolerance)
        # The sieve costs two transforms, and barely shows in a score along the way.
        scene = basis.filter(s, sieve) if is_last or count == options.max_iterations else s
        yield Step(problem.project(scene / counts.per_unit + counts.floor), gain, objective)


def _smoothed(s: Array, problem: Problem, weight: float) -> Array:
    root = np.sqrt(np.maximum(s, 1e-4, out=s), out=s)
    if weight:
        slopes = gradient(root, problem.basis)
        lengths = np.einsum("a...,a...->...", slopes, slopes)
        lengths += (weight / _DIFFUSION) ** 2
        slopes *= np.divide(weight, np.sqrt(lengths, out=lengths), out=lengths)
        root -= gradient_adjoint(slopes, problem.basis)
    return np.square(root, out=root)


class _Counts:
    """The data in photons above the background, on the box that holds all that is seen.

    Noise is added to them for the fit, and taken from them for a check. The two are then independent,
    like two shares of the photons (Leiner, Duan, Wasserman and Ramdas, 2023).
    """

    def __init__(self, problem: Problem) -> None:
        data, noise, dtype = problem.data, problem.noise, problem.data.values.dtype
        self.shape, self.axes, self.box = data.values.shape, problem.basis.axes, _seen_box(problem)
        self.floor, backdrop = problem.floor, problem.backdrop
        k, offset = data.photons or (0, 3 * noise - backdrop)
        base = np.maximum(backdrop + offset, 1e-3 * noise)
        light = (data.values - backdrop + base)[self.box]
        self.per_unit = float(np.max(k) or max(light.mean(), noise)) / noise**2
        base = np.broadcast_to(base * self.per_unit, self.shape)[self.box].astype(dtype)
        self.base = np.maximum(base, 1)
        light = (light * self.per_unit + (self.base - base)).astype(dtype)
        weights = (k / np.max(k) if data.photons else 1) * (1 if data.seen is None else data.seen)
        self.weights = np.broadcast_to(weights, self.shape)[self.box].astype(dtype)
        self.clipped = None if data.clipped is None else data.clipped[self.box]
        variance = _local_mean(light, self.axes).clip(1) if data.photons else (noise * self.per_unit) ** 2
        split = np.random.default_rng(0).standard_normal(light.shape, dtype) * variance**0.5
        self.fitted, self.unseen = light + _SPLIT * split, light - split / _SPLIT
        self.precision = self.weights / variance * (True if self.clipped is None else ~self.clipped)
        self.boost = _boost(problem, light.shape)

    def on_grid(self, values: Array) -> Array:
        grid = np.zeros(self.shape, values.dtype)
        grid[self.box] = values
        return grid

    def pull(self, expected: Array) -> tuple[Array, float]:
        """Richardson-Lucy's ratio less 1, with its fine detail raised; and the misfit that it lowers."""
        scale = np.sqrt(self.weights / expected)
        residual = (self.fitted - expected) * scale
        if self.clipped is not None:
            np.maximum(residual, 0, out=residual, where=self.clipped)
        raised = fft.idctn(fft.dctn(residual, axes=self.axes) * self.boost, axes=self.axes, overwrite_x=True)
        misfit = dot(residual, raised)
        raised *= scale
        if self.clipped is not None:
            raised[self.clipped & (residual == 0)] = 0
        return raised, misfit


class _Check:
    """Holds each prediction against the data that the fit has not seen."""

    def __init__(self, counts: _Counts, tolerance: float) -> None:
        self.counts, self.tolerance, self.gained = counts, tolerance, 0.0
        self.last: Array | None = None

    def gain(self, expected: Array) -> float:
        """How much the mean square error fell, over the noise's variance."""
        counts, last, self.last = self.counts, self.last, expected
        if last is None:
            return math.inf
        step, middle = expected - last, (expected + last) / 2
        weighted = step * counts.precision / step.size
        unseen, fitted = (2 * dot(weighted, data - middle) for data in (counts.unseen, counts.fitted))
        self.gained += unseen
        if dot(weighted, step) > fitted - unseen + 5 * self.tolerance:
            # A step that is larger than the noise it let in was momentum's swing, or real progress.
            return math.inf
        return unseen * max(1, self.tolerance / max(_SHARE * self.gained, 1e-12))


def _seen_box(problem: Problem) -> tuple[slice, ...]:
    seen, grid = problem.data.seen, problem.basis.shape
    if seen is None or not seen.any():
        return trailing(slice(0, size) for size in grid)
    from scipy.ndimage import find_objects

    return trailing(find_objects(np.asarray(seen.reshape(-1, *grid).any(0), np.uint8))[0])


def _local_mean(values: Array, axes: tuple[int, ...]) -> Array:
    from scipy.ndimage import uniform_filter

    return np.asarray(uniform_filter(values, 5, axes=axes[-2:]))


def _boost(problem: Problem, shape: tuple[int, ...]) -> Array:
    """About 1/|H| at the cosine frequencies of the seen box. It makes the iteration several times quicker."""
    power, basis = problem.operator.power, problem.basis
    for axis, omega in zip(basis.axes, basis.frequencies(), strict=True):
        wanted = np.pi * np.arange(shape[axis])[:, None] / shape[axis]
        # A cosine holds a frequency and its mirror image.
        signs = (1, -1) if omega.min() < 0 else (1,)
        power = np.max([power.take(abs(omega - sign * wanted).argmin(1), axis) for sign in signs], 0)
    return np.sqrt((1 + _WEAKEST) / (power + _WEAKEST)).astype(basis.dtype)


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
    arrays=24,
    one_sided=True,
    grows_lamps=True,
    wants_sky=True,
)
