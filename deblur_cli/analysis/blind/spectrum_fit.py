"""Propose parametric PSFs by fitting the power spectrum, under Whittle's likelihood.

The model is scene × |H|² + noise, where the scene is a power law whose level may vary a little
with direction. The fit places the zeros of a disk or a line very precisely. It overrates smooth
blurs, because sharp pictures are a little soft too; the scorer corrects that.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import fft

from deblur_cli.analysis.spectrum import periodogram
from deblur_cli.base.types import Array
from deblur_cli.psf.build import family_kernel
from deblur_cli.psf.families import FAMILIES

Params = dict[str, float]
# About this many frequencies are fitted.
_CELLS = 7000
# How much brighter a disk's rim may be than its middle. A smaller disk is taken to be even.
_RIMS = (-0.6, -0.3, 0.4, 0.9, 1.6)
_LEAST_UNEVEN_RADIUS = 2.5
# The likelihood that one more parameter must earn.
_RIM_COST = 5
# A family with no search of its own is tried at this many sizes.
_SIZE_STEPS = 40


@dataclass(frozen=True)
class Proposal:
    """A family's parameters, and their negative log likelihood."""

    family: str
    params: Params
    cost: float


class SpectrumFit:
    """The periodogram of equal windows, whose noise rises from `white` at high frequencies to `noise`."""

    def __init__(self, windows: Sequence[Array], white: float, noise: float) -> None:
        self.basis, self.spectrum = periodogram(windows)
        self.limit = min(self.basis.shape) / 3
        self.floor = white**2 + max(noise**2 - white**2, 0) / (1 + (self.basis.laplacian / 0.6) ** 2)
        down, across = np.meshgrid(*self.basis.frequencies(), indexing="ij")
        radius = np.hypot(down, across)
        # Low frequencies are few but matter most for a wide blur, so all of them are kept.
        chance = np.minimum(1, _CELLS / radius.size * 1.6 / np.maximum(radius, 1e-3))
        self.used = (
            (np.random.default_rng(0).random(radius.shape) < chance)
            & (radius > 20 / min(self.basis.shape))
            & (radius < 2.8)
        )
        self.noise = self.floor[self.used]
        self.power = self.spectrum[self.used] + 0.02 * self.noise
        angle, level = np.arctan2(down, across)[self.used], np.log(self.basis.laplacian[self.used])
        waves = [wave(2 * order * angle) for order in (1, 2, 4) for wave in (np.cos, np.sin)]
        self.terms = np.array([np.ones_like(level), -level, *waves], np.float32)
        self.usual = np.array([0, 1.35, 0, 0, 0, 0, 0, 0], np.float32)
        self.stiffness = np.array([1e-3, 400, 150, 150, 30, 150, 30, 150], np.float32)
        self.cells, self.leak = np.flatnonzero(self.used), (0.5 * np.exp(level)) ** 1.3
        self.low = np.argsort(level)[: 1 + len(level) // 12]

    def cost(self, kernel: Array) -> float:
        """Give a PSF's negative log likelihood, with the scene and the noise level fitted."""
        # Leakage and the imperfection of any real blur fill the zeros a little.
        response = self.basis.response(kernel).take(self.cells)
        transfer = response.real**2 + response.imag**2
        transfer += 0.004 / (1 + self.leak * float(np.sum(kernel**2)) ** -1.3) + 1e-9
        law, noise = self.usual.copy(), 1.0
        law[0] = (
            np.mean(np.log(self.power[self.low] / transfer[self.low]) - law[1] * self.terms[1, self.low])
            + 0.58
        )
        for step in range(4):
            signal = np.exp(law @ self.terms) * transfer
            model = signal + noise * self.noise
            share, ratio = signal / model, self.power / model
            if step == 3:
                break
            # Fisher scoring, with outliers tamed.
            slopes, miss = np.vstack([self.terms * share, 1 - share]), np.minimum(ratio, 6) - 1
            stiffness = np.append(self.stiffness, 100)
            pull = slopes @ miss - stiffness * np.append(law - self.usual, np.log(noise))
            change = np.linalg.solve(slopes @ slopes.T + np.diag(stiffness), pull).clip(-1.5, 1.5)
            law, noise = law + change[:-1].astype(np.float32), noise * float(np.exp(change[-1]))
        tamed = np.minimum(ratio, 6) + 6 * np.log(np.maximum(ratio / 6, 1))
        return float(
            np.sum(np.log(model / self.power) + tamed) + self.stiffness @ (law - self.usual) ** 2 / 2
        )

    def propose(self, family: str) -> list[Proposal]:
        """List the best fit of a family, and any distinct runners-up."""
        if family == "motion":
            starts = [
                {"length": length, "angle": angle}
                for length in (3.0, 4.5, 7.0)
                for angle in range(0, 180, 20)
            ]
            return self._best(family, starts, 1) + self._best(family, self._cepstral_lines(), 2)
        key, sizes = {
            "defocus": (
                "radius",
                np.concatenate([np.geomspace(0.9, 6, 24), np.arange(6.3, min(self.limit / 2, 36), 0.4)]),
            ),
            "gaussian": ("sigma", np.geomspace(0.5, max(self.limit / 8, 1), 12)),
            "moffat": ("fwhm", np.geomspace(1.2, max(self.limit / 8, 2), 9)),
            "airy": ("fwhm", np.geomspace(1.2, max(self.limit / 10, 2), 10)),
            "box": ("size", range(2, max(int(self.limit / 2), 4))),
        }.get(family) or (FAMILIES[family].size_key, np.geomspace(*FAMILIES[family].sizes, _SIZE_STEPS))
        starts = [{key: size} | ({"beta": 2.5} if family == "moffat" else {}) for size in sizes]
        found = self._best(family, starts, 2 if family == "defocus" else 1)
        return [self._with_rim(found[0]), *found[1:]] if family == "defocus" else found

    def with_beta(self, moffat: Proposal, beta: float) -> Proposal:
        """Fit a Moffat profile again with this β."""
        starts = [{"fwhm": _size(moffat) * scale, "beta": beta} for scale in (0.8, 1, 1.2)]
        return self._best("moffat", starts, 1)[0]

    def _with_rim(self, disk: Proposal) -> Proposal:
        """An uneven disk moves its zeros apart. The radius follows the rim so that the first zero stays."""
        radius = _size(disk)
        if radius < _LEAST_UNEVEN_RADIUS:
            return disk
        starts = [
            {"radius": radius * (0.5 * (1 + rim / 2) / (0.5 + rim / 3)) ** 0.6, "rim": rim} for rim in _RIMS
        ]
        (uneven,) = self._best("defocus", starts, 1)
        return uneven if uneven.cost < disk.cost - _RIM_COST else disk

    def _best(self, family: str, starts: Sequence[Params], count: int) -> list[Proposal]:
        tried, kept = sorted((self._try(family, params) for params in starts), key=lambda each: each.cost), []  # type: ignore[var-annotated]
        for proposal in tried:
            if len(kept) < count and all(
                family == "motion" or abs(np.log(_size(proposal) / _size(other))) > 0.2 for other in kept
            ):
                kept.append(proposal)
        return kept if family == "box" else [self._line_search(proposal) for proposal in kept]

    def _line_search(self, best: Proposal) -> Proposal:
        """Take parabolic steps along each parameter in turn."""
        size = _size(best)
        strides = {
            "length": 0.6,
            "angle": min(40 / size, 10),
            "radius": min(0.04 * size, 0.2),
            "sigma": 0.12 * size,
            "fwhm": 0.12 * size,
        }
        for shrink in (1, 0.4):
            for key in [key for key in best.params if key in strides]:
                centre, stride = best, strides[key] * shrink
                left, right = (self._moved(centre, key, sign * stride) for sign in (-1, 1))
                bend = left.cost + right.cost - 2 * centre.cost
                jump = np.clip((left.cost - right.cost) / (2 * max(bend, 1e-9)), -2, 2)
                best = min(
                    centre, left, right, self._moved(centre, key, jump * stride), key=lambda each: each.cost
                )
        return best

    def _moved(self, proposal: Proposal, key: str, change: float) -> Proposal:
        value = proposal.params[key] + change
        return self._try(
            proposal.family, proposal.params | {key: value % 180 if key == "angle" else max(value, 0.3)}
        )

    def _try(self, family: str, params: Params) -> Proposal:
        params = {
            key: value if key == "size" else round(float(value), 1 if key == "angle" else 2)
            for key, value in params.items()
        }
        return Proposal(family, params, self.cost(family_kernel(family, params)))

    def _cepstral_lines(self) -> list[Params]:
        """A line leaves a negative peak in the cepstrum, at its own length and angle."""
        from scipy.ndimage import gaussian_filter, minimum_filter

        logarithm = np.log(self.spectrum + self.floor)
        cepstrum = fft.fftshift(
            fft.irfft2(
                logarithm - gaussian_filter(logarithm, min(self.basis.shape) / 14, mode=("wrap", "reflect")),
                self.basis.shape,
            )
        )
        cepstrum = gaussian_filter(cepstrum, 0.6)
        down, across = (
            axis - size // 2 for axis, size in zip(np.indices(cepstrum.shape), cepstrum.shape, strict=True)
        )
        length = np.hypot(down, across)
        peaks = (
            (cepstrum == minimum_filter(cepstrum, 3)) & (length >= 4) & (length <= self.limit) & (down <= 0)
        )
        order = np.argsort((cepstrum * length**0.5)[peaks])[:8]
        angles = np.degrees(np.arctan2(-down, across))[peaks][order]
        return [
            {"length": size + 1, "angle": angle % 180}
            for size, angle in zip(length[peaks][order], angles, strict=True)
        ]


def _size(proposal: Proposal) -> float:
    return next(iter(proposal.params.values()))
