"""What kind of picture a map of blurs shows. Shares are of its structured cells."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.analysis.field import mapper_io as io
from deblur_cli.analysis.field.frame import Frame
from deblur_cli.analysis.field.layers import distances
from deblur_cli.base.types import Array

# A cell is plainly sharp or blurred with this chance, and blurred from this extent on.
_PLAINLY, _PLAIN_EXTENT = 0.85, 5
# Within this many tolerances of the leading blur, a cell has that blur.
_SAME = 2.5
# The rim is this share of each side. The bottom is not counted, since that is where subjects stand.
_RIM = 0.1
# The rim of a subject's picture is this much less sharp than the inside, and not this sharp on both sides.
_FIGURE, _BAND = 0.7, 0.25


@dataclass(frozen=True)
class Traits:
    sharp: float
    blurred: float
    uniform: float
    """Under the leading blur, among the cells that the mapper is sure of."""
    moved: float
    """Among the blurred cells: under a path."""
    bent: float
    support: float
    """Among the blurred cells: the mean chance that the kernel is about right."""
    sharp_inside: float
    sharp_rims: tuple[float, ...]
    """Along the left side, the right one and the top."""

    @classmethod
    def of(cls, frame: Frame) -> Traits:
        beliefs, layers = frame.beliefs, frame.layers
        # Blur lowers the contrast, and should not thereby count less.
        weights, sharpness = np.sqrt(beliefs.structure) * frame.counted, beliefs.families[..., io.SHARP]
        is_blurred = (sharpness < 1 - _PLAINLY) & (abs(beliefs.extents) > _PLAIN_EXTENT)
        sure = beliefs.structure * frame.counted * layers.support
        near = (
            distances(layers.extents[:, None], layers.is_path[:, None], layers.extents, layers.is_path)
            < _SAME
        )
        uniform = (near[1:] @ np.bincount(layers.labels.ravel(), sure.ravel(), len(near))).max(initial=0)
        rows, cols = (max(round(_RIM * side), 1) for side in weights.shape)
        parts = np.s_[rows:, cols:-cols], np.s_[:, :cols], np.s_[:, -cols:], np.s_[:rows]
        inside, *rims = (_mean(sharpness[part] > 0.5, weights[part]) for part in parts)
        among = beliefs.structure * frame.counted * is_blurred
        return cls(
            _mean(sharpness > _PLAINLY, weights),
            _mean(is_blurred, weights),
            float(uniform / max(sure.sum(), 1e-9)),
            _mean(beliefs.moved, among),
            _mean(beliefs.families[..., io.BENT], among),
            _mean(layers.support, among),
            inside,
            tuple(rims),
        )

    @property
    def has_sharp_subject(self) -> bool:
        """What is sharp keeps off the rim, as a figure does before its ground. A band across is no figure."""
        left, right, _ = self.sharp_rims
        return bool(np.mean(self.sharp_rims) < _FIGURE * self.sharp_inside and min(left, right) < _BAND)


def _mean(values: Array, weights: Array) -> float:
    return float((values * weights).sum() / max(weights.sum(), 1e-9))
