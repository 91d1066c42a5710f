"""Cluster the cells of a blur map into a few segments, each with one PSF.

Cells of one thing at one distance share a kernel, so the errors of their estimates average out.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.analysis.field import mapper_io as io
from deblur_cli.analysis.field.posterior import SLACK, TOLERANCE, Posterior
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.psf.field import Field
from deblur_cli.psf.spec import BlurSpec

_MOST_LAYERS = 11
# Segments are chosen among so many cells' blurs, by the votes of at most so many cells.
_CANDIDATES = 200
_VOTERS = 4000
# A layer must serve this share of the blurred cells' weight, and this much of it in any case.
_LEAST_SHARE = 0.012
_LEAST_WEIGHT = 1.5
# No lens is perfect. Up to this extent a place counts as sharp.
_SHARP_EXTENT = 2.2
# How far a disk is from a path of the same extent, in tolerances.
_OTHER_FAMILY = 5


@dataclass(frozen=True)
class Segments:
    """Each segment's blur, and each cell's segment. Segment 0 is left as it is."""

    extents: Array
    is_path: Array
    labels: Array
    support: Array
    """For each cell, the chance that its layer's kernel is about right."""
    softness: float
    rim: float
    curve: Curve

    def spec(self, scale: int = 1) -> BlurSpec:
        """Describe the field, for the picture that was binned by `scale` to find it."""
        field = Field(self.labels, self.support, scale)
        return BlurSpec("field", field.to_params(), cells=tuple(self._specs(scale)))

    def _specs(self, scale: int = 1) -> list[BlurSpec]:
        shape = {"rim": round(self.rim, 1), "soft": round(self.softness, 1)}
        return [
            BlurSpec("motion", {"length": round(size + 1, 1), "angle": round(angle % 180, 1)})
            if is_path
            else BlurSpec("defocus", {"radius": round(size / 2, 1), **shape})
            for size, angle, is_path in zip(
                (scale * abs(self.extents[1:])).tolist(),
                np.angle(self.extents[1:], deg=True).tolist(),
                self.is_path[1:],
                strict=True,
            )
        ]


def segment(posterior: Posterior, counted: Array | bool = True) -> Segments:
    """Cluster the cells. Those that are not `counted` are left as they are."""
    own, own_is_path = posterior.extents, posterior.is_path
    is_blurred = (abs(own) > _SHARP_EXTENT) & counted
    certainty = posterior.support(own, own_is_path)
    weights = posterior.structure * certainty * is_blurred
    extents, is_path = _choose_blurs(own[is_blurred], own_is_path[is_blurred], weights[is_blurred])
    extents, is_path = np.r_[0, extents], np.r_[False, is_path]
    apart = distances(own[..., None], own_is_path[..., None], extents, is_path)
    labels = (apart.argmin(2) * is_blurred).astype(np.uint8)
    lens = weights * ~own_is_path
    gamma, shoulder = (posterior.optic(name, weights) for name in ("gamma", "shoulder"))
    return Segments(
        extents,
        is_path,
        labels,
        np.where(
            labels, posterior.support(extents[labels], is_path[labels]), posterior.families[..., io.SHARP]
        ),
        float(np.clip(posterior.optic("softness", lens), 0, 1)),
        float(np.clip(posterior.optic("rim", lens), -0.7, 1.3)),
        Curve(round(float(np.clip(gamma, 1, 2.6)), 2), round(float(np.clip(shoulder, 0, 0.7)), 2)),
    )


def _choose_blurs(own: Array, own_is_path: Array, weights: Array) -> tuple[Array, Array]:
    """Add the blur that serves the unserved cells best, then move each to the mean of those it serves."""
    step = len(own) // _VOTERS + 1
    own, own_is_path, weights = own[::step], own_is_path[::step], step * weights[::step]
    if weights.sum() <= _LEAST_WEIGHT:
        return own[:0], own_is_path[:0]
    picks = np.searchsorted(weights.cumsum(), (np.arange(_CANDIDATES) + 0.5) / _CANDIDATES * weights.sum())
    service = np.exp(
        -0.5 * distances(own[:, None], own_is_path[:, None], own[picks], own_is_path[picks]) ** 2
    )
    served, chosen = np.zeros((len(own), 1)), list[int]()
    while len(chosen) < _MOST_LAYERS:
        gains = weights @ (service - served).clip(0)
        if chosen and gains.max() < max(_LEAST_SHARE * weights.sum(), _LEAST_WEIGHT):
            break
        chosen.append(picks[gains.argmax()])
        served = np.maximum(served, service[:, [gains.argmax()]])
    extents, is_path = own[chosen], own_is_path[chosen]
    for _ in range(3):
        apart = distances(own[:, None], own_is_path[:, None], extents, is_path)
        votes = weights[:, None] * np.exp(-0.25 * apart**2) * (apart == apart.min(1)[:, None])
        # A line is the same either way round.
        aligned = own[:, None] * np.sign((own[:, None] * extents.conj()).real)
        extents = ((votes * aligned).sum(0) + 1e-9 * extents) / (votes.sum(0) + 1e-9)
    order = np.lexsort((abs(extents), is_path))
    return np.where(is_path, extents, abs(extents))[order], is_path[order]


def distances(one: Array, one_is_path: Array, other: Array, other_is_path: Array) -> Array:
    """Measure how far apart blurs are, given by their extents and kinds, in units of `TOLERANCE`."""
    unit = TOLERANCE * ((abs(one) + abs(other)) / 2 + SLACK)
    alike = np.minimum(abs(one - other), abs(one + other)) / unit
    unlike = abs(abs(one) - abs(other)) / unit + _OTHER_FAMILY * (other != 0)
    return np.where(one_is_path == other_is_path, alike, unlike)
