"""Which part of the picture is restored: all of it, unless `only` or `region` says that the blur is local."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.sharp_parts import CELL, sharp_cells
from deblur_cli.analysis.survey import Survey
from deblur_cli.base.types import Array
from deblur_cli.engine.decisions.budget import Memory
from deblur_cli.engine.plan import Degradation
from deblur_cli.engine.scope import Scope
from deblur_cli.image.part import Part

_AROUND_CELLS, _RIM_CELLS = 12, 2
# A mask is no outline if sharp detail reaches past those cells along this share of its edge.
_LOOSE = 0.25
# The search for sharp parts holds a few maps of the cells, the largest of them their labels.
_BYTES_PER_CELL = 20


def choose_scope(
    degradation: Degradation, survey: Survey, only: Part | None, has_region: bool, memory: Memory
) -> Scope | None:
    """Return the part of the picture to restore, or None for all of it."""
    if only is None and not has_region:
        return None
    plane, (blur, *other_frames), noise = survey.planes[0], degradation.blurs, degradation.noises[0]
    frame, kernel = plane.shape[-2:], blur.typical.reshape(-1, *blur.shape[-2:]).sum(0).clip(0)
    kernel = np.pad(kernel / kernel.sum(), [(0, 1 - side % 2) for side in kernel.shape])
    part, sharp = only or Part((0, 0, *frame[::-1])), None
    is_single_picture = len(survey.planes) == 1 and len(plane.shape) == 2 and not other_frames
    if is_single_picture and not blur.varies and kernel.max() < 1:
        # Noise that was understated would pass for detail.
        noise = replace(noise, sigma=max(noise.sigma, survey.grain[0] * survey.full_scale))
        # What lies around the part helps to tell whether its corners are sharp.
        before = [min(_AROUND_CELLS, span.start // CELL) for span in part.window]
        area = tuple(
            slice(span.start - CELL * count, min(span.stop + CELL * _AROUND_CELLS, size))
            for span, count, size in zip(part.window, before, frame, strict=True)
        )
        needed = _BYTES_PER_CELL * math.prod(span.stop - span.start for span in area) // CELL**2
        memory.require(needed, "give a larger --memory, or a smaller part with --only")
        cells = sharp_cells(plane, area, kernel, noise, survey.ceiling, is_expected=only is not None)
        cells = cells[before[0] :, before[1] :][: -(-part.box[3] // CELL), : -(-part.box[2] // CELL)]
        if part.outline is not None:
            cells = _well_inside(cells, part)
        sharp = cells if cells.any() else None
    return None if only is None and sharp is None else Scope(frame, part, sharp, kernel)


def _well_inside(cells: Array, part: Part) -> Array:
    """Sharp detail beyond an outline shows in the cells along it. There the outline knows better."""
    from scipy.ndimage import binary_dilation, minimum_filter

    assert part.outline is not None
    inside = part.outline[::CELL, ::CELL]
    interior = minimum_filter(inside, 2 * _RIM_CELLS + 1, mode="constant")
    deep = cells & interior
    is_loose = np.count_nonzero(deep) > _LOOSE * np.count_nonzero(inside & ~interior) / _RIM_CELLS
    if is_loose:
        return cells
    return np.asarray(binary_dilation(deep, np.ones((3, 3)), _RIM_CELLS, mask=cells))
