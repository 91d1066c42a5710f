"""A quick measure of the blur where a photograph is sharpest, for ranking many pictures.

The blur-map network reads a few salient patches, and nothing is deconvolved, so the cost does not grow with
the picture. `benchmarks/sorting.py` measures the ranking and its time.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from deblur_cli.analysis.blind.patches import Pyramid, salient_pyramids
from deblur_cli.analysis.field import mapper_io as io
from deblur_cli.analysis.field.posterior import predict_posterior
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.image.tone import IDENTITY

SHARP_RADIUS = 0.9
"""A PSF of a smaller RMS radius, in pixels, is as good as none."""
# The sharpest part is this share of the detail. Cells count by this power of their contrast, since the
# network can only guess in flat ones.
_SHARPEST = 0.2
_CONTRAST_POWER = 3
# A blur that still has this RMS radius at half the resolution is measured better there.
_WIDE = 2
_FACTORS = (2, 4, 8)
_LEAST_SIDE = 96
# Cells whose radius is within this share of the picture's have the same blur.
_SAME = 0.25


@dataclass(frozen=True)
class Sharpness:
    """The blur of a picture's sharpest part."""

    radius: float
    """The PSF's RMS radius, in pixels."""
    family: str
    """defocus, motion or shake."""
    extent: complex
    """A disk's diameter or a path's length, in pixels. Its argument is a path's angle."""
    blurred: float
    """The probability that the part is blurred."""
    support: float
    """The probability that a disk or a line of this extent is about right."""


def measure_sharpness(stats: ImageStatistics) -> Sharpness:
    """Measure the blur of a 2-D picture at the finest scale that holds it."""
    pyramids = salient_pyramids(stats)
    found = _at_scale(pyramids[:2], 1)
    for factor in _FACTORS:
        if min(pyramids[0].shape) < _LEAST_SIDE * factor:
            break
        coarser = _at_scale(pyramids[:1], factor)
        if coarser.radius < _WIDE * factor:
            break
        found = coarser
    return found


def _at_scale(pyramids: Sequence[Pyramid], factor: int) -> Sharpness:
    posteriors = [predict_posterior(each.patch(IDENTITY, factor).encoded) for each in pyramids]
    cells = [
        (each.extents, each.is_path, each.structure, each.support(each.extents, each.is_path), each.families)
        for each in posteriors
    ]
    extents, is_path, contrast, support, families = (
        np.concatenate([each.reshape(-1, *each.shape[2:]) for each in maps])
        for maps in zip(*cells, strict=True)
    )
    blurred = 1 - families[:, io.SHARP]
    # Sharp cells have no extent, and are ordered by how sure the network is of them.
    radii = np.where(extents == 0, blurred, abs(extents) / np.where(is_path, math.sqrt(12), math.sqrt(8)))
    weights = contrast**_CONTRAST_POWER + 1e-12
    radius = float(np.quantile(radii, _SHARPEST, weights=weights, method="inverted_cdf"))
    weights *= abs(radii - radius) <= _SAME * radius
    shares = np.average(families, 0, weights)
    is_moved = shares[io.LINE] + shares[io.BENT] > shares[io.DISK]
    family = "defocus" if not is_moved else "motion" if shares[io.LINE] > 3 * shares[io.BENT] else "shake"
    extent = extents[np.argmax(weights * (support + 1e-9) * (is_path == is_moved))]
    return Sharpness(
        factor * radius,
        family,
        factor * complex(extent),
        float(np.average(blurred, weights=weights)),
        float(np.average(support, weights=weights)),
    )
