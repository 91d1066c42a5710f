"""Estimate the noise from the 8×8 cosine transforms of the flattest blocks.

White noise shows in the quietest frequencies. But cameras and JPEG remove the noise just there, and leave it
at the lower frequencies that deconvolution amplifies. So a small regression, fitted on simulated files by
`training/noise.py`, reads the level that matters from the energy in each band of flat, middling and busy
blocks. It also says how far from white the noise is.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage, special

from deblur_cli.analysis.gaps import FEWEST_PIXELS, polynomial_fits
from deblur_cli.base.networks import WEIGHTS
from deblur_cli.base.types import Array
from deblur_cli.image.noise import Noise

# Each cosine coefficient's frequency down plus its frequency across.
_ORDER = np.add.outer(np.arange(8), np.arange(8)).ravel()
# The band of each coefficient. Band 0 is the mean.
_BANDS = np.digitize(_ORDER, (1, 2, 3, 4, 6, 8, 11))
# Blocks are grouped from flat to busy at these quantiles.
_GROUPS = (0.08, 0.25, 0.5, 0.8)
# Fewer blocks, or voxels, give only one level of white noise.
_FEWEST_BLOCKS = 40
_FEWEST_VOXELS = 8000
# Voxels are grouped by brightness between these quantiles, which crowd where the light rises.
_SHARES = (0.03, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.92, 0.96, 0.98, 0.99)
# The noise is read from the mean of this many coefficients, whose median is this share of its expectation.
_QUIETEST = 20
_MEDIAN_OF_20 = 0.967
# More blocks only cost time. A picture of fewer pixels than the second figure is sampled more densely.
_MOST_BLOCKS = 16000
_FEW_PIXELS = 20000
# The regression may change the logarithm of the white level by this much.
_CORRECTIONS = (-1.5, 2.5)
# A group of like brightness needs this many blocks. Beyond the second figure, more give it no more weight.
_FEWEST_IN_GROUP = 12
_MOST_IN_GROUP = 100
# The levels must span this many σ to show a slope.
_LEAST_SPAN = 4
# The fitted variance stays above this share of the least that was measured.
_LEAST_VARIANCE = 0.3
# A volume's slope counts from this many standard errors on, if it raises the variance by this share.
_SIGNIFICANT = 6
_LEAST_VOLUME_RISE = 0.15
_DCT = fft.dctn(np.eye(64).reshape(64, 8, 8), axes=(1, 2), norm="ortho").reshape(64, 64)


@dataclass(frozen=True)
class Blocks:
    """Each block's mean and squared coefficients, flattest first."""

    levels: Array
    energies: Array
    images: Sequence[Array]
    whole: bool = True
    """Blocks with holes have no spectrum, so their noise is spread evenly over the coefficients."""

    @classmethod
    def of(cls, images: Sequence[Array], limits: tuple[float, float] = (-np.inf, np.inf)) -> Blocks:
        """Sample the blocks of grey images that are neither constant nor saturated at the `limits`."""
        usable = [image for image in images if min(image.shape[-2:]) >= 8]
        # A stride that is not 8 straddles JPEG's grid in every way.
        stride = 7 if sum(image.size for image in usable) > _FEW_PIXELS else 3
        cut = [
            sliding_window_view(image, (8, 8), (-2, -1))[..., ::stride, ::stride, :, :].reshape(-1, 64)
            for image in usable
        ]
        blocks = np.concatenate(cut or [np.zeros((0, 64))])
        blocks = blocks[:: 1 + len(blocks) // _MOST_BLOCKS]
        seen = 64 - np.isnan(blocks).sum(1)
        varied = np.fmax.reduce(blocks, 1) > np.fmin.reduce(blocks, 1)
        complete, measurable = varied & (seen == 64), varied & (seen >= FEWEST_PIXELS)
        whole = bool(2 * complete.sum() >= measurable.sum())
        blocks = blocks[complete if whole else measurable]
        clear = ((blocks <= limits[0]) | (blocks >= limits[1])).sum(1) <= 2
        blocks = blocks[clear] if clear.sum() >= max(_FEWEST_BLOCKS, 0.05 * clear.size) else blocks
        if not whole:
            levels, variances = polynomial_fits(blocks)
            return cls(levels, np.outer(_MEDIAN_OF_20 * variances, np.ones(64)), usable, whole)
        levels = blocks.mean(1)
        energies = ((blocks - levels[:, None]) @ _DCT.astype(blocks.dtype)).astype(float) ** 2
        order = np.argsort(energies[:, np.isin(_ORDER, (1, 2))].sum(1), kind="stable")
        return cls(levels[order].astype(float), energies[order], usable)

    @cached_property
    def quiet(self) -> Array:
        """Each block's mean energy at the frequencies where the picture has least."""
        busy = self.energies[len(self.energies) // 2 :].mean(0)
        return self.energies[:, 1 + np.argsort(busy[1:])[:_QUIETEST]].mean(1)

    def white_level(self) -> float:
        """Return the noise's standard deviation, if it is white, from the flatter half of the blocks."""
        if not len(self.levels):
            return 0.0
        return float(np.median(self.quiet[: len(self.levels) // 2 + 1]) / _MEDIAN_OF_20) ** 0.5

    def features(self) -> Array:
        """Return the regression's inputs: each band's energy in flat to busy blocks, and the blockiness."""
        groups = np.split(self.energies, np.multiply(_GROUPS, len(self.levels)).astype(int))
        bands = (
            means[band == _BANDS] for means in (group.mean(0) for group in groups) for band in range(1, 8)
        )
        energies, white = np.ravel([(band.mean(), band.min()) for band in bands]), self.white_level()
        # The logarithms are limited and scaled to suit the regression's hidden units.
        return np.append(np.log(energies / white**2 + 0.01).clip(max=14) / 3, self._blockiness(white))

    def _blockiness(self, white: float) -> Array:
        """Return how unevenly small third differences fall on a grid of period 8, as JPEG leaves them."""
        found = []
        for image in self.images[:4]:
            for view in (image, image.mT):
                kinks = np.fmin(abs(np.diff(view[..., ::2, :], 3)), 25 * white)
                kinks = kinks.reshape(-1, kinks.shape[-1]).mean(0) / white
                if len(kinks) >= 8:
                    phases = kinks[: len(kinks) // 8 * 8].reshape(-1, 8).mean(0) + 1e-6
                    found.append(np.log([phases.max() / np.median(phases), np.median(phases) / phases.min()]))
        return 4 * np.mean(found or np.zeros((1, 2)), axis=0)


def photograph_noise(blocks: Blocks) -> tuple[float, float]:
    """Return the standard deviation that matters to deconvolution, and the chance that it is not white."""
    white = blocks.white_level()
    if len(blocks.levels) < _FEWEST_BLOCKS or white == 0 or not blocks.whole:
        return white, 0.0
    *hidden, (last, bias) = _regression()
    x = blocks.features()
    for weights, offset in hidden:
        x = np.tanh(x @ weights + offset)
    correction, odds = x @ last + bias
    return white * float(np.exp(np.clip(correction, *_CORRECTIONS))), float(special.expit(odds))


def photon_noise(blocks: Blocks, least_rise: float = 0.2) -> Noise:
    """Fit variance = slope·level + floor through groups of blocks of like brightness.

    The noise counts as constant unless its variance rises by the share `least_rise` over the picture.
    """
    white, levels = blocks.white_level(), blocks.levels
    if len(levels) < _FEWEST_BLOCKS or white == 0:
        return Noise(white)
    # Equal counts resolve the sky; equal steps reach the few bright blocks.
    cuts = np.union1d(
        np.quantile(levels, np.linspace(0, 1, 9)), np.linspace(levels.min(), np.quantile(levels, 0.995), 9)
    )
    groups = [np.flatnonzero(np.digitize(levels, cuts) == number) for number in range(1, len(cuts))]
    # The busiest quarter of each group is left out.
    groups = [group[: len(group) * 3 // 4] for group in groups if len(group) >= _FEWEST_IN_GROUP]
    level, variance = (
        np.array([np.median(values[group]) for group in groups])
        for values in (levels, blocks.quiet / _MEDIAN_OF_20)
    )
    if len(groups) < 2 or np.ptp(level) < _LEAST_SPAN * white:
        return Noise(white)
    weights = np.minimum(list(map(len, groups)), _MOST_IN_GROUP) ** 0.5 / (variance + 0.1 * white**2)
    slope, floor = np.polyfit(level, variance, 1, w=weights)
    if slope * np.ptp(level) < least_rise * variance.min():
        return Noise(white)
    floor = max(floor, _LEAST_VARIANCE * variance.min() - slope * level.min())
    return Noise(float(slope * levels.mean() + floor) ** 0.5, float(slope), float(floor))


def stack_noise(windows: Sequence[Array], saturation: float) -> Noise | None:
    """Fit variance = slope·level + floor to volumes, or return None unless their noise plainly follows it.

    A blur leaves nothing that alternates along all three axes, so every voxel counts, and the law is exact
    enough to be followed down to the camera's offset.
    """
    rows, inner = [], np.s_[1:-1, 1:-1, 1:-1]
    for window in (each[:32, :160, :160] for each in windows if min(each.shape) >= 4):
        unusable = ~(window < saturation)
        window = np.where(unusable, 0, window)
        squares, levels = np.diff(np.diff(np.diff(window, 2, 0), 2, 1), 2, 2) ** 2 / 6**3, window
        for axis in range(3):
            # The voxels add to that difference's variance by the squares of its weights.
            levels = ndimage.convolve1d(levels, (1 / 6, 4 / 6, 1 / 6), axis)
        usable = ~ndimage.maximum_filter(unusable, (3, 5, 5))[inner]
        rows.append(
            [
                each[usable]
                for each in (ndimage.uniform_filter(window, (3, 5, 5))[inner], levels[inner], squares)
            ]
        )
    if sum(len(row[0]) for row in rows) < _FEWEST_VOXELS:
        return None
    surroundings, levels, squares = np.concatenate(rows, 1)
    # Grouping by a voxel's own level would sort its noise too. The brightest may show real detail.
    groups = np.digitize(surroundings, np.quantile(surroundings[::7], _SHARES))
    counts = np.bincount(groups, minlength=len(_SHARES) + 1)[:-1]
    if counts.min() < 10:
        return None

    def means(values: Array) -> Array:
        return np.bincount(groups, values)[: len(counts)] / counts

    # A cosmic ray or a hot pixel counts as no more than 4σ.
    level, variance = means(levels), means(np.minimum(squares, 16 * np.append(means(squares), 0)[groups]))
    if not variance.min() > 0:
        return None
    (slope, floor), errors = np.polyfit(level, variance, 1, w=counts**0.5 / variance, cov=True)
    if (
        slope < _SIGNIFICANT * errors[0, 0] ** 0.5
        or slope * np.ptp(level) < _LEAST_VOLUME_RISE * variance.min()
    ):
        return None
    return Noise(float(np.average(variance, weights=counts)) ** 0.5, float(slope), float(floor))


@cache
def _regression() -> list[tuple[Array, Array]]:
    with np.load(WEIGHTS / "noise.npz") as file:
        arrays = [file[f"arr_{number}"] for number in range(len(file))]
    return list(zip(arrays[::2], arrays[1::2], strict=True))
