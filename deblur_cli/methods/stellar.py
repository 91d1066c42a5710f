"""Stars brought to a round profile of a chosen width, on a sky that is left as it is.

The data are fitted as blurred points over a smooth background, the points by Richardson-Lucy. The result is
the points under the target profile (Magain, Courbin and Sohy, 1998), plus the background, plus the residual
(Högbom, 1974). So light only moves inwards, and neither a nebula nor the sky's noise is touched.
"""

from __future__ import annotations

import itertools
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

from deblur_cli.base.parsers import number
from deblur_cli.base.types import Array
from deblur_cli.image.background import smooth_background
from deblur_cli.methods.method import Evidence, Method
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import relative_change
from deblur_cli.methods.parts.richardson_lucy import (
    FAINT,
    LEAST_START,
    LEAST_VALUE,
    MOST_RESCALING,
    RichardsonLucy,
)
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.psf.families import gaussian

# By this many steps the points are narrower than any profile that they are given.
_ITERATIONS = 48
# The background changes slowly, so it is fitted again only after this many steps.
_BACKGROUND_EVERY = 4
# One step multiplies a point by a factor in this range.
_FACTORS = (0.2, 5)
# Beyond the frame, a point that sends it a smaller share of its light cannot be fitted, and stays dark.
_LEAST_COVERAGE = 0.15
# A star between pixels is no single pixel. The points have this variance, which the blur and the target lack.
_POINT = 0.25
# The share of a star's light that an inexact PSF may put in the wrong place.
_PSF_ERROR = 0.05
# A Gaussian's full width at half maximum, in σ.
_FWHM = 2.3548
# The noise at a star's scale is taken to be between these multiples of white noise.
_NOISE_LIMITS = (0.7, 4)
# A speck of dust or a cold pixel pulls the background down by at most this many σ.
_MOST_DIP = 3
# In roots of the PSF's area: the half side of the opening that gives the first background, that of the least
# saturated patch that hides a star's core, and that of the square in which the darkest sky is sought.
_OPENING = 0.7
_CORE = 0.33
_SKY_REACH = 3
# The background is smoothed with a variance of this share of the PSF's area: a σ of most of a star's FWHM.
_SMOOTHING = 0.2
# No pixel's variance counts as less than this share of the typical one.
_LEAST_VARIANCE = 0.03
# The noise at a star's scale is measured on about this many pixels.
_SAMPLES = 50000


@dataclass(frozen=True)
class Options(Stopping):
    """The `--set` keys of `stellar`."""

    tolerance: float = stop_at(0, "the relative change of the points")
    max_iterations: int = step_limit(500)
    fwhm: float = key(0.0, number(0, 100), "Width of the restored stars, in pixels; 0 takes --star-width.")
    threshold: float = key(2.0, number(0, 100), "What stands out by fewer σ than this is left as it is.")


def tune(options: Options, evidence: Evidence, strength: float) -> dict[str, float]:
    """Take the target FWHM from `--star-width`, unless `--set fwhm` gives it."""
    return {} if options.fwhm else {"fwhm": evidence.star_width}


