"""Lay one picture on another: by a shift, by a smooth flow, or by a homography. Places are (row, column)."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft, ndimage

from deblur_cli.base.types import Array, Shape
from deblur_cli.image.resampling import block_means
from deblur_cli.psf.field import spread_over

# Detail is what lies between a Gaussian of one pixel and a box of this side.
_SHADING_SIDE = 15
# The flow has one vector for each block of this many pixels a side, and is smooth over its neighbours.
_BLOCK = 6
# The damping of the flow: the pixels in one grain of smoothed noise, over the flow's expected variance.
_DAMPING = 24
_FLOW_STEPS = 2
# A homography is fitted on copies whose longer side lies between these.
_COARSEST_SIDE = 48
_FINEST_SIDE = 640
_HOMOGRAPHY_STEPS = 6
_RIDGE = 1e-4


def band_pass(grey: Array) -> Array:
    """Remove the finest noise and the broad shading, which both mislead registration."""
    return ndimage.gaussian_filter(grey, 1, truncate=2.5) - ndimage.uniform_filter(grey, _SHADING_SIDE)


class Correlator:
    """Finds the shifts of pictures from one reference, by the cross-correlation of their detail."""

    def __init__(self, reference: Array) -> None:
        self._grid = np.array([fft.next_fast_len(3 * side // 2, real=True) for side in reference.shape])
        self._reference = self._spectrum(reference).conj()

    def locate(self, grey: Array) -> tuple[Array, float]:
        """Return how far the picture's content has moved, and its correlation coefficient there."""
        match, grid = fft.irfft2(self._spectrum(grey) * self._reference, self._grid), self._grid
        peak, top = np.array(np.unravel_index(match.argmax(), grid)), float(match.max())
        before, after = (match[*((peak + step * np.eye(2, dtype=int)) % grid).T] for step in (-1, 1))
        vertex = (after - before) / (2 * (2 * top - before - after) + 1e-12)
        return (peak + grid // 2) % grid - grid // 2 + vertex, top

    def _spectrum(self, grey: Array) -> Array:
        detail = band_pass(grey)
        # The squares of unscaled values might overflow.
        detail /= abs(detail).max() or 1
        return fft.rfft2(detail / (np.linalg.norm(detail) or 1), self._grid)


class Flow:
    """Finds the small local shifts that seeing causes (Lucas and Kanade, 1981)."""

    def __init__(self, reference: Array) -> None:
        self._reference = band_pass(reference)
        self._slopes = np.array(np.gradient(self._reference))
        distances = (
            np.arange(side) - np.arange((_BLOCK - 1) / 2, side + _BLOCK / 2, _BLOCK)[:, None]
            for side in reference.shape
        )
        self._down, self._across = (
            np.exp(-0.5 * (each / _BLOCK) ** 2, dtype=np.float32) for each in distances
        )
        self._area = self._sums(np.ones_like(reference))
        self._tensor = self._sums(self._slopes[:, None] * self._slopes).transpose(2, 3, 0, 1)

    def measure(self, grey: Array, shift: Array) -> Array:
        """Return the displacement of each block, as (2, rows, columns), starting from the frame's shift."""
        detail, flow = band_pass(grey), np.zeros_like(self._area) + shift[:, None, None]
        for _ in range(_FLOW_STEPS):
            moved, inside = warp(detail, flow_places(flow, grey.shape))
            gain = np.vdot(moved, self._reference) / (np.vdot(moved, moved) or 1)
            error = (self._reference - gain * moved) * inside
            damping = _DAMPING * self._sums(error**2) / self._area + 1e-6 * self._tensor.max() + 1e-30
            system = self._tensor + damping[..., None, None] * np.eye(2)
            gradient = np.moveaxis(self._sums(self._slopes * error), 0, -1)
            flow += np.moveaxis(np.linalg.solve(system, gradient[..., None])[..., 0], -1, 0)
        return flow

    def _sums(self, values: Array) -> Array:
        """Return the sum under a Gaussian window around each block."""
        return self._down @ values @ self._across.T


def flow_places(flow: Array, shape: Shape, zoom: int = 1) -> Array:
    """Return where a flow takes each pixel of a picture that is `zoom` times as large as its reference."""
    down, across = ((np.arange(shape[axis]) + 0.5) / (zoom * _BLOCK * flow[0].shape[axis]) for axis in (0, 1))
    return np.indices(shape, np.float32) + [spread_over(each, (down, across)) for each in zoom * flow]


def warp(image: Array, places: Array) -> tuple[Array, Array]:
    """Sample the last two axes bilinearly, at the same places in each colour, and say which lie inside.

    SciPy's `map_coordinates` takes twice as long, which slows the stacking of a video by a sixth.
    """
    height, width = image.shape[-2:]
    rows, cols = places[0].clip(0, height - 1), places[1].clip(0, width - 1)
    inside = (abs(rows - places[0]) < 0.5) & (abs(cols - places[1]) < 0.5)
    top, left = np.floor(rows).clip(max=height - 2), np.floor(cols).clip(max=width - 2)
    corner, flat = top.astype(np.intp) * width + left.astype(np.intp), image.reshape(*image.shape[:-2], -1)
    rows -= top
    cols -= left

    def along_row(start: int) -> Array:
        first, second = (flat[..., start + step :].take(corner, -1) for step in (0, 1))
        return first + cols * (second - first)

    upper = along_row(0)
    return upper + rows * (along_row(width) - upper), inside


def fit_homography(reference: Array, grey: Array, start: Array, coarsest: int = _COARSEST_SIDE) -> Array:
    """Refine the 3×3 matrix that takes a place in the reference to the same point of another picture.

    Gauss-Newton steps minimise a robust difference of their detail, from a side of `coarsest` pixels upwards.
    """
    matrix, longest = start, max(reference.shape)
    finest = math.ceil(longest / _FINEST_SIDE)
    for level in range(max(int(math.log2(longest / finest / coarsest)), 0), -1, -1):
        step = finest * 2**level
        fixed, moving = (band_pass(block_means(each, step)) for each in (reference, grey))
        enlarge = translation([(step - 1) / 2] * 2) * [step, step, 1]
        reduce = np.linalg.inv(enlarge)
        matrix = enlarge @ _refine_homography(fixed, moving, reduce @ matrix @ enlarge) @ reduce
    return matrix


def translation(shift: Sequence[float] | Array) -> Array:
    """Return the homography that adds a shift to every place."""
    return np.column_stack([np.eye(3, 2), [*shift, 1]])


def project(matrix: Array, shape: Shape) -> Array:
    """Return where a homography takes each pixel of a picture, as (2, rows, columns)."""
    rows, cols = np.indices(shape, np.float32, sparse=True)
    down, across, depth = (a * rows + b * cols + c for a, b, c in matrix.astype(np.float32))
    return np.array([down, across]) / depth


def _refine_homography(fixed: Array, moving: Array, matrix: Array) -> Array:
    (down, across), (y, x) = np.gradient(fixed), np.indices(fixed.shape, np.float32)
    terms = [slope * each for slope in (down, across, -down * y - across * x) for each in (y, x, 1)]
    jacobian = np.array(terms[:8], float).reshape(8, -1)
    scales = np.linalg.norm(jacobian, axis=1) + 1e-30
    jacobian /= scales[:, None]
    for _ in range(_HOMOGRAPHY_STEPS):
        moved, inside = warp(moving, project(matrix, fixed.shape))
        error = (fixed - moved * fixed.std() / (moved.std() or 1)).ravel()
        # Cauchy's weights keep whatever moved in the scene from dragging the fit along.
        weighted = jacobian * (inside.ravel() / (1 + (error / (2 * error.std() or 1)) ** 2))
        change = np.linalg.solve(weighted @ jacobian.T + _RIDGE * np.eye(8), weighted @ error) / scales
        matrix = matrix @ (np.eye(3) + np.append(change, 0).reshape(3, 3))
    return matrix
