"""The data term: how well predicted data fit the observed, under Gaussian or Poisson noise."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.special import kl_div

from deblur_cli.base.types import Array
from deblur_cli.methods.parts.cg import dot


@dataclass
class DataTerm:
    """½ Σ w·(prediction − values)², or the Poisson deviance on the same scale.

    `values` holds a first guess where `seen` is false. `precision` is each pixel's inverse
    variance over the typical one. With `photons` = (k, offset), the variance over the typical one
    is (prediction + offset) / k, and `precision` approximates that for the quadratic methods.
    """

    values: Array
    seen: Array | None = None
    precision: Array | None = None
    clipped: Array | None = None
    photons: tuple[Array | float, Array | float] | None = None

    @cached_property
    def weights(self) -> Array | None:
        """Each pixel's weight, which is 0 where it is unseen; or None if all are 1."""
        if self.seen is None:
            return self.precision
        return self.seen.astype(self.values.dtype) if self.precision is None else self.seen * self.precision

    @cached_property
    def count(self) -> int:
        """The number of values that are seen."""
        if self.seen is None:
            return self.values.size
        return int(np.count_nonzero(self.seen)) * self.values.size // self.seen.size

    def completed(self, prediction: Array) -> Array:
        """Return the data, with the prediction wherever they are unseen, or saturated and below it."""
        completed = prediction.copy()
        np.copyto(completed, self.values, where=self.exact)
        if self.clipped is not None:
            np.maximum(completed, self.values, out=completed, where=self.clipped)
        return completed

    @cached_property
    def exact(self) -> Array:
        """True where a value is seen and not saturated."""
        seen = np.ones((), bool) if self.seen is None else self.seen
        return seen if self.clipped is None else seen & ~self.clipped

    def weigh(self, y: Array) -> Array:
        """Multiply by each pixel's weight."""
        return y if self.weights is None else self.weights * y

    def residual(self, prediction: Array) -> Array:
        """Return the data less the prediction. A saturated value is only a lower bound."""
        residual = self.values - prediction
        if self.clipped is not None:
            np.maximum(residual, 0, out=residual, where=self.clipped)
        return residual

    def squared_error(self, prediction: Array) -> float:
        """Return the weighted sum of the squared residuals."""
        residual = self.residual(prediction)
        return dot(residual, self.weigh(residual))

    def misfit(self, prediction: Array) -> float:
        """Return the weighted residual's RMS, to hold against the noise level."""
        return (self.squared_error(prediction) / max(self.count, 1)) ** 0.5

    def value(self, prediction: Array) -> float:
        """Return half the squared error, or the Poisson deviance under photon noise."""
        if self.photons is None:
            return self.squared_error(prediction) / 2
        k, offset = self.photons
        mean = np.maximum(self.values - self.residual(prediction) + offset, 1e-20)
        deviance = kl_div(np.maximum(self.values + offset, 0), mean, out=mean)
        deviance *= k
        return float(np.sum(deviance, dtype=float, where=True if self.seen is None else self.seen))

    def prox(self, v: Array, rho: float) -> Array:
        """Return the p that minimises value(p) + ½ρ‖p − v‖²."""
        if self.photons is None:
            weights = 1.0 if self.weights is None else self.weights
            return v + weights / (weights + rho) * self.residual(v)
        k, offset = self.photons
        half = (v + offset - k / rho) / 2
        pull = k / rho * np.maximum(self.values + offset, 0)
        root = np.sqrt(half**2 + pull)
        # The second form of the root keeps its digits where half is large and negative.
        best = np.where(half > 0, half + root, pull / np.maximum(root - half, 1e-30)) - offset
        if self.clipped is not None:
            best = np.where(self.clipped & (v > self.values), v, best)
        return best if self.seen is None else np.where(self.seen, best, v)
