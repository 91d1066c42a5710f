"""The whole picture in grey, at the scale that suits its blur, with what the mapper makes of it."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deblur_cli.analysis.blind.view import Place, View, binned
from deblur_cli.analysis.field.layers import Layers, layers_of
from deblur_cli.analysis.field.mapping import Beliefs, beliefs_about
from deblur_cli.base.types import Array, Shape
from deblur_cli.image.part import Part
from deblur_cli.image.planes import filled
from deblur_cli.image.tone import STRAIGHT
from deblur_cli.psf.blur import Blur

# The first look is at no more than so many pixels, and no look at more than the second figure.
_FIRST_PIXELS, _MOST_PIXELS = 1_600_000, 6_500_000
# The networks know blurs between these extents best. A path may be twice as long.
_NARROW, _WIDE = 7, 24
_LEAST_SIDE, _COARSEST, _BAND = 200, 16, 2**22


@dataclass(frozen=True)
class Frame:
    """Only the cells of `part` count, if there is one."""

    place: Place
    scale: int
    part: Part | None = None

    @classmethod
    def at_a_glance(cls, place: Place, part: Part | None) -> Frame:
        excess = math.prod(place.plane.shape) / _FIRST_PIXELS
        return cls(place, min(2 ** max(math.ceil(math.log(excess, 4)), 0), _COARSEST), part)

    @cached_property
    def at_its_best(self) -> Frame:
        """At the finer or coarser scale where the blur has a size that the networks know."""
        frame, shape = self, self.place.plane.shape
        while (
            frame._usual_extent < _NARROW and frame.scale > 1 and 4 * frame.view.stored.size <= _MOST_PIXELS
        ):
            frame = Frame(self.place, frame.scale // 2, self.part)
        if (
            frame is self
            and self._usual_extent > _WIDE
            and _COARSEST > self.scale <= min(shape) / _LEAST_SIDE / 2
        ):
            return Frame(self.place, 2 * self.scale, self.part)
        return frame

    @cached_property
    def view(self) -> View:
        place, scale, (black, white) = self.place, self.scale, self.place.span
        rows, cols = place.plane.shape
        step, bands = scale * max(_BAND // cols // scale, 1), []
        for top in range(0, rows, step):
            grey = filled(*place.plane.read((slice(top, min(top + step, rows)), slice(0, cols)))).mean(0)
            bands.append((binned(grey, scale) - np.float32(black)) / np.float32(white - black))
        return View.of(np.concatenate(bands)[None], STRAIGHT, place.noise / scale**0.6, place.white)

    @cached_property
    def beliefs(self) -> Beliefs:
        return beliefs_about(self.view.stored)

    @cached_property
    def counted(self) -> Array:
        """The cells that are to be restored."""
        shape = self.beliefs.structure.shape
        if self.part is None:
            return np.ones(shape, bool)
        return self.part.holds(*_middles(shape, self.place.plane.shape))

    @cached_property
    def layers(self) -> Layers:
        return layers_of(self.beliefs, self.counted)

    def support_for(self, blur: Blur) -> float:
        """Among the cells that moved: the mean chance that this blur's path is about right there."""
        beliefs, cells = self.beliefs, self.beliefs.structure.shape
        extents = np.array([_extent(kernel) for kernel in blur.kernels[:, 0, 0]]) / self.scale
        labels = blur.field.labels if blur.field else np.zeros((1, 1), int)
        own = extents[labels[np.ix_(*_middles(cells, labels.shape))]]
        weights = beliefs.structure * beliefs.moved * self.counted + 1e-9
        return float(np.average(beliefs.support(own, np.ones(cells, bool)), weights=weights))

    @cached_property
    def _usual_extent(self) -> float:
        """The lower third's, among the blurred cells."""
        layers = self.layers
        weights = self.beliefs.structure * (layers.labels > 0) * layers.support
        extents = (abs(layers.extents) / (1 + layers.is_path))[layers.labels]
        return float(np.quantile(extents, 1 / 3, weights=weights + 1e-9, method="inverted_cdf"))


def _middles(cells: Shape, shape: Shape) -> list[Array]:
    """The rows and the columns of `shape` that the cells' middles lie in."""
    return [((np.arange(n) + 0.5) * size / n).astype(int) for n, size in zip(cells, shape, strict=True)]


def _extent(kernel: Array) -> complex:
    """Of the line with the kernel's spread along its main axis."""
    moments = np.cov(np.indices(kernel.shape).reshape(2, -1), aweights=kernel.ravel().clip(0), ddof=0)
    (_, along), ((_, down), (_, across)) = np.linalg.eigh(moments)
    return complex(across, -down) * math.sqrt(12 * max(along, 0))
