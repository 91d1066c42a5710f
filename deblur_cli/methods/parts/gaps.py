"""Fill the pixels that were not observed with their expected values.

Under a stationary prior the data's inverse covariance is W = R / (|H|² + R), with R the penalty's
spectrum. The gaps that minimise uᵀWu make a plain Wiener filter give the exact solution of the
masked problem, so unknown borders and dead pixels keep the speed of the FFT.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.fft import irfft, next_fast_len

from deblur_cli.base.types import Array
from deblur_cli.methods.parts.cg import conjugate_gradients
from deblur_cli.operators.bases import Basis, Fourier

# uᵀWu is about the noise's variance for each pixel. A step that gains this share of it is the last.
_SETTLED = 0.01


def fill_gaps(
    data: Array,
    gaps: Array,
    basis: Basis,
    power: Array,
    penalty: Array,
    steps: int,
    noise: float = 0,
    rough: bool = False,
) -> Array:
    """Return the data with their expected values where `gaps` is true. They hold a first guess there.

    Around a large picture, the steps end early once their gain is lost in the `noise`. A `rough` margin heeds
    only the nearest lines.
    """
    precision = penalty / (power + penalty)
    margins = _margins(gaps, basis)
    # A strip holds a margin, a seam as wide, and on both sides the lines that W ties to them.
    sizes = [
        next_fast_len(2 * (int(margin.sum()) + (12 if rough else _reach(precision, axis, margin.size))), True)
        for axis, margin in zip(basis.axes, margins, strict=False)
    ]
    if not margins or sum(np.divide(sizes, basis.shape)) > 0.7:
        return _filled(data, gaps, basis, precision, steps, noise if data.size > 2**18 else 0)
    data, fill = data.copy(), partial(_filled, steps=steps, noise=noise)
    for axis, margin, size in zip(basis.axes, margins, sizes, strict=True):
        _fill_strip(data, gaps, basis, precision, fill, axis, margin, size)
    return data


def _filled(data: Array, gaps: Array, basis: Basis, precision: Array, steps: int, noise: float) -> Array:
    # NumPy multiplies like types far faster than mixed ones.
    holes, spectral = gaps.astype(data.dtype), np.result_type(data, np.complex64 if basis.periodic else data)
    precision, covariance = (each.astype(spectral) for each in (precision, 1 / np.maximum(precision, 3e-3)))
    change, _ = conjugate_gradients(
        lambda u: holes * basis.filter(u, precision),
        holes * basis.filter(data, precision),
        tolerance=1e-4,
        limit=steps,
        precondition=lambda u: holes * basis.filter(u, covariance),
        least_gain=_SETTLED * noise**2 * np.count_nonzero(gaps) * data.size / gaps.size,
    )
    return data - change


def _margins(gaps: Array, basis: Basis) -> list[Array]:
    """The empty rows and the empty columns, if they are the only gaps."""
    if not basis.periodic or len(basis.shape) != 2 or gaps.size != math.prod(basis.shape):
        return []
    plane = gaps.reshape(basis.shape)
    margins = [np.asarray(plane.all(axis)) for axis in (1, 0)]
    is_frame = all(margin[0] and np.count_nonzero(np.diff(margin)) == 2 for margin in margins)
    inside = math.prod(np.count_nonzero(~margin) for margin in margins)
    return margins if is_frame and plane.size - np.count_nonzero(plane) == inside else []


def _reach(precision: Array, axis: int, side: int) -> int:
    """How far W reaches: little for a disk or a Gaussian, but far for a line or a box in little noise."""
    lines = np.moveaxis(precision.reshape(-1, *precision.shape[-2:])[0], axis, -1)
    energy = (irfft(lines[:: 1 + len(lines) // 40, : side // 2 + 1], side)[:, : side // 2] ** 2).sum(0)
    beyond = np.cumsum(energy[::-1])[::-1]
    return max(int(np.count_nonzero(beyond > 1e-4 * beyond[0])), 8)


def _fill_strip(
    data: Array,
    gaps: Array,
    basis: Basis,
    precision: Array,
    fill: Callable[..., Array],
    axis: int,
    margin: Array,
    size: int,
) -> None:
    """Fill one margin in place, from a short periodic copy of the lines on either side of it."""
    width, first = int(margin.sum()), int(margin.argmin())
    # The copy's own ends do not match either, so a second gap lies between them.
    lead = size // 2
    lines = (np.arange(size) + first - width - lead) % margin.size
    part, holes = data.take(lines, axis), gaps.take(lines, axis)
    strip = Fourier(part.shape[-2:], basis.dtype)
    along = np.moveaxis(part, axis, 0)
    along[:width] = np.linspace(along[-1], along[width], width + 2)[1:-1]
    np.moveaxis(holes, axis, 0)[:width] = True
    place = strip.frequencies()[axis] / (2 * np.pi) * margin.size
    low = np.floor(place).astype(int)
    share = (place - low).astype(basis.dtype).reshape(-1, *[1] * (-1 - axis))
    above = precision.take(low + 1, axis, mode="wrap" if axis == -2 else "clip")
    part = fill(part, holes, strip, precision.take(low, axis) * (1 - share) + above * share)
    np.moveaxis(data, axis, 0)[lines[lead : lead + width]] = np.moveaxis(part, axis, 0)[lead : lead + width]
    basis.tally["transforms"] += round(strip.tally["transforms"] * size / margin.size)
