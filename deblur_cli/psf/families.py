"""The families of point-spread functions (PSFs), with the formulas of the parametric ones.

A parametric family is one function under `@parametric`. That gives it a spec for `--blur`, configs and the
API, a simulation, a blind estimate, a slider on the tuning page and a row in the reference.

Kernels sum to 1, and their centre is at `size // 2`. Sizes are in pixels. Angles are in degrees,
anticlockwise from the x axis with row 0 at the top.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.parsers import Parser, choice, integer, number, positive
from deblur_cli.base.types import Array

Formula = Callable[..., Array]


def none() -> Array:
    """Return the kernel that does not blur."""
    return np.ones((1, 1))


@dataclass(frozen=True)
class Family:
    """A kind of PSF: the parsers of its parameters, and where its kernel comes from."""

    parameters: Mapping[str, Parser] = field(default_factory=dict)
    usual: Mapping[str, Any] = field(default_factory=dict)
    """What a simulation takes for the name alone. The first entry is the family's size."""
    sizes: tuple[float, float] = (0, 0)
    """The least and the greatest size that is worth trying on a picture of a few megapixels."""
    formula: Formula = none
    is_measured: bool = False
    """It has no formula, and always comes from the picture."""
    is_optical: bool = False
    """It is computed in 3-D from a microscope's optics, which the file's header may complete."""

    @property
    def size_key(self) -> str:
        """The name of the parameter that gives the size, or nothing if there is none."""
        return next(iter(self.usual), "")


PARAMETRIC: dict[str, Family] = {}


def parametric(
    parameters: Mapping[str, Parser], usual: Mapping[str, Any], sizes: tuple[float, float]
) -> Callable[[Formula], Formula]:
    """Declare a formula as the family of that name. See `Family` for the arguments.

    The formula takes the parameters as keywords, except two that `build_blur` handles: `corner`, the size at
    the frame's corners, and `sigma-z`, the width of a Gaussian along Z.
    """

    def declare(formula: Formula) -> Formula:
        PARAMETRIC[formula.__name__] = Family(parameters, usual, sizes, formula)
        return formula

    return declare


# The greatest sizes keep a kernel within the side that a PSF may have.
_SIZE = integer(1, limits.PSF_SIDE)
_RADIUS = number(0.01, 500)
_SIGMA = number(0.01, 128)
_FWHM = number(0.01, 100)
_LENGTH = positive(1000)
_ANGLE = number(-3600, 3600)
_ELLIPSE = {"ratio": number(0.05, 20), "angle": _ANGLE, "size": _SIZE}
# An Airy pattern falls to half its height where the argument of J₁ is half of this.
_AIRY_FWHM = 3.23268


@parametric(
    {
        "radius": _RADIUS,
        "edge": choice("area", "hard"),
        "rim": number(-1, 10),
        "soft": number(0, 1),
        "corner": _RADIUS,
    },
    usual={"radius": 3.0},
    sizes=(1.0, 24.0),
)
def defocus(radius: float, edge: str = "area", rim: float = 0, soft: float = 0) -> Array:
    """Return a disk. Each pixel weighs as much as the disk covers of it, or 0 or 1 with a hard edge.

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


@parametric(
    {"sigma": _SIGMA, **_ELLIPSE, "corner": _SIGMA, "sigma-z": _SIGMA},
    usual={"sigma": 1.6},
    sizes=(0.6, 10.0),
)
def gaussian(sigma: float, ratio: float = 1, angle: float = 0, size: int | None = None) -> Array:
    """Return a Gaussian with `sigma` along `angle`, and `ratio` times that across. `size` truncates it."""
    squared = _squared_radius(size, math.ceil(4 * sigma), ratio, angle)
    return _unit(np.exp(-0.5 * (squared - squared.min()) / sigma**2))


@parametric(
    {"fwhm": _FWHM, "beta": number(0.5, 100), **_ELLIPSE, "corner": _FWHM},
    usual={"fwhm": 4.0, "beta": 2.5},
    sizes=(1.5, 16.0),
)
def moffat(
    fwhm: float, beta: float = 2.5, ratio: float = 1, angle: float = 0, size: int | None = None
) -> Array:
    """Return Moffat's profile of seeing, (1 + r²/α²)^−β, which may be elliptical like `gaussian`."""
    core = fwhm / (2 * math.sqrt(2 ** (1 / beta) - 1))
    profile = -beta * np.log1p(_squared_radius(size, math.ceil(3.5 * fwhm), ratio, angle) / core**2)
    return _unit(np.exp(profile - profile.max()))


