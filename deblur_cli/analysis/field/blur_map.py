"""The blur map of a whole picture, at the scale that suits its blur, and statistics of its layout."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deblur_cli.analysis.blind.patches import Pyramid
from deblur_cli.analysis.field import mapper_io as io
from deblur_cli.analysis.field.posterior import Posterior, predict_posterior
from deblur_cli.analysis.field.segments import Segments, distances, segment
from deblur_cli.base.types import Array
from deblur_cli.image.region import Region
from deblur_cli.image.tone import IDENTITY

# The first map is made from at most so many pixels, and no map from more than the second figure.
_FIRST_PIXELS = 1_600_000
_MOST_PIXELS = 6_500_000
# The network knows blurs between these extents best. A path may be twice as long.
_NARROW = 7
_WIDE = 24
_LEAST_SIDE = 200
_COARSEST = 16
# A cell is plainly sharp or blurred with this probability, and blurred from this extent on.
_PLAINLY = 0.85
_PLAIN_EXTENT = 5
# Within this many tolerances of the commonest blur, a cell has that blur.
_SAME = 2.5


class Summary(NamedTuple):
    """Shares of the picture's structured cells, each from 0 to 1."""

    sharp: float
    blurred: float
    uniform: float
    """Under the commonest blur, among the cells that the network is sure of."""
    moved: float
    """Among the blurred cells: under motion rather than defocus."""
    bent: float
    """Among the blurred cells: under a curved path."""
    confidence: float
    """Among the blurred cells: the mean probability that the PSF is about right."""
    sharp_centre: float
    sharp_rim: float
    blurred_centre: float
    blurred_rim: float


@dataclass(frozen=True)
class BlurMap:
    """The map of a pyramid's area, binned by `factor`. Only the cells of `part` count, if there is one."""

    pyramid: Pyramid
    factor: int
    part: Region | None = None

    @classmethod
    def coarse(cls, pyramid: Pyramid, part: Region | None) -> BlurMap:
        """Map a picture at a scale that bounds the cost."""
        excess = math.prod(pyramid.shape) / _FIRST_PIXELS
        return cls(pyramid, min(2 ** max(math.ceil(math.log(excess, 4)), 0), _COARSEST), part)

    def at_best_scale(self) -> BlurMap:
        """Map it again at a finer or coarser scale, if the blur has a size there that the network knows."""
        found, shape = self, self.pyramid.shape
        while (
            found.extent < _NARROW
            and found.factor > 1
            and 4 * math.prod(shape) / found.factor**2 <= _MOST_PIXELS
        ):
            found = BlurMap(self.pyramid, found.factor // 2, self.part)
        has_room = _COARSEST > self.factor <= min(shape) / _LEAST_SIDE / 2
        if found is self and self.extent > _WIDE and has_room:
            return BlurMap(self.pyramid, 2 * self.factor, self.part)
        return found

    @cached_property
    def posterior(self) -> Posterior:
        """The network's answer for each cell."""
        return predict_posterior(self.pyramid.whole(IDENTITY, self.factor).encoded)

    @cached_property
    def segments(self) -> Segments:
        """The cells, grouped by their blur."""
        return segment(self.posterior, self._counted)

    @cached_property
    def extent(self) -> float:
        """The blur's extent in binned pixels, at the lower third of the blurred cells. A path counts half."""
        segments = self.segments
        weights = self.posterior.structure * (segments.labels > 0) * segments.support
        extents = (abs(segments.extents) / (1 + segments.is_path))[segments.labels]
        return float(np.quantile(extents, 1 / 3, weights=weights + 1e-9, method="inverted_cdf"))

    @cached_property
    def summary(self) -> Summary:
        """How much of the picture is sharp or blurred, where, and by what."""
        posterior, segments = self.posterior, self.segments
        sharpness = posterior.families[..., io.SHARP]
        is_sharp = sharpness > _PLAINLY
        is_blurred = (sharpness < 1 - _PLAINLY) & (abs(posterior.extents) > _PLAIN_EXTENT)
        structure = posterior.structure * self._counted
        sure = np.bincount(
            segments.labels.ravel(), (structure * segments.support).ravel(), len(segments.extents)
        )
        apart = distances(
            segments.extents[:, None], segments.is_path[:, None], segments.extents, segments.is_path
        )
        uniform = ((apart < _SAME)[1:] @ sure).max(initial=0) / max(sure.sum(), 1e-9)
        down, across = np.meshgrid(*(np.linspace(-1, 1, side) for side in structure.shape), indexing="ij")
        # Subjects stand near the middle, and often reach the bottom.
        centre = np.exp(-4 * (np.minimum(down, down / 2) ** 2 + across**2))
        # Blur lowers the contrast, and should not thereby count less.
        anywhere = np.sqrt(structure)
        places = anywhere * centre, anywhere * (1 - centre) ** 8
        kinds = posterior.moved, posterior.families[..., io.BENT], segments.support
        return Summary(
            _mean(is_sharp, anywhere),
            _mean(is_blurred, anywhere),
            float(uniform),
            *(_mean(each, structure * is_blurred) for each in kinds),
            *(_mean(each, weights) for each in (is_sharp, is_blurred) for weights in places),
        )

    @cached_property
    def _counted(self) -> Array:
        cells = self.posterior.structure.shape
        if self.part is None:
            return np.ones(cells, bool)
        pairs = zip(cells, self.pyramid.shape, strict=True)
        return self.part.holds(
            *(((np.arange(count) + 0.5) * size / count).astype(int) for count, size in pairs)
        )


def _mean(values: Array, weights: Array) -> float:
    return float((values * weights).sum() / max(weights.sum(), 1e-9))
