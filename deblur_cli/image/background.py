"""Estimate the background under stars or fluorescence: its level, its map, or the camera's offset."""

from __future__ import annotations

import itertools
from collections.abc import Sequence

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.noise import Noise
from deblur_cli.image.planes import Plane, spread_windows

# Haze is uneven. A level counts as background only this many times its unevenness under the darkest part.
_UNEVEN = 8
# In electrons. Scientific cameras have between 1 and 3.
_USUAL_READ = 2


def smooth_background(image: Array, side: int) -> Array:
    """Return what lies under all features narrower than `side` pixels: a smoothed morphological opening."""
    from scipy import ndimage

    for step in (ndimage.minimum_filter, ndimage.maximum_filter, ndimage.uniform_filter):
        image = step(image, side, axes=(-2, -1))
    return image


def sky_level(values: Array) -> float:
    """Return the level of the sky, by sigma clipping from above."""
    values = values[np.isfinite(values)]
    for _ in range(5):
        if not values.size:
            return np.nan
        low, level = np.quantile(values, [0.16, 0.5])
        values = values[values <= level + 2.5 * (level - low)]
    # Whole numbers make a median coarse; the mean of a symmetric core is not.
    return float(values[values >= level - 2.5 * (level - low)].mean())


def camera_offset(volumes: Sequence[Plane], noise: Noise, read: float) -> Array:
    """Return, for each colour, a level that no part of the specimen lies under.

    The darkest part of a stack is no such level: it holds the haze of everything else, which deconvolution
    removes. But light brings noise, so the offset is about where only the `read` noise, in
    electrons, would be left. If that is 0 for unknown, it is allowed for as far as the darkest part permits.
    """
    means = []
    for volume in volumes[:: max(len(volumes) - 1, 1)]:
        for *depth, down, across in spread_windows(volume.shape, 256, 4):
            slices = ([slice(z, z + 1) for z in range(0, span.stop, 1 + span.stop // 48)] for span in depth)
            for front in itertools.product(*slices):
                values, missing = volume.read((*front, down, across))
                means.append(_block_means(values if missing is None else np.where(missing, np.nan, values)))
    levels = np.concatenate(means, 1)
    levels = levels[:, np.isfinite(levels).all(0)]
    if not levels.size:
        return np.full(len(levels), min(0, -noise.floor / noise.slope) if noise.slope else 0.0)
    darkest, usual = np.quantile(levels, [0.002, 0.5], axis=1)
    floor = darkest - _UNEVEN * (usual - darkest)
    if not noise.slope:
        return floor
    offset = read**2 * noise.slope - noise.floor / noise.slope
    # The further that level is extrapolated, the less sure it is.
    offset = offset - 0.25 * np.maximum(darkest - offset - 10 * noise.slope, 0)
    if not read:
        offset = (2 * darkest - usual).clip(offset, offset + _USUAL_READ**2 * noise.slope)
    return np.maximum(floor, np.minimum(offset, darkest))


def _block_means(values: Array) -> Array:
    from skimage.measure import block_reduce

    sides = (*[1] * (values.ndim - 2), *np.minimum(values.shape[-2:], 8))
    return np.asarray(block_reduce(values, sides, np.mean, np.nan).reshape(len(values), -1))


def sky_map(plane: Plane, side: int) -> Array:
    """Return the sky of each channel in equal cells of about `side` pixels, as (channels, rows, columns)."""
    from scipy.ndimage import median_filter

    height, width = plane.shape
    rows, cols = (
        np.linspace(0, size, min(max(1, size // side), 48) + 1).astype(int) for size in (height, width)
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
