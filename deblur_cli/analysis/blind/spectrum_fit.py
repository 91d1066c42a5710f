"""Propose parametric PSFs by maximising the likelihood of the power spectrum.

The fit places the zeros of a disk or a line very precisely. It overrates smooth blurs, because sharp pictures
are a little soft too; the scorer corrects that.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, field

import numpy as np
from scipy import fft
from scipy.ndimage import gaussian_filter, minimum_filter

from deblur_cli.analysis.blind.likelihood import Likelihood
from deblur_cli.base.types import Array
from deblur_cli.psf.build import family_kernel
from deblur_cli.psf.families import FAMILIES

Params = dict[str, float]
# How much brighter a disk's rim may be than its middle. A smaller disk is taken to be even.
_RIMS = (-0.6, -0.3, 0.4, 0.9, 1.6)
_LEAST_UNEVEN_RADIUS = 2.5
# The likelihood that one more parameter must earn.
_RIM_COST = 5
# A family with no sizes of its own here is tried at this many.
_SIZE_STEPS = 40
# Lines of these lengths are too short for the cepstrum, so they are tried at all of these angles.
_SHORT_LENGTHS = (3.0, 4.5, 7.0)
_ANGLES = range(0, 180, 20)
# So many peaks of the cepstrum are tried, each at least this many pixels from its middle.
_CEPSTRAL_PEAKS = 8
_SHORTEST_LAG = 4
# Sizes whose logarithms are closer than this are the same minimum.
_SAME_SIZE = 0.2
_USUAL_BETA = 2.5


@dataclass(frozen=True, order=True)
class Proposal:
    """A family's parameters, of which the first is its size, and their negative log likelihood."""

    family: str = field(compare=False)
    params: Params = field(compare=False)
    cost: float

    @property
    def size(self) -> float:
        """The first parameter."""
        return next(iter(self.params.values()))


class SpectrumFit(Likelihood):
    """Searches each family's parameters on a grid, and then by line searches."""

    def propose(self, family: str) -> list[Proposal]:
        """List the best fit of a family, and any distinct runners-up."""
        if family == "motion":
            short = [{"length": length, "angle": angle} for length in _SHORT_LENGTHS for angle in _ANGLES]
            return self._best(family, short, 1) + self._best(family, self._cepstral_lines(), 2)
        fixed = {"beta": _USUAL_BETA} if family == "moffat" else {}
        starts = ({FAMILIES[family].size_key: size} | fixed for size in self._sizes(family))
        if family != "defocus":
            return self._best(family, starts, 1)
        disk, *others = self._best(family, starts, 2)
        return [self._with_rim(disk), *others]

    def with_beta(self, moffat: Proposal, beta: float) -> Proposal:
        """Fit a Moffat profile again with this β."""
        starts = [{"fwhm": moffat.size * scale, "beta": beta} for scale in (0.8, 1, 1.2)]
        return self._best("moffat", starts, 1)[0]

    @property
    def _widest(self) -> float:
        """The greatest extent of a PSF that the windows can show."""
        return min(self.basis.shape) / 3

    def _sizes(self, family: str) -> Array:
        """List the sizes to start from. Those of a disk are close enough to miss none of its zeros."""
        widest = self._widest
        return {
            "defocus": np.r_[np.geomspace(0.9, 6, 24), 6.3 : min(widest / 2, 36) : 0.4],
            "gaussian": np.geomspace(0.5, max(widest / 8, 1), 12),
            "moffat": np.geomspace(1.2, max(widest / 8, 2), 9),
            "airy": np.geomspace(1.2, max(widest / 10, 2), 10),
            "box": np.arange(2, max(int(widest / 2), 4)),
        }.get(family, np.geomspace(*FAMILIES[family].sizes, _SIZE_STEPS))

    def _with_rim(self, disk: Proposal) -> Proposal:
        """Try uneven disks. The radius follows the rim, so that the first zero stays where it is."""
        if disk.size < _LEAST_UNEVEN_RADIUS:
            return disk
        starts = [
            {"radius": disk.size * ((1 + rim / 2) / (1 + rim / 1.5)) ** 0.6, "rim": rim} for rim in _RIMS
        ]
        (uneven,) = self._best("defocus", starts, 1)
        return uneven if uneven.cost < disk.cost - _RIM_COST else disk

    def _best(self, family: str, starts: Iterable[Params], count: int) -> list[Proposal]:
        """Refine the likeliest few starts. Lines may share a length, but other blurs must differ in size."""
        kept: list[Proposal] = []
        for proposal in sorted(self._try(family, params) for params in starts):
            is_new = all(abs(np.log(proposal.size / other.size)) > _SAME_SIZE for other in kept)
            if len(kept) < count and (is_new or family == "motion"):
                kept.append(proposal)
        return list(map(self._line_search, kept))

    def _line_search(self, best: Proposal) -> Proposal:
        """Take parabolic steps along each parameter in turn, twice. A stride moves a zero only slightly."""
        strides = {
            "length": 0.6,
            "angle": min(40 / best.size, 10),
            "radius": min(0.04 * best.size, 0.2),
            "sigma": 0.12 * best.size,
            "fwhm": 0.12 * best.size,
        }
        for shrink in (1, 0.4):
            for key in [key for key in best.params if key in strides]:
                stride = strides[key] * shrink
                left, right = (self._move(best, key, step) for step in (-stride, stride))
                curvature = left.cost + right.cost - 2 * best.cost
                vertex = np.clip((left.cost - right.cost) / (2 * max(curvature, 1e-9)), -2, 2)
                best = min(best, left, right, self._move(best, key, vertex * stride))
        return best

    def _move(self, proposal: Proposal, key: str, change: float) -> Proposal:
        value = proposal.params[key] + change
        value = value % 180 if key == "angle" else max(value, 0.3)
        return self._try(proposal.family, proposal.params | {key: value})

    def _try(self, family: str, params: Params) -> Proposal:
        params = {key: np.round(value, 1 if key == "angle" else 2).item() for key, value in params.items()}
        return Proposal(family, params, self.cost(family_kernel(family, params)))

    def _cepstral_lines(self) -> list[Params]:
        """List the lines that the cepstrum suggests: each leaves a negative peak at its length and angle."""
        shape, logarithm = self.basis.shape, np.log(self.spectrum + self.floor)
        envelope = gaussian_filter(logarithm, min(shape) / 14, mode=("wrap", "reflect"))
        cepstrum = gaussian_filter(fft.fftshift(fft.irfft2(logarithm - envelope, shape)), 0.6)
        down, across = np.argwhere(cepstrum == minimum_filter(cepstrum, 3)).T
        lags = across - shape[1] // 2 - 1j * (down - shape[0] // 2)
        is_line = (abs(lags) >= _SHORTEST_LAG) & (abs(lags) <= self._widest) & (lags.imag >= 0)
        # A long line's peak is shallower.
        depths = (cepstrum[down, across] * abs(lags) ** 0.5)[is_line]
        return [
            {"length": abs(lag) + 1, "angle": np.angle(lag, deg=True) % 180}
            for lag in lags[is_line][np.argsort(depths)[:_CEPSTRAL_PEAKS]]
        ]
