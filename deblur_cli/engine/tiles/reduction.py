"""Solve a tile at half its scale, where the blur is so wide that nothing finer can be restored."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.spectrum import periodogram
from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Degradation, Recipe
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.image.planes import Plane, fill_missing, salient_windows
from deblur_cli.image.resampling import block_means
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import kernels

# Binning 2×2 would halve white noise, but a camera's is not white.
_NOISE_LEFT = 0.65
# A smaller picture is quick enough at its own scale.
_LARGE = 8_000_000
# A PSF of less σ than this would be too narrow for the coarser pixels.
_WIDE = 2.5
_LEAST_SIDE = 32


def is_reducible(recipe: Recipe, patch: Patch) -> bool:
    """Say whether a field asks for a reduced scale, or a large picture has no fine detail to lose."""
    blur = recipe.degradation.blurs[0]
    is_plain = len(patch.values) == 1 and not patch.per_pixel and recipe.background is None
    if not is_plain or min(patch.values[0].shape[-2:]) < _LEAST_SIDE:
        return False
    if blur.field:
        return blur.field.scale > 1
    return recipe.lacks_fine_detail and math.prod(patch.layout.frame) > _LARGE


def lacks_fine_detail(degradation: Degradation, plane: Plane) -> bool:
    """Say whether a large picture, where its edges are strongest, holds only noise in its finest octave."""
    is_wide = kernels.major_sigma(degradation.blurs[0].typical) >= _WIDE
    if math.prod(plane.shape) <= _LARGE or not is_wide or degradation.boundary != "unknown":
        return False
    basis, power = periodogram(
        [fill_missing(*plane.read(window)).mean(0) for _, window in salient_windows([plane], 256, 4)]
    )
    # The Laplacian's eigenvalue is 2 at half the Nyquist frequency.
    is_octave = (basis.laplacian > 2) & (basis.laplacian < 4)
    return bool(power[is_octave].mean() < degradation.sigma**2 / plane.channels)


def reduce_tile(recipe: Recipe, patch: Patch) -> tuple[Recipe, Patch, Callable[[Array], Array]]:
    """Return the recipe and the tile at half the scale, and a function from that result to this tile's.

    Only the change is enlarged, so the picture keeps its own grain.
    """
    degradation, layout = recipe.degradation, patch.layout
    (values,), (missing,) = patch.values, patch.missing
    (blur,), (noise,) = degradation.blurs, degradation.noises
    field = blur.field and replace(blur.field, scale=blur.field.scale // 2)
    blur = replace(blur, kernels=kernels.halve(blur.kernels), field=field)
    left = _NOISE_LEFT
    noise = replace(noise, sigma=left * noise.sigma, slope=left**2 * noise.slope, floor=left**2 * noise.floor)
    # Every tile bins the same pairs of pixels.
    pads = [(span.start % 2, span.stop % 2) for span in layout.window]
    small = block_means(np.pad(fill_missing(values, missing), [(0, 0), *pads], "edge"), 2).astype(
        values.dtype
    )
    gaps = None if missing is None else block_means(np.pad(missing, pads, "edge"), 2) > 0
    frame = tuple(-(-size // 2) for size in layout.frame)
    window = tuple(slice(span.start // 2, -(-span.stop // 2)) for span in layout.window)

    def enlarge(result: Array) -> Array:
        from PIL import Image

        size = [2 * side for side in small.shape[:0:-1]]
        changes = (Image.fromarray(each.astype(np.float32)) for each in result - small)
        change = np.stack([np.asarray(each.resize(size, Image.Resampling.LANCZOS)) for each in changes])
        (top, _), (first, _) = pads
        return (values + change[:, top:, first:][:, : values.shape[1], : values.shape[2]]).clip(
            *recipe.bounds
        )

    return (
        replace(recipe, degradation=replace(degradation, blurs=(blur,), noises=(noise,)), grain=0),
        Patch(Layout.of(frame, blur.shape, "unknown", window), [small], [gaps]),
        enlarge,
    )