@parametric(
    {"length": _LENGTH, "angle": _ANGLE, "corner": _LENGTH},
    usual={"length": 15.0, "angle": 30.0},
    sizes=(3.0, 80.0),
)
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


@parametric({"size": _SIZE}, usual={"size": 5}, sizes=(2, 24))
def box(size: int) -> Array:
    """Return an even square of this side."""
    return _unit(np.ones((size, size)))


@parametric({"fwhm": _FWHM, "corner": _FWHM}, usual={"fwhm": 3.0}, sizes=(1.5, 16.0))
def airy(fwhm: float) -> Array:
    """Return the diffraction pattern of a circular aperture, integrated over each pixel."""
    from scipy.special import j1

    fine, half = 5, math.ceil(5 * fwhm)
    axis = _axis(half * fine + fine // 2) / fine
    phase = np.maximum(np.hypot(axis[:, None], axis) * _AIRY_FWHM / fwhm, 1e-9)
    pattern = (2 * j1(phase) / phase) ** 2
    return _unit(pattern.reshape(2 * half + 1, fine, -1, fine).sum((1, 3)))


_OPTICS = {
    "na": number(0.05, 1.8),
    "wavelength": number(200, 2000),
    "index": number(1, 2),
    "pixel": number(0.005, 100),
    "step": number(0.005, 100),
    "sample": number(1, 2),
    "depth": number(0, 1000),
    "direction": choice("in", "out"),
    "prefer": choice("spec", "file"),
}
FAMILIES = PARAMETRIC | {
    "widefield": Family(_OPTICS, is_optical=True),
    "confocal": Family(
        _OPTICS | {"pinhole": number(0, 20), "excitation": number(200, 2000)}, is_optical=True
    ),
    "shake": Family({"size": integer(3, 151)}, is_measured=True),
    "stars": Family({"grid": integer(1, 9)}, is_measured=True),
    **dict.fromkeys(("seeing", "beads", "field", "auto"), Family(is_measured=True)),
    "none": Family(),
}


def _axis(half: int) -> Array:
    return np.arange(-half, half + 1, dtype=float)


def _unit(kernel: Array) -> Array:
    return kernel / kernel.sum()


def _squared_radius(size: int | None, half: int, ratio: float, angle: float) -> Array:
    """Return the squared distance from the centre, stretched across the long axis of an ellipse."""
    axis = _axis(half) if size is None else np.arange(size) - float(size // 2)
    up, right = -axis[:, None], axis
    sine, cosine = math.sin(math.radians(angle)), math.cos(math.radians(angle))
    return (right * cosine + up * sine) ** 2 + ((up * cosine - right * sine) / ratio) ** 2


def _corner_area(y: Array, x: Array) -> Array:
    """Return the signed area of the unit disk inside the rectangle from the origin to (x, y)."""

    def under_arc(t: Array) -> Array:
        return (t * np.sqrt(1 - t**2) + np.arcsin(t)) / 2

    width, height = np.minimum(abs(x), 1), np.minimum(abs(y), 1)
    flat = np.minimum(width, np.sqrt(1 - height**2))
    return np.sign(x) * np.sign(y) * (flat * height + under_arc(width) - under_arc(flat))