def solve(problem: Problem, options: Options) -> Steps:
    """Yield the fitted points after each iteration. `finish` renders them as stars on the sky."""
    operator, basis, data, noise = problem.operator, problem.basis, problem.data, problem.noise
    model, narrowing = _Sky(problem), np.exp(_POINT / 2 * basis.laplacian)
    variance = max((options.fwhm / _FWHM) ** 2 - _POINT, 0.01)
    target = basis.response(gaussian(variance**0.5)).real

    def blur(points: Array) -> Array:
        return np.maximum(operator.from_spectrum(basis.forward(points) * narrowing), 0)

    def adjoint(values: Array) -> Array:
        return basis.inverse(operator.adjoint_spectrum(values) * narrowing)

    light = basis.filter(data.values, basis.gaussian(1))
    background = model.first_background(light)
    sigma = np.sqrt(model.variance(background))
    # Stacking and debayering leave more noise at a star's scale than between neighbours.
    matched = adjoint(model.seen * (data.values - background) / sigma)[:, model.seen[0] > 0]
    low, middle = np.quantile(matched[:, :: 1 + matched.shape[1] // _SAMPLES], [0.16, 0.5], axis=1)
    white = operator.area**-0.5
    least = (
        options.threshold
        * sigma
        * (middle - low).clip(*np.multiply(_NOISE_LIMITS, white)).astype(light.dtype)[:, None, None]
    )
    coverage, base = adjoint(model.seen * np.ones_like(light)), 3 * sigma
    step_size = (coverage > _LEAST_COVERAGE) / np.maximum(coverage, _LEAST_COVERAGE)
    state = RichardsonLucy(
        np.maximum((light - background) * (step_size > 0), LEAST_START * noise),
        step_size,
        LEAST_VALUE * noise,
        _FACTORS,
    )

    def finish(points: Array) -> Array:
        return problem.project(model.result(points, blur(points), background, target, adjoint))

    for count in itertools.count(1):
        blurred = blur(state.extrapolated)
        if count % _BACKGROUND_EVERY == 0:
            background = model.background(blurred, background)
        previous = state.x
        state.update(adjoint((data.residual(blurred + background) - least) * model.seen / (blurred + base)))
        yield Step(state.x, relative_change(state.x, previous), finish=finish, is_last=count == _ITERATIONS)


class _Sky:
    """The smooth background under the stars, and the noise around them."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.data = problem.data
        self.basis = problem.basis
        self.seen = self.data.mask(np.ones((1, *self.basis.shape), self.basis.dtype))
        self.area = problem.operator.area
        self.smoothing = np.exp(-_SMOOTHING / 2 * self.area * self.basis.laplacian)

    def variance(self, level: Array) -> Array:
        """Return the noise's variance at each pixel, given its expected level."""
        typical = self.problem.noise**2
        if self.data.photons is None:
            return typical / (np.ones_like(level) if self.data.precision is None else self.data.precision)
        k, offset = self.data.photons
        return typical * np.maximum((level + offset) / k, _LEAST_VARIANCE)

    def first_background(self, light: Array) -> Array:
        """Return the given background, or else what lies under everything as narrow as a star."""
        if self.problem.background is not None:
            return np.broadcast_to(self.problem.background, light.shape).astype(light.dtype)
        return smooth_background(light, 2 * round(_OPENING * self.area**0.5) + 1)

    def background(self, blurred: Array, last: Array) -> Array:
        """Fit a smooth background to what the stars leave. It runs on under a bright star."""
        if self.problem.background is not None:
            return last
        sky = self.variance(last)
        weights = (
            self.data.exact * sky / (self.variance(last + blurred) + (_PSF_ERROR * blurred) ** 2)
        ).clip(0)
        total = self.basis.filter(weights, self.smoothing) + 1e-3
        background = self.basis.filter(last, self.smoothing)
        for _ in range(3):
            left = np.maximum(self.data.values - blurred - background, -_MOST_DIP * np.sqrt(sky))
            background += self.basis.filter(weights * left, self.smoothing) / total
        return background

    def result(
        self,
        points: Array,
        blurred: Array,
        background: Array,
        target: Array,
        adjoint: Callable[[Array], Array],
    ) -> Array:
        """Render the points with the target profile, and add the background and the residual.

        Where a star's light has gone, its noise and its errors go too. Their flux stays with the star.
        """
        left = self.data.residual(blurred + background) * self.seen
        stars = self.basis.filter(points, target)
        before = self.variance(blurred + background) + (_PSF_ERROR * blurred) ** 2
        kept = left * np.sqrt(np.minimum(self.variance(np.minimum(stars, blurred) + background) / before, 1))
        share = adjoint((left - kept) / np.maximum(blurred, FAINT * self.problem.noise)).clip(
            -MOST_RESCALING, MOST_RESCALING
        )
        result = self.basis.filter(points * (1 + share), target) + background + kept
        result = np.maximum(result, self._floor())
        return result + self._saturated_cores() * (self.data.values - result)

    def _floor(self) -> Array:
        """Return the darkest sky nearby. A model that overshoots a bright star would dig under it."""
        values = self.data.values
        smooth = self.basis.filter(values, self.basis.gaussian(1))
        sky = minimum_filter(smooth, 2 * _SKY_REACH * round(self.area**0.5) + 1, axes=(-2, -1))
        return np.minimum(values, sky - np.sqrt(self.variance(sky)))

    def _saturated_cores(self) -> Array | float:
        """Return 1 on and around saturated patches that hide a star's core. They would break up into dots."""
        if self.data.clipped is None:
            return 0
        side = 2 * round(_CORE * self.area**0.5) + 1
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
    recovers_highlights=True,
)
