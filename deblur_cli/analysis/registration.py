"""Lay one picture on another: by a shift, by a smooth flow, or by a homography. Places are (row, column)."""

from __future__ import annotations

import math

import numpy as np
from scipy import fft, ndimage
from skimage.transform import downscale_local_mean

from deblur_cli.base.types import Array, Shape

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
    return ndimage.gaussian_filter(grey, 1, truncate=2.5) - ndimage.uniform_filter(grey, 15)


class Correlator:
    """Finds the shifts of pictures from one reference, by the cross-correlation of their detail."""

    def __init__(self, reference: Array) -> None:
        self._grid = [fft.next_fast_len(3 * side // 2, real=True) for side in reference.shape]
        self._reference = self._spectrum(reference).conj()

    def locate(self, grey: Array) -> tuple[Array, float]:
        """Return how far the picture's content has moved, and its correlation coefficient there."""
        match = fft.irfft2(self._spectrum(grey) * self._reference, self._grid)
        peak, grid = np.array(np.unravel_index(match.argmax(), match.shape)), np.array(self._grid)
        before, after = (match[tuple(((peak + step * np.eye(2, dtype=int)) % grid).T)] for step in (-1, 1))
        top = float(match[tuple(peak)])
        fraction = (after - before) / (2 * (2 * top - before - after) + 1e-12)
        return (peak + grid // 2) % grid - grid // 2 + fraction, top

    def _spectrum(self, grey: Array) -> Array:
        detail = band_pass(grey)
        detail /= abs(detail).max() or 1
        return fft.rfft2(detail / (np.linalg.norm(detail) or 1), self._grid)


class Flow:
    """Finds the small local shifts that seeing causes (Lucas and Kanade, 1981)."""

    def __init__(self, reference: Array) -> None:
        self._reference = band_pass(reference)
        self._slopes = np.array(np.gradient(self._reference))
        self._places = np.indices(reference.shape, np.float32)
        centres = [np.arange((_BLOCK - 1) / 2, side + _BLOCK / 2, _BLOCK) for side in reference.shape]
        self._centres = centres
        self._windows = [
            np.exp(-0.5 * ((np.arange(side) - along[:, None]) / _BLOCK) ** 2).astype(np.float32)
            for side, along in zip(reference.shape, centres, strict=True)
        ]
        self._area = self._sums(np.ones_like(reference))
        self._tensor = self._sums(self._slopes[:, None] * self._slopes).transpose(2, 3, 0, 1)

    def measure(self, grey: Array, shift: Array) -> Array:
        """Return the displacement of each block, as (2, rows, columns), starting from the frame's shift."""
        detail, flow = band_pass(grey), np.zeros((2, *self._area.shape), np.float32) + shift[:, None, None]
        for _ in range(_FLOW_STEPS):
            moved, inside = warp(detail, self._places + self.spread(flow, grey.shape, 1))
            gain = np.vdot(moved, self._reference) / (np.vdot(moved, moved) or 1)
            error = (self._reference - gain * moved) * inside
            damping = _DAMPING * self._sums(error**2) / self._area + 1e-6 * self._tensor.max() + 1e-30
            system = self._tensor + damping[..., None, None] * np.eye(2)
            pull = np.moveaxis(self._sums(self._slopes * error), 0, -1)
            flow += np.moveaxis(np.linalg.solve(system, pull[..., None])[..., 0], -1, 0)
        return flow

    def spread(self, flow: Array, shape: Shape, zoom: int) -> Array:
        """Interpolate a flow to every pixel of a picture that is `zoom` times as large as the reference."""
        tents = []
        for side, centres in zip(shape, self._centres, strict=True):
            places = ((np.arange(side) + 0.5) / zoom - 0.5).clip(centres[0], centres[-1])
            tents.append((1 - abs(places[:, None] - centres) / _BLOCK).clip(0).astype(np.float32))
        return tents[0] @ (zoom * flow.astype(np.float32)) @ tents[1].T

    def _sums(self, values: Array) -> Array:
        return self._windows[0] @ values @ self._windows[1].T


def warp(image: Array, places: Array) -> tuple[Array, Array]:
    """Sample the last two axes bilinearly, at the same places in each colour, and say which lie inside."""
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
        fixed, moving = (
            band_pass(downscale_local_mean(_cut_to(each, step), step)) for each in (reference, grey)
        )
        enlarge = np.array([[step, 0, (step - 1) / 2], [0, step, (step - 1) / 2], [0, 0, 1]])
        matrix = (
            enlarge
            @ _refined(fixed, moving, np.linalg.solve(enlarge, matrix @ enlarge))
            @ np.linalg.inv(enlarge)
        )
    return matrix


def project(matrix: Array, shape: Shape) -> Array:
    """Return where a homography takes each pixel of a picture, as (2, rows, columns)."""
    rows, cols = (axis.astype(np.float32) for axis in np.ogrid[: shape[0], : shape[1]])
    down, across, depth = (a * rows + b * cols + c for a, b, c in matrix.astype(np.float32))
    return np.array([down / depth, across / depth])


def _cut_to(grey: Array, step: int) -> Array:
    return grey[: len(grey) // step * step, : grey.shape[1] // step * step]


def _refined(fixed: Array, moving: Array, matrix: Array) -> Array:
    (down, across), (y, x) = np.gradient(fixed), np.indices(fixed.shape, np.float32)
    outwards = -(down * y + across * x)
    terms = [slope * each for slope in (down, across, outwards) for each in (y, x, 1)][:8]
    jacobian = np.array(terms, float).reshape(8, -1)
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
