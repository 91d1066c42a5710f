"""The parametric blurs, sampled on odd grids and scaled to sum 1.

Sizes are in pixels. Angles are in degrees, anticlockwise from the x axis with row 0 at the top.
"""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np

from deblur_cli.base.types import Array


def defocus(radius: float, edge: str = "area", rim: float = 0, soft: float = 0) -> Array:
    """A disk. Each pixel weighs as much as the disk covers of it, or 0 or 1 with a hard edge.

    A real lens's disk is uneven: this one is 1 + `rim` times as bright at its edge as in its middle.
    As `soft` goes to 1 it turns into a Gaussian, and keeps about its spread.
    """
    if soft:
        from scipy.ndimage import gaussian_filter

        sigma, core = soft * radius / 2, defocus(max(radius * math.sqrt(1 - soft**2), 0.5), edge, rim)
        return _unit(gaussian_filter(np.pad(core, math.ceil(2.5 * sigma)), sigma, mode="constant"))
    disk = _disk(radius, edge)
    outwards = np.minimum(_squared_radius(len(disk), 0, 1, 0) / max(radius, 1) ** 2, 1)
    return _unit(disk * (1 + rim * outwards)) if rim else disk


def _disk(radius: float, edge: str) -> Array:
    if edge == "hard":
        axis = _axis(int(radius))
        return _unit((axis[:, None] ** 2 + axis**2 <= radius**2).astype(float))
    half = max(0, math.ceil(radius - 0.5))
    borders = np.arange(-half - 0.5, half + 1) / radius
    area = np.diff(np.diff(_corner_area(borders[:, None], borders), axis=0), axis=1)
    return _unit(np.where(area > 1e-12 * area.max(), area, 0))


def gaussian(sigma: float, ratio: float = 1, angle: float = 0, size: int | None = None) -> Array:
    """Return a Gaussian with `sigma` along `angle`, and `ratio` times that across. `size` truncates it."""
    squared = _squared_radius(size, math.ceil(4 * sigma), ratio, angle)
    return _unit(np.exp(-0.5 * (squared - squared.min()) / sigma**2))


def moffat(
    fwhm: float, beta: float = 2.5, ratio: float = 1, angle: float = 0, size: int | None = None
) -> Array:
    """Return Moffat's profile of seeing, (1 + r²/α²)^−β, which may be elliptical like `gaussian`."""
    core = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    profile = -beta * np.log1p(_squared_radius(size, math.ceil(3.5 * fwhm), ratio, angle) / core**2)
    return _unit(np.exp(profile - profile.max()))


def motion(length: float, angle: float = 0) -> Array:
    """Return a straight path that spans `length` pixels: its ends are `length` − 1 apart."""
    reach = max(length - 1, 0) / 2
    count = 32 * math.ceil(length)
    along = ((np.arange(count) + 0.5) / count * 2 - 1) * reach
    sine, cosine = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    return trace(-along * sine, along * cosine)


def trace(rows: Array, cols: Array, weights: Array | float = 1.0) -> Array:
    """Return the kernel of a path, given as offsets from the centre. Each point is spread bilinearly."""
    down, across = (
        np.maximum(1 - abs(_axis(math.ceil(abs(path).max()))[:, None] - path), 0)
        for path in (rows.round(9), cols.round(9))
    )
    return _unit((down * weights) @ across.T)


def box(size: int) -> Array:
    """Return an even square of this side."""
    return _unit(np.ones((size, size)))


def airy(fwhm: float) -> Array:
    """Return the diffraction pattern of a circular aperture, integrated over each pixel."""
    from scipy.special import j1

    fine, half = 5, math.ceil(5 * fwhm)
    axis = _axis(half * fine + fine // 2) / fine
    phase = np.maximum(np.hypot(axis[:, None], axis) * 3.23268 / fwhm, 1e-9)
    pattern = (2 * j1(phase) / phase) ** 2
    return _unit(pattern.reshape(2 * half + 1, fine, -1, fine).sum((1, 3)))


def none() -> Array:
    """Return the kernel that does not blur."""
    return np.ones((1, 1))


FAMILIES: dict[str, Callable[..., Array]] = {
    family.__name__: family for family in (defocus, gaussian, moffat, motion, box, airy, none)
}


def _axis(half: int) -> Array:
    return np.arange(-half, half + 1, dtype=float)


def _unit(kernel: Array) -> Array:
    return kernel / kernel.sum()


def _squared_radius(size: int | None, half: int, ratio: float, angle: float) -> Array:
    """Squared distance from the centre, stretched across the long axis of an ellipse."""
    axis = _axis(half) if size is None else np.arange(size) - float(size // 2)
    up, right = -axis[:, None], axis
    sine, cosine = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    return (right * cosine + up * sine) ** 2 + ((up * cosine - right * sine) / ratio) ** 2


def _corner_area(y: Array, x: Array) -> Array:
    """Signed area of the unit disk inside the rectangle from the origin to (x, y)."""

    def under_arc(t: Array) -> Array:
        return (t * np.sqrt(1 - t**2) + np.arcsin(t)) / 2

    width, height = np.minimum(abs(x), 1), np.minimum(abs(y), 1)
    flat = np.minimum(width, np.sqrt(1 - height**2))
    return np.sign(x) * np.sign(y) * (flat * height + under_arc(width) - under_arc(flat))
