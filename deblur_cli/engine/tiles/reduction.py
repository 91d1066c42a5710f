"""Bin a tile to half its scale.

A tile is solved there if its blur is so wide that nothing finer can be restored. The multilevel methods ask
for coarser problems too.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np
from PIL import Image

from deblur_cli.analysis.spectrum import periodogram
from deblur_cli.base.types import Array, Shape
from deblur_cli.engine.plan import Degradation, Recipe
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.image.planes import Plane, fill_missing, salient_windows
from deblur_cli.image.region import within
from deblur_cli.image.resampling import block_means, pad_to_multiple
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import kernels

# A smaller picture is quick enough at its own scale.
_LARGE = 8_000_000
# A PSF of less σ than this would be too narrow for the coarser pixels.
_WIDE = 2.5
# An estimated PSF of this σ is too rough for the finest octave, and too long for the prior's reach.
_VERY_WIDE = 12
# A tile is not halved again once a side is under this, nor for the multilevel methods under half of it.
_LEAST_SIDE = 32
# Fine detail is sought in so many windows of this side.
_WINDOWS = 4
_WINDOW_SIDE = 256


def is_reducible(recipe: Recipe, patch: Patch) -> bool:
    """Return whether a blur map asks for a reduced scale, or the picture has no fine detail to lose."""
    blur = recipe.degradation.blur
    is_plain = len(patch.values) == 1 and not patch.per_pixel and recipe.background is None
    if not is_plain or min(patch.values[0].shape[-2:]) < _LEAST_SIDE:
        return False
    return blur.field.scale > 1 if blur.field else recipe.lacks_fine_detail


def lacks_fine_detail(degradation: Degradation, plane: Plane) -> bool:
    """Return whether the PSF is very wide, or a large picture holds only noise in its finest octave."""
    width = kernels.major_sigma(degradation.blur.typical) * (degradation.boundary == "unknown")
    if math.prod(plane.shape) <= _LARGE or not _WIDE <= width < _VERY_WIDE:
        return width >= _VERY_WIDE
    basis, power = periodogram(
        [
            fill_missing(*plane.read(window)).mean(0)
            for _, window in salient_windows([plane], _WINDOW_SIDE, _WINDOWS)
        ]
    )
    # The Laplacian's eigenvalue is 2 at half the Nyquist frequency.
    is_octave = (basis.laplacian > 2) & (basis.laplacian < 4)
    return bool(power[is_octave].mean() < degradation.sigma**2 / plane.channels)


def reduce_tile(recipe: Recipe, patch: Patch) -> tuple[Recipe, Patch, Callable[[Array], Array]]:
    """Return the recipe and the tile at half the scale, and a function from that result to this tile's.

    Only the change is enlarged, so the picture keeps its own grain.
    """
    degradation = recipe.degradation.bin(2)
    (values,), (missing,) = patch.values, patch.missing
    # Every tile bins the same pairs of pixels.
    pads = [(span.start % 2, 0) for span in patch.layout.window]
    small = _halve(np.pad(fill_missing(values, missing), [(0, 0), *pads], "edge"))
    gaps = None if missing is None else _halve(np.pad(missing, pads, "edge")) > 0
    window = tuple(slice(span.start // 2, -(-span.stop // 2)) for span in patch.layout.window)
    layout = Layout.of(_halve_shape(patch.layout.frame), degradation.kernel_shape, "unknown", window)

    def enlarge(result: Array) -> Array:
        size = [2 * side for side in small.shape[:0:-1]]
        changes = (Image.fromarray(each.astype(np.float32)) for each in result - small)
        change = np.array([each.resize(size, Image.Resampling.LANCZOS) for each in changes])
        own = within(patch.layout.window, tuple(slice(2 * span.start, None) for span in window))
        return (values + change[:, *own]).clip(*recipe.bounds)

    reduced = replace(recipe, degradation=degradation, grain=0, lacks_fine_detail=False)
    return reduced, Patch(layout, [small], [gaps]), enlarge


def halve_grid(recipe: Recipe, patch: Patch) -> tuple[Recipe, Patch] | None:
    """Return the recipe and the whole grid at half the scale, unless that is too small.

    The margin is halved with the rest, and is then simply missing data. The noise is left for the method.
    """
    layout = patch.layout
    if min(patch.values[0].shape[-2:]) < _LEAST_SIDE // 2:
        return None
    grid = _halve_shape(layout.grid)
    starts = (np.subtract([span.start for span in layout.window], layout.before) // 2).tolist()
    window = tuple(slice(start, start + size) for start, size in zip(starts, grid, strict=True))
    half = Patch(Layout(_halve_shape(layout.frame), window, grid, (0,) * len(grid), layout.beyond), [], [])
    for values, missing in zip(patch.values, patch.missing, strict=True):
        half.values.append(_halve(layout.extend(fill_missing(values, missing))))
        gaps = (
            _halve(layout.embed(np.zeros(values.shape[1:], bool) if missing is None else missing, True)) > 0
        )
        half.missing.append(gaps if gaps.any() else None)
    return replace(recipe, degradation=recipe.degradation.bin(2, noise_left=1)), half


def _halve(image: Array) -> Array:
    return block_means(pad_to_multiple(image, 2), 2, np.result_type(image, np.float32))


def _halve_shape(shape: Shape) -> Shape:
    return shape[:-2] + tuple(-(-size // 2) for size in shape[-2:])
