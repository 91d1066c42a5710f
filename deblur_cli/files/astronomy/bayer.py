"""Bayer mosaics. Deconvolution would mix their colours, so each of the four is restored as a channel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.image.source import Pixels, Source

# A mosaic's pattern is at least this share of the differences between neighbouring pixels.
_LEAST_PATTERN = 0.5
# It is sought within this many pixels of the middle, and only in this many differences or more.
_REACH, _LEAST_COUNT = 256, 64
_LEAST_SIDE = 8


def split(source: Source, pattern: str, notes: list[str]) -> Source:
    """Return a Bayer mosaic as four channels. The header's `pattern` may be stale, so the data decide."""
    *front, height, width = source.pixels.shape
    if not pattern or "S" in source.axes or min(height, width) < _LEAST_SIDE:
        return source
    if not _has_pattern(source.pixels):
        notes.append(
            f"its header names a Bayer mosaic ({pattern}) that the data do not show, so it was taken for "
            "grey; if they are raw, debayer them first"
        )
        return source
    if len(pattern) > 4:
        raise InputError(f"its colour mosaic ({pattern}) is not Bayer's 2×2; debayer it first")
    even = np.pad(source.pixels[...], [(0, 0)] * len(front) + [(0, height % 2), (0, width % 2)], "reflect")
    colours = np.stack([even[..., row::2, col::2] for row, col in np.ndindex(2, 2)], -3)
    return replace(
        source, pixels=colours, axes=source.axes[:-2].replace("Q", "T") + "CYX", mosaic=(height, width)
    )


def merge(source: Source) -> Source:
    """Return the four channels of a Bayer mosaic as one plane again. Other images pass unchanged."""
    if source.mosaic is None:
        return source
    *front, _, rows, cols = source.pixels.shape
    height, width = source.mosaic
    # Each cell's own row and column go after the row and the column of the cell.
    cells = np.moveaxis(source.pixels[...].reshape(*front, 2, 2, rows, cols), (-4, -3), (-3, -1))
    pixels = cells.reshape(*front, 2 * rows, 2 * cols)[..., :height, :width]
    return replace(source, pixels=pixels, axes=source.axes.replace("C", ""), mosaic=None)


def _has_pattern(pixels: Pixels) -> bool:
    """Return whether the second differences along every other row, or column, alternate in sign."""
    middle = (slice(max(size // 2 - _REACH, 0), size // 2 + _REACH) for size in pixels.shape[-2:])
    sample = pixels[*[0] * (len(pixels.shape) - 2), *middle].astype(float)
    for view in (sample, sample.T):
        differences = np.diff(view, 2) * (-1) ** np.arange(view.shape[1] - 2)
        for rows in (differences[::2], differences[1::2]):
            rows = rows[np.isfinite(rows)]
            if rows.size >= _LEAST_COUNT and abs(np.median(rows)) > _LEAST_PATTERN * np.median(abs(rows)) > 0:
                return True
    return False
