"""Choose the region of interest: the whole picture, unless `only` or `region` says that the blur is local."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np
from scipy.ndimage import binary_dilation, minimum_filter

from deblur_cli.analysis.sharp_parts import CELL, sharp_cells
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.base.types import Array
from deblur_cli.engine.decisions.budget import Memory
from deblur_cli.engine.plan import Degradation
from deblur_cli.engine.roi import RegionOfInterest
from deblur_cli.image.region import Region

# This many cells around a part help to tell whether its corners are sharp.
_AROUND_CELLS = 12
# Sharp detail outside a mask shows this many cells inside it.
_RIM_CELLS = 2
# Detail beyond a true outline shows one cell into it, and up to this many more the plainer it is.
_LEAK_CELLS = 0.75
# At least this share of a sharp scene is taken to be plainly sharp.
_LEAST_PLAIN = 0.1
# The search for sharp parts holds a few maps of the cells, the largest of them their labels.
_BYTES_PER_CELL = 20


def choose_roi(
    degradation: Degradation, stats: ImageStatistics, only: Region | None, has_region: bool, memory: Memory
) -> RegionOfInterest | None:
    """Return the part of the picture to restore, or None for all of it."""
    if only is None and not has_region:
        return None
    plane, blur, noise = stats.planes[0], degradation.blur, degradation.noise
    frame, kernel = plane.shape[-2:], blur.typical.reshape(-1, *blur.shape[-2:]).sum(0).clip(0)
    kernel = np.pad(kernel / kernel.sum(), [(0, 1 - side % 2) for side in kernel.shape])
    part, sharp = only or Region((0, 0, *frame[::-1])), None
    if len(stats.planes) == 1 and degradation.is_picture and not blur.varies and kernel.max() < 1:
        # Noise that was understated would pass for detail.
        noise = replace(noise, sigma=max(noise.sigma, stats.noise[0] * stats.full_scale))
        before = [min(_AROUND_CELLS, span.start // CELL) for span in part.window]
        area = tuple(
            slice(span.start - CELL * count, min(span.stop + CELL * _AROUND_CELLS, size))
            for span, count, size in zip(part.window, before, frame, strict=True)
        )
        needed = _BYTES_PER_CELL * math.prod(span.stop - span.start for span in area) // CELL**2
        memory.require(needed, "give a larger --memory, or a smaller part with --only")
        cells = sharp_cells(plane, area, kernel, noise, stats.saturation, is_expected=only is not None)
        rows, cols = (-(-side // CELL) for side in part.box[:1:-1])
        cells, plain = cells[:, before[0] :, before[1] :][:, :rows, :cols]
        if part.outline is not None:
            cells = _sharp_in_mask(cells, plain, part.outline[::CELL, ::CELL])
        sharp = cells if cells.any() else None
    return None if only is None and sharp is None else RegionOfInterest(frame, part, sharp, kernel)


def _sharp_in_mask(likely: Array, plain: Array, inside: Array) -> Array:
    """Return the cells of a mask that stay as they are. A mask says where the blur is, so they are few.

    Sharp detail beyond an outline shows in the cells along it, and there the outline knows better. Only
    where a mask plainly overshoots its subject is likely detail kept too, to twice that depth.
    """

    def interior(rim: int) -> Array:
        return np.asarray(minimum_filter(inside, 2 * rim + 1, mode="constant"))

    deep = plain & interior(_RIM_CELLS)
    perimeter = np.count_nonzero(inside & ~interior(_RIM_CELLS)) / _RIM_CELLS
    # Under some blurs little is plain even in a sharp scene, so it is counted against the scene outside.
    outside = binary_dilation(inside, iterations=_RIM_CELLS) & ~inside
    plain_share = max(float(plain[outside].mean()) if outside.any() else 1, _LEAST_PLAIN)
    depth = np.count_nonzero(plain & inside) / perimeter / plain_share
    if depth > 1 + _LEAK_CELLS * plain_share:
        return plain | (likely & ~interior(2 * math.ceil(depth)))
    return np.asarray(binary_dilation(deep, np.ones((3, 3)), _RIM_CELLS, mask=plain))
