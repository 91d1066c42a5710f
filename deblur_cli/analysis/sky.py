"""The smooth background under stars or fluorescence."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.planes import Plane


def sky_level(values: Array) -> float:
    """The median after bright objects have been clipped away."""
    values = values[np.isfinite(values)]
    for _ in range(5):
        if not values.size:
            return np.nan
        low, level = np.quantile(values, [0.16, 0.5])
        values = values[values <= level + 2.5 * (level - low)]
    # Whole numbers make a median coarse; the mean of a symmetric core is not.
    return float(values[values >= level - 2.5 * (level - low)].mean())


def sky_map(plane: Plane, side: int) -> Array:
    """The sky of each channel in equal cells of about `side` pixels, as (channels, rows, columns)."""
    from scipy.ndimage import median_filter

    *depth, height, width = plane.shape
    rows, cols = (
        np.linspace(0, size, min(max(1, size // side), 48) + 1).astype(int) for size in (height, width)
    )
    front = tuple(slice(0, size) for size in depth)
    sky = np.empty((plane.channels, len(rows) - 1, len(cols) - 1))
    for row, col in np.ndindex(sky.shape[1:]):
        spans = (
            slice(a, b) if b - a < 2 * side else slice((a + b) // 2 - side, (a + b) // 2 + side)
            for a, b in (rows[row : row + 2], cols[col : col + 2])
        )
        values, missing = plane.read((*front, *spans))
        sky[:, row, col] = [
            sky_level(channel.ravel() if missing is None else channel[~missing]) for channel in values
        ]
    if np.isnan(sky).all():
        return np.zeros_like(sky)
    sky = np.where(np.isnan(sky), np.nanmedian(sky), sky)
    # A cell that a galaxy fills must not lift the floor, so only lower neighbours may replace it.
    return np.minimum(sky, median_filter(sky, (1, 3, 3), mode="nearest"))
