"""Fill the pixels that were not observed with their expected values.

Under a stationary prior the data's inverse covariance is W = R / (|H|² + R), with R the penalty's
spectrum. The gaps that minimise uᵀWu make a plain Wiener filter give the exact solution of the
masked problem, so unknown borders and dead pixels keep the speed of the FFT.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.fft import irfft, next_fast_len

from deblur_cli.base.types import Array
from deblur_cli.methods.parts.cg import conjugate_gradients
from deblur_cli.operators.bases import Basis, Fourier

# uᵀWu is about the noise's variance for each pixel. A step that gains this share of it is the last.
_SETTLED = 0.01
# Up to this many values, all the steps are cheap enough to take.
_SMALL = 2**18
# The preconditioner 1/W is limited where W falls under this, as it does at the lowest frequencies.
_LEAST_PRECISION = 3e-3
# Strips save too little if together they are more than this share of the grid.
_WIDEST_STRIPS = 0.7
# W reaches as far as all but this share of its energy, and at least so many lines.
_TAIL = 1e-4
_LEAST_REACH = 8
# A rough margin heeds this many lines on each side.
_ROUGH_REACH = 12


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

    Around a large picture, the steps end early once their gain is lost in the `noise`. If the only gaps are
    its margins, each is filled from a strip of the lines beside it, and a `rough` one from the nearest alone.
    """
    precision = penalty / (power + penalty)
    margins = _margins(gaps, basis)
    # A strip holds a margin, a seam as wide, and on both sides the lines that W ties to them.
    sizes = [
        next_fast_len(
            2 * (int(margin.sum()) + (_ROUGH_REACH if rough else _reach(precision, axis, margin.size))), True
        )
        for axis, margin in zip(basis.axes, margins, strict=False)
    ]
    if not margins or sum(np.divide(sizes, basis.shape)) > _WIDEST_STRIPS:
        return _fill(data, gaps, basis, precision, steps, noise if data.size > _SMALL else 0)
    data = data.copy()
    for axis, margin, size in zip(basis.axes, margins, sizes, strict=True):
        width, middle = int(margin.sum()), size // 2
        lines = (np.arange(size) + margin.argmin() - width - middle) % margin.size
        part, holes = data.take(lines, axis), gaps.take(lines, axis)
        # The strip's own ends do not match either, so a second gap lies between them.
        along = np.moveaxis(part, axis, 0)
        along[:width] = np.linspace(along[-1], along[width], width + 2)[1:-1]
        np.moveaxis(holes, axis, 0)[:width] = True
        strip = Fourier(part.shape[-2:], basis.dtype)
        part = _fill(part, holes, strip, _resample(precision, strip, axis, margin.size), steps, noise)
        own = slice(middle, middle + width)
        np.moveaxis(data, axis, 0)[lines[own]] = np.moveaxis(part, axis, 0)[own]
        basis.tally["transforms"] += round(strip.tally["transforms"] * size / margin.size)
    return data


def _fill(data: Array, gaps: Array, basis: Basis, precision: Array, steps: int, noise: float) -> Array:
    """Minimise uᵀWu over the gaps by preconditioned conjugate gradients."""
    # NumPy multiplies like types far faster than mixed ones.
    holes, spectral = gaps.astype(data.dtype), np.result_type(data, np.complex64 if basis.periodic else data)
    precision, covariance = (
        each.astype(spectral) for each in (precision, 1 / np.maximum(precision, _LEAST_PRECISION))
    )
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
    """Return masks of the empty rows and the empty columns, if they are the only gaps."""
    if not basis.periodic or len(basis.shape) != 2 or gaps.size != math.prod(basis.shape):
        return []
    plane = gaps.reshape(basis.shape)
    margins = [np.asarray(plane.all(axis)) for axis in (1, 0)]
    is_frame = all(margin[0] and np.count_nonzero(np.diff(margin)) == 2 for margin in margins)
    inside = math.prod(np.count_nonzero(~margin) for margin in margins)
    return margins if is_frame and plane.size - np.count_nonzero(plane) == inside else []


def _reach(precision: Array, axis: int, side: int) -> int:
    """Return how many lines W reaches: few for a disk or a Gaussian, but many for a line or a box."""
    lines = np.moveaxis(precision.reshape(-1, *precision.shape[-2:])[0], axis, -1)
    energy = (irfft(lines[:: 1 + len(lines) // 40, : side // 2 + 1], side)[:, : side // 2] ** 2).sum(0)
    beyond = np.cumsum(energy[::-1])[::-1]
    return max(int(np.count_nonzero(beyond > _TAIL * beyond[0])), _LEAST_REACH)


def _resample(precision: Array, strip: Basis, axis: int, side: int) -> Array:
    """Interpolate W from the frequencies of a grid of this side to those of the strip, along one axis."""
    place = strip.frequencies()[axis] / (2 * np.pi) * side
    low = np.floor(place).astype(int)
    share = (place - low).astype(strip.dtype).reshape(-1, *[1] * (-1 - axis))
    above = precision.take(low + 1, axis, mode="wrap" if axis == -2 else "clip")
    return precision.take(low, axis) * (1 - share) + above * share
