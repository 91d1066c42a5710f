"""Remove hot pixels: specks that are sharper than the blur lets any real point of light be."""

from __future__ import annotations

from functools import reduce

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.planes import fill_missing

# A speck stands this many standard deviations of the noise above everything around it.
_LEAST_SIGMAS = 9
# A point of light would lift its surroundings at least twice as much as a speck does.
_MARGIN = 0.5
# Under a narrower blur, a speck and a point of light look alike.
_LEAST_SPILL = 0.2
# Noise alone spreads a ring's values over this many standard deviations.
_RING_SIGMAS = 4
# A raw file's speck is one pixel. Demosaicing spreads it over 3×3.
_RADII = (1, 2)


def remove_hot_pixels(
    values: Array, noise: float, kernel: Array | None = None, missing: Array | None = None
) -> Array:
    """Replace each speck in (channels, rows, columns) by the plane through the ring of pixels around it.

    `noise` is the standard deviation. With no `kernel`, a wide blur is assumed, and a doubtful speck goes,
    since an estimate of the blur can do without it.
    """
    # Holes read as black, so a sound pixel among them would pass for a speck.
    values = fill_missing(values, missing)
    for radius in _RADII:
        spill = 1.0 if kernel is None else _spill(kernel, radius)
        if spill >= _LEAST_SPILL and min(values.shape[1:]) > 2 * radius:
            values = _remove_specks(values, radius, noise, _MARGIN * spill, kernel is not None)
    return values


def _ring(radius: int) -> Array:
    """Return the row and column offsets of the outline of a square."""
    square = _square(radius)
    return square[:, abs(square).max(0) == radius]


def _square(radius: int) -> Array:
    """Return the row and column offsets of all pixels of a square."""
    return np.indices((2 * radius + 1,) * 2).reshape(2, -1) - radius


def _spill(kernel: Array, radius: int) -> float:
    """Return the brightest pixel of the ring around the kernel's peak, as a share of that peak."""
    padded = np.pad(kernel, radius)
    row, col = np.unravel_index(padded.argmax(), padded.shape)
    down, across = _ring(radius)
    return float(padded[row + down, col + across].max() / padded.max())


def _remove_specks(values: Array, radius: int, noise: float, most_spill: float, spares_glints: bool) -> Array:
    """Replace the specks that raise their ring, at this radius, by less than `most_spill` of their height."""
    least_rise = _LEAST_SIGMAS * noise
    inner, before, after = slice(radius, -radius), slice(-2 * radius), slice(2 * radius, None)
    beside = (
        values[:, inner, before],
        values[:, inner, after],
        values[:, before, inner],
        values[:, after, inner],
    )
    suspects = values[:, inner, inner] > reduce(np.maximum, beside) + least_rise
    if not suspects.any():
        return values
    channel, row, col = (np.argwhere(suspects) + np.array([0, radius, radius])).T[..., None]
    down, across = _ring(radius)
    centre, ring = values[channel, row, col][:, 0], values[channel, row + down, col + across]
    # The floor is taken further out, past most of a real point's own light.
    far_down, far_across = _ring(radius + 2)
    far = np.ravel_multi_index((channel, row + far_down, col + far_across), values.shape, "clip")
    top, floor = ring.max(1), np.median(values.take(far), axis=1)
    is_hot = (centre > top + least_rise) & (top - floor < most_spill * (centre - floor))
    inside = _square(radius - 1)
    terms = [np.vstack([np.ones(offsets.shape[1]), offsets]) for offsets in (_ring(radius), inside)]
    fit = np.linalg.pinv(terms[0])
    if spares_glints:
        # A glint in a dark moat spills no light above the floor, but the kernel still shapes its ring.
        relief = np.ptp(ring - ring @ fit @ terms[0], axis=1)
        is_hot &= relief < most_spill * (centre - floor) + _RING_SIGMAS * noise
    row, col = row[is_hot], col[is_hot]
    values = values.copy()
    values[:, row + inside[0], col + inside[1]] = values[:, row + down, col + across] @ (fit @ terms[1])
    return values
