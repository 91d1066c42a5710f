"""What the scene's power spectrum and its edges say about the regularisation, and about a given PSF."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf.kernels import crop_or_pad, major_sigma

# Fewer edges say nothing sure about the PSF.
_FEWEST_EDGES = 24
# More edges in one window only cost time.
_MOST_EDGES = 200
# An edge's width is taken between these shares of its step.
_LEVELS = np.array([0.2, 0.8])
# The scene shows in a bin that has this many times the noise's power.
_LEAST_POWER = 2.5
# Where the blur passes less power than this, the data show leakage and errors of the PSF.
_LEAST_TRANSFER = 2e-3
# The power of a typical photograph falls with this exponent of the Laplacian's eigenvalue.
_USUAL_EXPONENT = 1.4
# The fitted exponent is drawn towards that with this weight.
_PRIOR_WEIGHT = 0.1


def periodogram(windows: Sequence[Array]) -> tuple[Fourier, Array]:
    """Return a basis, and the mean tapered periodogram of equal windows. White noise gives its variance."""
    basis, taper = Fourier(windows[0].shape, np.float32), np.ones((), np.float32)
    for size in basis.shape:
        edge = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size)) / (0.2 * size)
        taper = np.multiply.outer(taper, np.sin(np.minimum(edge, 1) * np.pi / 2).astype(np.float32) ** 2)
    spectra = [abs(basis.forward((window - window.mean()) * taper)) ** 2 for window in windows]
    return basis, np.mean(spectra, axis=0) / np.sum(taper**2)


@dataclass(frozen=True)
class SceneModel:
    """The scene's power as amplitude·L^−exponent, in bins of like frequency and like blur.

    L is the Laplacian's eigenvalue, and power is in units of the noise variance.
    """

    laplacian: Array
    transfer: Array
    counts: Array
    power: Array
    amplitude: float = 1
    exponent: float = 1

    @classmethod
    def binned(cls, basis: Fourier, power: Array, transfer: Array) -> SceneModel:
        """Average the data's power and the blur's |H|² in logarithmic bins of frequency and of |H|²."""
        laplacian, transfer, power = (each.ravel()[1:] for each in (basis.laplacian, transfer, power))
        if not power.size:
            return cls(*np.ones((4, 1)))
        bins = (2.5 * np.log(16 / laplacian)).astype(int) * 32 - (
            1.5 * np.log(transfer.clip(1e-9, 1))
        ).astype(int)
        counts = np.bincount(bins)
        laplacian, transfer, power = (
            np.bincount(bins, each)[counts > 0] / counts[counts > 0] for each in (laplacian, transfer, power)
        )
        return cls(laplacian, transfer, counts[counts > 0], power)

    @classmethod
    def fit(cls, basis: Fourier, power: Array, transfer: Array) -> SceneModel:
        """Fit the amplitude and the exponent by weighted regression on the logarithms."""
        model = cls.binned(basis, power, transfer)
        laplacian, transfer, counts, power = model.laplacian, model.transfer, model.counts, model.power
        clear = (power > _LEAST_POWER) & (transfer > _LEAST_TRANSFER)
        if clear.sum() < 3:
            return replace(model, amplitude=1e-3 + float(np.max((power - 1.5) * laplacian, initial=0)) / 10)
        weights = counts[clear] ** 0.7
        x, y = np.log(laplacian[clear]), np.log((power[clear] - 1) / transfer[clear])
        x_mean, y_mean = (np.average(each, weights=weights) for each in (x, y))
        slope = (
            np.average((x - x_mean) * (y - y_mean), weights=weights) - _PRIOR_WEIGHT * _USUAL_EXPONENT
        ) / (np.average((x - x_mean) ** 2, weights=weights) + _PRIOR_WEIGHT)
        exponent = float(np.clip(-slope, 0, 2.5))
        return replace(model, amplitude=float(np.exp(y_mean + exponent * x_mean)), exponent=exponent)

    def seen_through(self, basis: Fourier, transfer: Array, gain: float) -> SceneModel:
        """Return the same scene under another blur, with `gain` times less noise variance."""
        return replace(
            self.binned(basis, 0 * transfer, transfer),
            amplitude=gain * self.amplitude,
            exponent=self.exponent,
        )

    def is_impossible(self) -> bool:
        """Return whether the scene would need more power at fine scales than at coarse ones."""
        damped, passed = (
            (self.transfer < 0.02) & (self.power > 6),
            (self.transfer > 0.2) & (self.transfer < 0.8),
        )
        if self.counts[damped].sum() < 0.04 * self.counts.sum() or not passed.any():
            return False
        scene = np.log(np.maximum(self.power - 1, 1e-9) / np.maximum(self.transfer, 1e-3))
        fine, coarse = (np.average(scene[part], weights=self.counts[part]) for part in (damped, passed))
        return bool(fine > coarse + 0.7)

    def best_weight(self) -> float:
        """Return the λ of the gradient penalty that has the least expected error on such a scene."""
        lambdas = np.geomspace(1e-4, 30, 300)
        penalty = lambdas[:, None] ** 2 * self.laplacian
        scene = self.amplitude * self.laplacian**-self.exponent
        risk = (penalty**2 * scene + self.transfer) / (self.transfer + penalty) ** 2
        return float(lambdas[np.argmin(risk @ self.counts)])

    def severity(self) -> float:
        """Return minus the logarithm of the share of white noise's power that the blur passes."""
        return -float(np.log(np.average(self.transfer, weights=self.counts) + 1e-6))


