"""The blur map of a whole picture, at the scale that suits its blur, and statistics of its layout."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from deblur_cli.analysis.blind.patches import Pyramid
from deblur_cli.analysis.field.cells import Cells
from deblur_cli.analysis.field.intent import intent_planes, probability_of_blur
from deblur_cli.analysis.field.segments import Segments, segment
from deblur_cli.base.types import Array
from deblur_cli.image.region import Region
from deblur_cli.methods.parts.restorer import Restoration
from deblur_cli.psf.spec import BlurSpec

# The first map is made from at most so many pixels, and no map from more than the second figure.
_FIRST_PIXELS = 800_000
_MOST_PIXELS = 1_600_000
# The restorer does best with blurs between these RMS radii.
_NARROW = 2.5
_WIDEST = 7
# It underrates any RMS radius beyond this one.
_UNREADABLE = 9
_LEAST_SIDE = 110
# If this share of a binned picture looks sharp, a finer map may show its blur.
_SOME_SHARP = 0.2
# A cell is plainly blurred from this RMS radius on.
_PLAIN_RADIUS = 1.7
# A share of the picture that catches the eye.
_SOME = 0.15


class Summary(NamedTuple):
    """Statistics of the cells that have structure. All but two are shares of them, from 0 to 1."""

    sharp: float
    blurred: float
    unevenness: float
    """The standard deviation of the PSF's size and shape, over its size."""
    trend: float
    """The part of that which runs linearly across the frame, as under a camera's roll."""
    moved: float
    """Among the blurred cells: under motion rather than defocus."""
    bent: float
    """Among the blurred cells: under a curved path."""

    @property
    def is_shallow(self) -> bool:
        """Whether some of the picture is sharp and some is not, as under a shallow depth of field."""
        return min(self.sharp, self.blurred) > _SOME


@dataclass(frozen=True)
class BlurMap:
    """The map of a pyramid's area, binned by `factor`. Only the cells of `part` count, if there is one."""

    pyramid: Pyramid
    factor: int
    part: Region | None = None

    @classmethod
    def of(cls, pyramid: Pyramid, part: Region | None) -> BlurMap:
        """Map a picture at a scale that bounds the cost, and again if its blur is hard to read there."""
        pixels = math.prod(pyramid.shape)
        found = cls(pyramid, 2 ** max(math.ceil(math.log(pixels / _FIRST_PIXELS, 4)), 0), part)
        is_narrow = found.radius < _NARROW or found.summary.sharp > _SOME_SHARP
        if is_narrow and found.factor > 1 and 4 * pixels / found.factor**2 <= _MOST_PIXELS:
            found = cls(pyramid, found.factor // 2, part)
        while found.radius > _UNREADABLE and 2 * found.factor * _LEAST_SIDE <= min(pyramid.shape):
            found = cls(pyramid, 2 * found.factor, part)
        return found

    @cached_property
    def cells(self) -> Cells:
        """The blur of each cell."""
        return self.pyramid.cells(self.factor, max(self.pyramid.shape))

    @cached_property
    def segments(self) -> Segments:
        """The cells, grouped by their blur."""
        return segment(self.cells, self._counted)

    @cached_property
    def radius(self) -> float:
        """The PSF's RMS radius in binned pixels, at the lower third of the blurred detail."""
        return self.radius_at(1 / 3, self.cells.restoration.input_error * (self.segments.labels > 0))

    def radius_at(self, share: float, weights: Array) -> float:
        """Give a weighted quantile of the cells' RMS radii, in binned pixels."""
        return float(
            np.quantile(self.cells.restoration.radius, share, weights=weights + 1e-9, method="inverted_cdf")
        )

    @property
    def scale(self) -> int:
        """The finest binning at which the blur is not too wide for the restorer."""
        return 2 ** max(math.ceil(math.log2(self.radius * self.factor / _WIDEST + 1e-9)), 0)

    @property
    def spec(self) -> BlurSpec:
        """The map as a field of blurs."""
        return self.segments.spec(self.factor, self.scale)

    @cached_property
    def summary(self) -> Summary:
        """How much of the picture is sharp or blurred, where, and by what."""
        cells = self.cells
        is_sharp, is_blurred = cells.extents == 0, cells.restoration.radius > _PLAIN_RADIUS
        structure = cells.structure * self._counted
        # Blur lowers the contrast, and should not thereby count less.
        anywhere = np.sqrt(structure)
        kinds = cells.is_path, cells.is_path * (1 - cells.straightness)
        return Summary(
            _mean(is_sharp, anywhere),
            _mean(is_blurred, anywhere),
            *_variation(cells.restoration, structure * cells.restoration.input_error),
            *(_mean(each, structure * is_blurred) for each in kinds),
        )

    @cached_property
    def blurred(self) -> float:
        """The probability that the blur, as this scale shows it, was not meant."""
        return probability_of_blur([intent_planes(self.cells)[:, self._counted]])

    @cached_property
    def _counted(self) -> Array:
        cells = self.cells.structure.shape
        if self.part is None:
            return np.ones(cells, bool)
        pairs = zip(cells, self.pyramid.shape, strict=True)
        return self.part.holds(
            *(((np.arange(count) + 0.5) * size / count).astype(int) for count, size in pairs)
        )


def _variation(found: Restoration, weights: Array) -> list[float]:
    """Give the PSF's RMS change across the frame, and that of a plane through it, over its size."""
    roots = np.sqrt((weights + 1e-12) / (weights + 1e-12).sum()).reshape(-1, 1)
    stretch = found.radius * found.elongation / 2
    blurs = np.stack([found.radius, stretch.real, stretch.imag], 2).reshape(-1, 3)
    mean = (roots**2 * blurs).sum(0)
    places, changes = roots * np.c_[np.argwhere(weights >= 0), np.ones(weights.size)], roots * (blurs - mean)
    plane = places @ np.linalg.lstsq(places, changes)[0]
    return [float(np.linalg.norm(each) / (mean[0] + 1)) for each in (changes, plane)]


def _mean(values: Array, weights: Array) -> float:
    return float((values * weights).sum() / max(weights.sum(), 1e-9))
