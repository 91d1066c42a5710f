"""The blur-map network's posterior over the blur of each cell."""

from __future__ import annotations

from dataclasses import dataclass, fields
from functools import cached_property

import numpy as np
from scipy import ndimage
from scipy.special import softmax

from deblur_cli.analysis.field import mapper_io as io
from deblur_cli.analysis.field.matching import ANGLES, LENGTHS, RADII
from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.resampling import block_means

TOLERANCE = 0.08
"""Two blurs do about the same if their extents differ by this share of the extent plus `SLACK`."""
SLACK = 4
# The network runs on squares of this side, and sees this far into their neighbours.
_PIECE = 1024
_CONTEXT = 128
# Contrast beyond this tells no more about the blur.
_FULL_CONTRAST = 0.03


@dataclass(frozen=True)
class Posterior:
    """Probabilities as (rows, columns, bins) of cells. An extent is a disk's diameter, or a path's length."""

    families: Array
    radii: Array
    lengths: Array
    angles: Array
    optics: Array
    structure: Array
    """From 0 where the picture is flat to 1."""

    @classmethod
    def of(cls, answer: Array, structure: Array) -> Posterior:
        """Turn the network's logits into probabilities."""
        *logits, optics = np.split(answer, np.cumsum(io.ANSWERS)[:-1], 2)
        families, radii, lengths, angles = (softmax(each, 2) for each in logits)
        return cls(families, radii, lengths, angles, optics, structure)

    def within(self, rim: int) -> Posterior:
        """Crop so many pixels off every side."""
        inner = slice(rim // io.CELL, -rim // io.CELL)
        return Posterior(*(getattr(self, each.name)[inner, inner] for each in fields(self)))

    @cached_property
    def moved(self) -> Array:
        """The probability of motion blur, straight or curved."""
        return self.families[..., io.LINE] + self.families[..., io.BENT]

    @cached_property
    def is_path(self) -> Array:
        """Whether motion is likelier than defocus."""
        return self.moved > self.families[..., io.DISK]

    @cached_property
    def extents(self) -> Array:
        """The likeliest extents, as complex numbers whose argument is a path's angle; 0 if sharp."""
        diameter, length = (
            np.interp(_peak(shares, "constant"), range(len(values)), values)
            for shares, values in ((self.radii, 2 * RADII), (self.lengths, LENGTHS))
        )
        turn = np.exp(1j * np.radians(ANGLES[1]) * _peak(self.angles, "wrap"))
        return np.where(self.is_path, length * turn, diameter) * (self.families[..., io.SHARP] < 0.5)

    def support(self, extents: Array, is_path: Array) -> Array:
        """Give each cell's probability that this blur does about the same as the true one."""
        size = abs(extents)[..., None].astype(np.float32)
        across = size * np.sin(np.radians(ANGLES) - np.angle(extents)[..., None]).astype(np.float32)
        radius, length, angle = (
            (shares * np.exp(-0.5 * (error / (TOLERANCE * (size + SLACK))) ** 2)).sum(2)
            for shares, error in (
                (self.radii, 2 * RADII - size),
                (self.lengths, LENGTHS - size),
                (self.angles, across),
            )
        )
        # A straight kernel is half right for a bent path.
        straight = self.moved - self.families[..., io.BENT] / 2
        return np.where(is_path, straight * length * angle, self.families[..., io.DISK] * radius)

    def optic(self, name: str, weights: Array) -> float:
        """Average one property of the lens or the camera over the cells."""
        return float(np.average(self.optics[..., io.OPTICS.index(name)], weights=weights + 1e-9))


def predict_posterior(grey: Array) -> Posterior:
    """Run the network on a grey picture. Cells are stretched a little, so that a whole number spans it."""
    tops, lefts = (range(0, side, _PIECE) for side in grey.shape)
    answer = np.block([[_answer(grey, top, left) for left in lefts] for top in tops])
    for axis, side in enumerate(grey.shape, 1):
        count = answer.shape[axis]
        place = ((np.arange(count) + 0.5) * side / count / io.CELL - 0.5).clip(0)
        below, share = place.astype(int), np.float32(place % 1).reshape(-1, *[1] * (2 - axis))
        answer = answer.take(below, axis) * (1 - share) + answer.take(below + 1, axis, mode="clip") * share

    return Posterior.of(np.moveaxis(answer[:-1], 0, 2), (answer[-1] / _FULL_CONTRAST).clip(0, 1))


def _answer(grey: Array, top: int, left: int) -> Array:
    """Give the network's planes for one piece, and then the contrast."""
    window = tuple(slice(max(first - _CONTEXT, 0), first + _PIECE + _CONTEXT) for first in (top, left))
    inputs = io.mapper_inputs(grey[window])
    ((answer,),) = run_network(
        "mapper", **{key: np.ascontiguousarray(each[None]) for key, each in inputs.items()}
    )
    contrast = np.sqrt(ndimage.uniform_filter(block_means(inputs["pixels"][0] ** 2, io.CELL), 3).clip(0))
    rows, cols = (
        slice((first - span.start) // io.CELL, -(-(min(first + _PIECE, side) - span.start) // io.CELL))
        for first, span, side in zip((top, left), window, grey.shape, strict=True)
    )
    return np.concatenate([answer, contrast[None]])[:, rows, cols]


def _peak(shares: Array, ends: str) -> Array:
    """Find the mean bin near the likeliest one."""
    near = np.array([0.3, 0.8, 1, 1, 1, 0.8, 0.3])
    mass, moment = (
        ndimage.correlate1d(shares, weights, 2, mode=ends) for weights in (near, near * np.arange(-3, 4))
    )
    best = ndimage.correlate1d(shares, [1, 2, 3, 2, 1], 2, mode=ends).argmax(2)[..., None]
    return (best + np.take_along_axis(moment, best, 2) / np.take_along_axis(mass, best, 2))[..., 0]
