"""Stars brought to a round profile of a chosen width, on a sky that is left as it is.

The data are fitted as blurred points over a smooth glow, the points by Richardson-Lucy. The result is the
points under the target profile (Magain, Courbin and Sohy, 1998), plus the glow, plus what the fit left
(Högbom, 1974). So light only moves inwards, and neither a nebula nor the sky's noise is touched.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.methods.method import Evidence, Method
from deblur_cli.methods.options import Stopping, key, step_limit
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.psf.families import gaussian
from deblur_cli.settings.values import number

_ITERATIONS, _GLOW_EVERY = 48, 4
# A star between pixels is no single pixel. The points have this variance, which the blur and the target lack.
_POINT = 0.25
# The share of a star's light that an inexact PSF may put in the wrong place.
_PSF_ERROR = 0.05
_FWHM = 2.3548


@dataclass(frozen=True)
class Options(Stopping):
    max_iterations: int = step_limit(500)
    fwhm: float = key(0.0, number(0, 100), "Width of the restored stars, in pixels; 0 takes --star-width.")
    threshold: float = key(2.0, number(0, 100), "What stands out by fewer σ than this is left as it is.")


def tune(options: Options, evidence: Evidence, strength: float) -> dict[str, float]:
    return {} if options.fwhm else {"fwhm": evidence.star_width}


def solve(problem: Problem, options: Options) -> Steps:
    operator, basis, data, noise = problem.operator, problem.basis, problem.data, problem.noise
    field, narrowing = _Field(problem), np.exp(_POINT / 2 * basis.laplacian)
    variance = max((options.fwhm / _FWHM) ** 2 - _POINT, 0.01)
    target = basis.response(gaussian(variance**0.5)).real

    def blur(points: Array) -> Array:
        return np.maximum(operator.from_spectrum(basis.forward(points) * narrowing), 0)

    def back(values: Array) -> Array:
        return basis.inverse(operator.adjoint_spectrum(values) * narrowing)

    light = basis.filter(data.values, np.exp(-0.5 * basis.laplacian))
    glow = field.first_glow(light)
    spread = np.sqrt(field.variance(glow))
    # Stacking and debayering leave more noise at a star's scale than between neighbours.
    matched = back(field.seen * (data.values - glow) / spread)[:, field.seen[0] > 0]
    low, middle = np.quantile(matched[:, :: 1 + matched.shape[1] // 50000], [0.16, 0.5], axis=1)
    white = float(operator.power.mean()) ** 0.5
    least = (
        options.threshold
        * spread
        * (middle - low).clip(0.7 * white, 4 * white).astype(light.dtype)[:, None, None]
    )
    # Beyond the frame, a point that sends it little light cannot be fitted, and stays dark.
    coverage, base = back(field.seen * np.ones_like(light)), 3 * spread
    pace = (coverage > 0.15) / np.maximum(coverage, 0.15)
    points = ahead = np.maximum((light - glow) * (pace > 0), 0.3 * noise)
    for count in itertools.count(1):
        blurred = blur(ahead)
        if count % _GLOW_EVERY == 0:
            glow = field.glow(blurred, glow)
        pull = (data.residual(blurred + glow) - least) * field.seen / (blurred + base)
        previous, points = points, np.maximum(ahead * (1 + pace * back(pull)).clip(0.2, 5), 1e-4 * noise)
        ahead = np.maximum(points + (count - 1) / (count + 2) * (points - previous), 0.25 * points)
        is_done = count == (options.iterations or _ITERATIONS)
        is_last = is_done or count == options.max_iterations
        scene = field.result(points, blur(points), glow, target, back) if is_last else points + glow
        yield Step(problem.project(scene), 0 if is_done else np.inf)


class _Field:
    """The glow under the stars, and the noise around them."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.data, self.basis = problem, problem.data, problem.basis
        seen = True if self.data.seen is None else self.data.seen
        self.seen = np.broadcast_to(seen, (1, *self.basis.shape)).astype(self.basis.dtype)
        self.area = 1 / float(problem.operator.power.mean())
        # A Gaussian whose σ is most of a star's full width.
        self.smoothing = np.exp(-0.1 * self.area * self.basis.laplacian)

    def variance(self, level: Array) -> Array:
        typical = self.problem.noise**2
        if self.data.photons is None:
            return typical / (np.ones_like(level) if self.data.precision is None else self.data.precision)
        k, offset = self.data.photons
        return typical * np.maximum((level + offset) / k, 0.03)

    def first_glow(self, light: Array) -> Array:
        if self.problem.background is not None:
            return np.broadcast_to(self.problem.background, light.shape).astype(light.dtype)
        from scipy.ndimage import grey_opening

        side = 2 * round(0.7 * self.area**0.5) + 1
        return self.basis.filter(grey_opening(light, (1, side, side)), self.smoothing)

    def glow(self, blurred: Array, last: Array) -> Array:
        """A smooth fit to what the stars leave. It runs on under a bright star, whose errors are its own."""
        if self.problem.background is not None:
            return last
        sky = self.variance(last)
        weights = (
            self.data.exact * sky / (self.variance(last + blurred) + (_PSF_ERROR * blurred) ** 2)
        ).clip(0)
        total, glow = (
            self.basis.filter(weights, self.smoothing) + 1e-3,
            self.basis.filter(last, self.smoothing),
        )
        for _ in range(3):
            # A speck of dust or a cold pixel must not drag its surroundings down.
            left = np.maximum(self.data.values - blurred - glow, -3 * np.sqrt(sky))
            glow += self.basis.filter(weights * left, self.smoothing) / total
        return glow

    def result(
        self, points: Array, blurred: Array, glow: Array, target: Array, back: Callable[[Array], Array]
    ) -> Array:
        """Where a star's light has gone, its noise and its errors go too. Their flux stays with the star."""
        left = self.data.residual(blurred + glow) * self.seen
        stars = self.basis.filter(points, target)
        before = self.variance(blurred + glow) + (_PSF_ERROR * blurred) ** 2
        kept = left * np.sqrt(np.minimum(self.variance(np.minimum(stars, blurred) + glow) / before, 1))
        share = back((left - kept) / np.maximum(blurred, 0.1 * self.problem.noise)).clip(-0.5, 0.5)
        result = self.basis.filter(points * (1 + share), target) + glow + kept
        return result + self._burnt_out() * (self.data.values - result)

    def _burnt_out(self) -> Array | float:
        """1 on and around clipped patches that hide a star's whole core. They would break up into dots."""
        if self.data.clipped is None:
            return 0
        from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

        side = 2 * round(0.33 * self.area**0.5) + 1
        wide = maximum_filter(minimum_filter(self.data.clipped.any(0), side), 4 * side + 1)
        return np.asarray(uniform_filter(wide.astype(self.basis.dtype), side))


METHOD = Method(
    solve,
    "Star fields: round stars of one width, with their flux, on an untouched sky",
    source="Högbom (1974), Lucy (1974), Magain, Courbin and Sohy (1998)",
    options=Options,
    tune=tune,
    strength_keys=("fwhm",),
    lacks=("pixel-bounds", "frames", "volume"),
    slope_power=-2,
    scale=1,
    dtype="float32",
    one_sided=True,
    grows_lamps=True,
)
