"""Estimate the background under stars or fluorescence: its level, its map, or the camera's offset."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.noise import Noise
from deblur_cli.image.planes import Plane, spread_windows
from deblur_cli.image.region import split
from deblur_cli.image.resampling import block_means

# Haze is uneven. A level counts as background only this many times its unevenness under the darkest part.
_UNEVEN = 8
# Scientific cameras have a read noise of 1 to 3 electrons.
_USUAL_READ = 2
# The sky is clipped at this many σ, in so many rounds.
_CLIP_SIGMAS = 2.5
_CLIP_ROUNDS = 5
# A stack's levels are the means of blocks of this side, in four windows of each of about so many slices.
_BLOCK = 8
_WINDOW_SIDE = 256
_SLICES = 48
# This share of the blocks lies under the darkest level, so that a few cold pixels do not set it.
_DARKEST_SHARE = 0.002
# An offset more than so many electrons under the darkest level is lowered by this share of the excess.
_SURE_ELECTRONS = 10
_CAUTION = 0.25
# A map of the sky has at most this many cells a side.
_MOST_CELLS = 48


def smooth_background(image: Array, side: int) -> Array:
    """Return what lies under all features narrower than `side` pixels: a smoothed morphological opening."""
    from scipy import ndimage

    for step in (ndimage.minimum_filter, ndimage.maximum_filter, ndimage.uniform_filter):
        image = step(image, side, axes=(-2, -1))
    return image


def sky_level(values: Array) -> float:
    """Return the level of the sky, by sigma clipping from above."""
    values = values[np.isfinite(values)]
    for _ in range(_CLIP_ROUNDS):
        if not values.size:
            return np.nan
        low, level = np.quantile(values, [0.16, 0.5])
        values = values[values <= level + _CLIP_SIGMAS * (level - low)]
    # Whole numbers make a median coarse; the mean of a symmetric core is not.
    return float(values[values >= level - _CLIP_SIGMAS * (level - low)].mean())


def camera_offset(volumes: Sequence[Plane], noise: Noise, read: float) -> Array:
    """Return, for each colour, a level that no part of the specimen lies under.

    The darkest part of a stack is no such level: it holds the haze of everything else, which deconvolution
    removes. But light brings noise, so the offset is about where only the `read` noise, in
    electrons, would be left. If that is 0 for unknown, it is allowed for as far as the darkest part permits.
    """
    means = []
    for volume in volumes[:: max(len(volumes) - 1, 1)]:
        for window in spread_windows(volume.shape, _WINDOW_SIDE, 4):
            slices = split(window, [1] * (len(window) - 2) + [_WINDOW_SIDE] * 2)
            for part in slices[:: 1 + len(slices) // _SLICES]:
                values, missing = volume.read(part)
                values = values if missing is None else np.where(missing, np.nan, values)
                means.append(block_means(values, min(_BLOCK, *values.shape[-2:])).reshape(len(values), -1))
    levels = np.concatenate(means, 1)
    levels = levels[:, np.isfinite(levels).all(0)]
    if not levels.size:
        return np.full(len(levels), min(0, -noise.floor / noise.slope) if noise.slope else 0.0)
    darkest, usual = np.quantile(levels, [_DARKEST_SHARE, 0.5], axis=1)
    floor = darkest - _UNEVEN * (usual - darkest)
    if not noise.slope:
        return floor
    offset = read**2 * noise.slope - noise.floor / noise.slope
    # The further that level is extrapolated, the less sure it is.
    offset = offset - _CAUTION * np.maximum(darkest - offset - _SURE_ELECTRONS * noise.slope, 0)
    if not read:
        offset = (2 * darkest - usual).clip(offset, offset + _USUAL_READ**2 * noise.slope)
    return np.maximum(floor, np.minimum(offset, darkest))


def sky_map(plane: Plane, side: int) -> Array:
    """Return the sky of each channel in equal cells of about `side` pixels, as (channels, rows, columns)."""
    from scipy.ndimage import median_filter

    rows, cols = (
        np.linspace(0, size, np.clip(size // side, 1, _MOST_CELLS) + 1).astype(int) for size in plane.shape
    )
    sky = np.empty((plane.channels, len(rows) - 1, len(cols) - 1))
    for row, col in np.ndindex(sky.shape[1:]):
        spans = (
            slice(a, b) if b - a < 2 * side else slice((a + b) // 2 - side, (a + b) // 2 + side)
            for a, b in (rows[row : row + 2], cols[col : col + 2])
        )
        values, missing = plane.read(tuple(spans))
        sky[:, row, col] = [
            sky_level(channel.ravel() if missing is None else channel[~missing]) for channel in values
        ]
    if np.isnan(sky).all():
        return np.zeros_like(sky)
    sky = np.where(np.isnan(sky), np.nanmedian(sky), sky)
    # A cell that a galaxy fills must not lift the floor, so only lower neighbours may replace it.
    return np.minimum(sky, median_filter(sky, (1, 3, 3), mode="nearest"))
