"""Bayer mosaics. Deblurring would mix their colours, so each of the four is restored as a channel."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.image.source import Pixels, Source

# A mosaic's pattern is at least this share of the differences between neighbouring pixels.
_LEAST_PATTERN = 0.5


def parted(source: Source, pattern: str, notes: list[str]) -> Source:
    """Return a Bayer mosaic as four channels. The header's `pattern` may be stale, so the data decide."""
    *front, height, width = source.pixels.shape
    if not pattern or "S" in source.axes or min(height, width) < 8:
        return source
    if not _shows(source.pixels):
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


def joined(source: Source) -> Source:
    """Return the four channels of a Bayer mosaic as one plane again. Other images pass unchanged."""
    if source.mosaic is None:
        return source
    colours = np.asarray(source.pixels[...])
    *front, _, rows, cols = colours.shape
    pixels = np.empty((*front, 2 * rows, 2 * cols), colours.dtype)
    for number, (row, col) in enumerate(np.ndindex(2, 2)):
        pixels[..., row::2, col::2] = colours[..., number, :, :]
    height, width = source.mosaic
    return replace(
        source, pixels=pixels[..., :height, :width], axes=source.axes.replace("C", ""), mosaic=None
    )


def _shows(pixels: Pixels) -> bool:
    *front, height, width = pixels.shape
    middle = (slice(max(size // 2 - 256, 0), size // 2 + 256) for size in (height, width))
    sample = np.asarray(pixels[(*[0] * len(front), *middle)], float)
    for view in (sample, sample.T):
        bends = np.diff(view, 2) * (-1) ** np.arange(view.shape[1] - 2)
        for rows in (bends[::2], bends[1::2]):
            rows = rows[np.isfinite(rows)]
            if rows.size >= 64 and abs(np.median(rows)) > _LEAST_PATTERN * np.median(abs(rows)) > 0:
                return True
    return False
