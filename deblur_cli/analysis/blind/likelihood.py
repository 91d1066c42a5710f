"""The likelihood of a PSF given a picture's periodogram (Whittle, 1953).

The expected power is scene × |H|² + noise, where the scene is a power law whose level may vary a little with
direction. The scene and the noise level are fitted for each PSF by Fisher scoring.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.analysis.spectrum import periodogram
from deblur_cli.base.types import Array

# Frequencies are drawn at random, with a density of about this many over the radius in radians a pixel.
_DENSITY = 11_200
# They lie between so many radians across the window, and so many a pixel.
_LOWEST = 20
_HIGHEST = 2.8
# A camera's noise is white above about this eigenvalue of the Laplacian.
_NOISE_CORNER = 0.6
# This share of the noise is added to the periodogram, so that its logarithm is finite.
_LEAST_POWER = 0.02
# The log of the scene's power is linear in a level, a slope, and angular harmonics of these orders.
_HARMONICS = (2, 4, 8)
# The mean and the precision of a Gaussian prior on those coefficients, and last on the log of the noise.
_USUAL = np.array([0, 1.35, 0, 0, 0, 0, 0, 0, 0], np.float32)
_PRECISION = np.array([1e-3, 400, 150, 150, 30, 150, 30, 150, 100], np.float32)
# Leakage and the flaws of any real blur fill the zeros to this power, which falls off by this exponent.
_LEAKAGE = 0.004
_LEAKAGE_EXPONENT = 1.3
# The scene's level is first guessed from this share of the frequencies, the lowest.
_LOW_SHARE = 1 / 12
_SCORING_STEPS = 3
_LONGEST_STEP = 1.5
# Power of more than this many times the expected is an outlier, and counts only by its logarithm.
_OUTLIER = 6


class Likelihood:
    """The periodogram of equal windows, whose noise rises from `white` at high frequencies to `noise`."""

    def __init__(self, windows: Sequence[Array], white: float, noise: float) -> None:
        self.basis, self.spectrum = periodogram(windows)
        laplacian = self.basis.laplacian
        self.floor = white**2 + max(noise**2 - white**2, 0) / (1 + (laplacian / _NOISE_CORNER) ** 2)
        down, across = np.meshgrid(*self.basis.frequencies(), indexing="ij")
        radius = np.hypot(down, across)
        # Low frequencies are few but matter most for a wide blur, so all of them are kept.
        used = np.random.default_rng(0).random(radius.shape) * radius < _DENSITY / radius.size
        used &= (radius > _LOWEST / min(self.basis.shape)) & (radius < _HIGHEST)
        self._used = np.flatnonzero(used)
        self._noise = self.floor[used]
        self._power = self.spectrum[used] + _LEAST_POWER * self._noise
        self._laplacian = laplacian[used]
        angle = np.arctan2(down, across)[used]
        waves = [wave(order * angle) for order in _HARMONICS for wave in (np.cos, np.sin)]
        self._terms = np.array([np.ones_like(angle), -np.log(self._laplacian), *waves], np.float32)
        self._low = np.argsort(self._laplacian)[: 1 + int(len(angle) * _LOW_SHARE)]
        self._falloff = (self._laplacian / 2) ** _LEAKAGE_EXPONENT

    def cost(self, kernel: Array) -> float:
        """Give a PSF's negative log likelihood, with the scene and the noise level fitted."""
        response = self.basis.response(kernel).take(self._used)
        transfer = response.real**2 + response.imag**2
        transfer += _LEAKAGE / (1 + self._falloff * float(np.sum(kernel**2)) ** -_LEAKAGE_EXPONENT) + 1e-9
        logs = np.log(self._power[self._low] / transfer[self._low]) - _USUAL[1] * self._terms[1, self._low]
        fitted = _USUAL.copy()
        # The logarithm of an exponential variable falls short of its mean's by Euler's constant.
        fitted[0] = logs.mean() + np.euler_gamma
        for step in range(_SCORING_STEPS + 1):
            signal = np.exp(fitted[:-1] @ self._terms) * transfer
            expected = signal + np.exp(fitted[-1]) * self._noise
            ratio = self._power / expected
            if step < _SCORING_STEPS:
                jacobian = np.vstack([self._terms * (signal / expected), 1 - signal / expected])
                score = jacobian @ (ratio.clip(max=_OUTLIER) - 1) - _PRECISION * (fitted - _USUAL)
                information = jacobian @ jacobian.T + np.diag(_PRECISION)
                fitted += np.linalg.solve(information, score).clip(-_LONGEST_STEP, _LONGEST_STEP)
        robust = ratio.clip(max=_OUTLIER) + _OUTLIER * np.log((ratio / _OUTLIER).clip(1))
        return float(np.sum(robust - np.log(ratio)) + _PRECISION[:-1] @ (fitted - _USUAL)[:-1] ** 2 / 2)