def sparsity(windows: Sequence[Array]) -> float:
    """Return how much of the gradient sits in a few strong edges: the log of its RMS over its mean."""
    coarse = [w[..., ::2, ::2] for w in windows]
    steps = np.concatenate(
        [abs(w[..., 2:] - w[..., :-2]).ravel() for c in coarse for w in (c, c.swapaxes(-1, -2))]
    )
    return float(np.log(np.sqrt(np.mean(steps**2)) / steps.mean())) if steps.any() else 0.0


def remove_spots(window: Array, clipped: Array) -> Array:
    """Return the window with a few small bright patches replaced by the mean of their surroundings."""
    if not 3e-4 < clipped.mean() < 0.05:
        return window
    from scipy import ndimage

    # Only the patches' own surroundings change, so only those are filtered.
    used = (
        np.flatnonzero(np.moveaxis(clipped, axis, 0).any(tuple(range(1, window.ndim))))
        for axis in range(window.ndim)
    )
    box = tuple(slice(max(lines[0] - 30, 0), lines[-1] + 31) for lines in used)
    part, near = window[box], ndimage.maximum_filter(clipped[box], 9).astype(window.dtype)
    weights = 1.001 - near
    around = ndimage.uniform_filter(part * weights, 33) / ndimage.uniform_filter(weights, 33)
    window = window.copy()
    window[box] += ndimage.uniform_filter(near, 5) * (around - part)
    return window


def edge_ratio(windows: Sequence[Array], kernel: Array, noise: float) -> float | None:
    """Return the width of the sharper edges over that of a perfect edge under this kernel, or None.

    Only steps between two flat sides count: a thin line is steeper than a step under the same blur.
    """
    from scipy import ndimage

    reach = int(3.5 * major_sigma(kernel)) + 4
    along, ratios = np.arange(-reach, reach + 1), []
    points = (np.indices(kernel.shape).reshape(2, -1).T - np.array(kernel.shape) // 2)[kernel.ravel() > 0]
    for window in windows[:4]:
        slopes = np.array([ndimage.gaussian_filter(window, 1.5, order) for order in ((1, 0), (0, 1))])
        steep = np.hypot(*slopes)
        steep = crop_or_pad(
            crop_or_pad(steep, tuple(max(size - 2 * reach - 6, 1) for size in steep.shape)), steep.shape
        )
        crests = np.argwhere((steep > 0.95 * ndimage.maximum_filter(steep, 3)) & (steep > 0.4 * steep.max()))
        for place in crests[:: 1 + len(crests) // _MOST_EDGES]:
            normal = slopes[:, place[0], place[1]] / steep[tuple(place)]
            beside = np.outer([normal[1], -normal[0]], np.arange(-2, 3))[:, :, None]
            lines = place[:, None, None] + beside + normal[:, None, None] * along
            profile = ndimage.map_coordinates(window, lines, order=1).mean(0)
            low, high = profile[: reach // 2 + 1], profile[-(reach // 2 + 1) :]
            step = high.mean() - low.mean()
            if step > 25 * noise and max(np.ptp(low), np.ptp(high)) < 0.07 * step:
                seen = _width(along, (profile - low.mean()) / step)
                # The perfect edge, sampled between the pixels as the real one was.
                shares = np.clip(along[:, None] - points @ normal + 0.5, 0, 1) @ kernel[kernel > 0]
                ratios.append(seen / _width(along, shares))
    return float(np.quantile(ratios, 0.3)) if len(ratios) >= _FEWEST_EDGES else None


def _width(along: Array, shares: Array) -> float:
    return float(np.ptp(np.interp(_LEVELS, np.maximum.accumulate(shares), along)))
