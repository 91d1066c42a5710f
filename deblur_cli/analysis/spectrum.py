"""What the scene's power spectrum and its edges say about the regularisation, and about a given PSF."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf.kernels import major_sigma

# Fewer edges say nothing sure about the PSF.
_FEWEST_EDGES = 24
# More edges in one window only cost time.
_MOST_EDGES = 200
# An edge's width is taken between these shares of its step.
_LEVELS = (0.2, 0.8)
# The scene shows in a bin that has this many times the noise's power.
_LEAST_POWER = 2.5
# Where the blur passes less power than this, the data show leakage and errors of the PSF.
_LEAST_TRANSFER = 2e-3
# The power of a typical photograph falls with this exponent of the Laplacian's eigenvalue.
_USUAL_EXPONENT = 1.4
# The fitted exponent is drawn towards that with this weight.
_PRIOR_WEIGHT = 0.1
_STEEPEST = 2.5
# A bin counts in the fit by this power of its size, since its frequencies are not independent.
_BIN_WEIGHT = 0.7
# Bins for each e-fold of the Laplacian's eigenvalue, and of the power that the blur passes.
_FREQUENCY_BINS = 2.5
_TRANSFER_BINS = 1.5
# A window is tapered over this share of each side (Tukey's window).
_TAPER = 0.2
# Saturated spots distort the spectrum, and can be spared, if they cover between these shares of a window.
_SPOT_SHARES = (3e-4, 0.05)
# A usable edge is this many σ high, and its sides are flat to within this share of that.
_LEAST_STEP = 25
_FLAT_SIDES = 0.07
# It has this share of the steepest slope in its window.
_STEEP = 0.4
# Real edges are seldom perfect, so this quantile of their widths counts.
_SHARPER = 0.3
# The λ that are tried.
_LAMBDAS = np.geomspace(1e-4, 30, 300)
# A blur nearly removes the frequencies where it passes less power than this. It is impossible if this share
# of all frequencies are such and yet hold this much power, which implies e to this power more than elsewhere.
_DAMPED = 0.02
_DAMPED_SHARE = 0.04
_DAMPED_POWER = 6
_LOG_EXCESS = 0.7


def periodogram(windows: Sequence[Array]) -> tuple[Fourier, Array]:
    """Return a basis, and the mean tapered periodogram of equal windows. White noise gives its variance."""
    basis, taper = Fourier(windows[0].shape, np.float32), np.ones((), np.float32)
    for size in basis.shape:
        edge = np.minimum(np.arange(size) + 0.5, size - 0.5 - np.arange(size)) / (_TAPER * size)
        taper = np.multiply.outer(taper, np.sin(np.minimum(edge, 1) * np.pi / 2).astype(np.float32) ** 2)
    spectra = [abs(basis.forward((window - window.mean()) * taper)) ** 2 for window in windows]
    return basis, np.mean(spectra, axis=0) / np.sum(taper**2)


@dataclass(frozen=True)
class SceneModel:
    """The scene's power as amplitude·L^−exponent, in bins of like frequency and like blur.

    L is the Laplacian's eigenvalue, and power is in units of the noise variance.
    """

    counts: Array
    laplacian: Array
    transfer: Array
    power: Array
    amplitude: float = 1
    exponent: float = 1

    @classmethod
    def _in_bins(cls, basis: Fourier, power: Array, transfer: Array) -> SceneModel:
        """Average the data's power and the blur's |H|² in logarithmic bins of frequency and of |H|²."""
        columns = [each.ravel()[1:] for each in (basis.laplacian, transfer, power)]
        if power.size == 1:
            return cls(*np.ones((4, 1)))
        by_frequency = (_FREQUENCY_BINS * np.log(16 / columns[0])).astype(int)
        bins = 32 * by_frequency - (_TRANSFER_BINS * np.log(columns[1].clip(1e-9, 1))).astype(int)
        counts = np.bincount(bins)
        used = counts > 0
        laplacian, transfer, power = (np.bincount(bins, each)[used] / counts[used] for each in columns)
        return cls(counts[used], laplacian, transfer, power)

    @classmethod
    def fit(cls, basis: Fourier, power: Array, transfer: Array) -> SceneModel:
        """Fit the amplitude and the exponent by weighted regression on the logarithms."""
        model = cls._in_bins(basis, power, transfer)
        laplacian, transfer, power = model.laplacian, model.transfer, model.power
        clear = (power > _LEAST_POWER) & (transfer > _LEAST_TRANSFER)
        if clear.sum() < 3:
            # The scene hardly shows, so it gets a tenth of the most that any bin allows.
            return replace(model, amplitude=1e-3 + float(np.max((power - 1.5) * laplacian, initial=0)) / 10)
        weights = model.counts[clear] ** _BIN_WEIGHT
        logs = np.log([laplacian[clear], (power[clear] - 1) / transfer[clear]])
        (x, y), (variance, covariance) = (
            np.average(logs, 1, weights),
            np.cov(logs, aweights=weights, bias=True)[0],
        )
        exponent = np.clip(
            (_PRIOR_WEIGHT * _USUAL_EXPONENT - covariance) / (_PRIOR_WEIGHT + variance), 0, _STEEPEST
        )
        return replace(model, amplitude=np.exp(y + exponent * x), exponent=exponent)

    def seen_through(self, basis: Fourier, transfer: Array, gain: float) -> SceneModel:
        """Return the same scene under another blur, with `gain` times less noise variance."""
        return replace(
            self._in_bins(basis, 0 * transfer, transfer),
            amplitude=gain * self.amplitude,
            exponent=self.exponent,
        )

    def is_impossible(self) -> bool:
        """Return whether the scene would need more power at fine scales than at coarse ones."""
        damped = (self.transfer < _DAMPED) & (self.power > _DAMPED_POWER)
        # The scene's own power is read where the blur passes about half.
        passed = abs(self.transfer - 0.5) < 0.3
        if self.counts[damped].sum() < _DAMPED_SHARE * self.counts.sum() or not passed.any():
            return False
        scene = np.log(np.maximum(self.power - 1, 1e-9) / np.maximum(self.transfer, 1e-3))
        fine, coarse = (np.average(scene[part], weights=self.counts[part]) for part in (damped, passed))
        return bool(fine > coarse + _LOG_EXCESS)

    def best_weight(self) -> float:
        """Return the λ of the gradient penalty that has the least expected error on such a scene."""
        penalty = _LAMBDAS[:, None] ** 2 * self.laplacian
        scene = self.amplitude * self.laplacian**-self.exponent
        risk = (penalty**2 * scene + self.transfer) / (self.transfer + penalty) ** 2
        return float(_LAMBDAS[np.argmin(risk @ self.counts)])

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


def remove_spots(window: Array, spots: Array) -> Array:
    """Return the window with a few small bright patches replaced by the mean of their surroundings."""
    if not _SPOT_SHARES[0] < spots.mean() < _SPOT_SHARES[1]:
        return window
    near = ndimage.maximum_filter(spots, 9).astype(window.dtype)
    weights = 1.001 - near
    around = ndimage.uniform_filter(window * weights, 33) / ndimage.uniform_filter(weights, 33)
    return window + ndimage.uniform_filter(near, 5) * (around - window)


def edge_ratio(windows: Sequence[Array], kernel: Array, noise: float) -> float | None:
    """Return the width of the sharper edges over that of a perfect edge under this kernel, or None.

    Only steps between two flat sides count: a thin line is steeper than a step under the same blur.
    """
    reach = int(3.5 * major_sigma(kernel)) + 4
    along, ratios = np.arange(-reach, reach + 1), []
    points, light = np.argwhere(kernel > 0) - np.floor_divide(kernel.shape, 2), kernel[kernel > 0]
    for window in windows[:4]:
        slopes = np.array([ndimage.gaussian_filter(window, 1.5, order) for order in ((1, 0), (0, 1))])
        inner, steep = np.s_[reach + 3 : -reach - 3], np.zeros_like(window)
        steep[inner, inner] = np.hypot(*slopes[:, inner, inner])
        crests = np.argwhere(
            steep > np.maximum(0.95 * ndimage.maximum_filter(steep, 3), _STEEP * steep.max())
        )
        for place in crests[:: 1 + len(crests) // _MOST_EDGES]:
            normal = slopes[:, *place] / steep[*place]
            beside = place[:, None] + np.outer([normal[1], -normal[0]], range(-2, 3))
            profile = ndimage.map_coordinates(
                window, beside[..., None] + normal[:, None, None] * along, order=1
            ).mean(0)
            low, high = profile[: reach // 2 + 1], profile[-(reach // 2 + 1) :]
            step = high.mean() - low.mean()
            if step > _LEAST_STEP * noise and max(np.ptp(low), np.ptp(high)) < _FLAT_SIDES * step:
                # The perfect edge is sampled between the pixels as the real one was.
                perfect = np.clip(along[:, None] - points @ normal + 0.5, 0, 1) @ light
                ratios.append(_width((profile - low.mean()) / step) / _width(perfect))
    return float(np.quantile(ratios, _SHARPER)) if len(ratios) >= _FEWEST_EDGES else None


def _width(edge: Array) -> float:
    return np.ptp(np.interp(_LEVELS, np.maximum.accumulate(edge), range(len(edge))))
