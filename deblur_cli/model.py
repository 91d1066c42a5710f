"""The types that every layer shares."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np
from numpy.typing import NDArray

from deblur_cli.errors import InputError
from deblur_cli.tone import Curve

Array = NDArray[Any]
Shape = tuple[int, ...]
Window = tuple[slice, ...]
Progress = Callable[[float], None]


def trailing(window: Iterable[Any]) -> tuple[Any, ...]:
    """An index for the last axes of an array."""
    return (..., *window)


class Pixels(Protocol):
    """An array, or a file that reads like one. Indices are integers and plain slices."""

    @property
    def shape(self) -> Shape: ...

    @property
    def dtype(self) -> np.dtype[Any]: ...

    def __getitem__(self, key: Any, /) -> Any: ...


class Sink(Pixels, Protocol):
    def __setitem__(self, key: Any, values: Any, /) -> None: ...


@dataclass(frozen=True)
class Source:
    """An image as it is displayed, with row 0 at the top.

    `axes` names each axis. Z, Y and X are space, and S holds colours that are restored together,
    with any alpha last. Every other axis (C, T, I for pages) is restored one index at a time.
    """

    pixels: Pixels
    axes: str
    white: float | None = None
    alpha: Literal["straight", "premultiplied"] | None = None
    mask: Array | None = None
    blank: int | None = None
    measurement: str | None = None
    camera: bool = False
    lossy: bool = False
    facts: dict[str, float] = field(default_factory=dict)
    """What the header knows: gain, read, saturation, pixel, step, na, wavelength, index."""

    @property
    def nominal_white(self) -> float | None:
        if self.white is None and self.pixels.dtype.kind == "u":
            return float(np.iinfo(self.pixels.dtype).max)
        return self.white

    @property
    def is_complete(self) -> bool:
        """Whether nothing but NaN can mark a pixel as missing."""
        return not self.alpha and self.mask is None and self.blank is None

    def masked(self, mask: Array) -> Source:
        size = self.length("Y"), self.length("X")
        if mask.shape != size:
            raise InputError(
                f"the mask has shape {mask.shape} but the image {size}; give a mask of the same size"
            )
        return replace(self, mask=mask)

    def length(self, axis: str) -> int:
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1


@dataclass(frozen=True)
class Blur:
    """Kernels as (grid rows, grid columns, channels, *space), each summing to 1.

    With more than one cell the blur varies over the frame. The kernels then sit at the `centres`
    of equal cells or reach to the `corners` and are blended, or each rules its own of the `regions`.
    """

    kernels: Array
    layout: Literal["centres", "corners", "regions"] = "centres"

    @classmethod
    def uniform(cls, kernel: Array) -> Blur:
        return cls(kernel[None, None, None])

    @property
    def shape(self) -> Shape:
        return self.kernels.shape[3:]

    @property
    def varies(self) -> bool:
        return self.kernels.shape[:2] != (1, 1)

    @property
    def typical(self) -> Array:
        """One kernel that stands for all."""
        return self.kernels.mean((0, 1, 2))


@dataclass(frozen=True)
class Noise:
    """Noise in the file's units. Photon noise has variance `slope`·value + `floor`."""

    sigma: float
    slope: float = 0
    floor: float = 0


@dataclass(frozen=True)
class Plan:
    """Every decision of a run. Whatever carries it out decides nothing."""

    method: str
    options: Any
    blurs: tuple[Blur, ...]
    noises: tuple[Noise, ...]
    """One blur and one noise for each frame."""
    full_scale: float
    bounds: tuple[float, float] = (-np.inf, np.inf)
    boundary: str = "unknown"
    lambda_: float | None = None
    strength: float = 1
    doubt: float = 0
    """From 0 to 1: how far the noise is from white, or the blur from exact."""
    contrast: float = 0
    """The RMS difference of neighbouring pixels, as a share of full scale."""
    span: tuple[float, float] = (0, 1)
    """The range that the picture uses, as a share of full scale."""
    curve: Curve | None = None
    """The blur acts on the light behind this curve, or with None on the stored values."""
    grain: float = 0
    mends_hot_pixels: bool = False
    ceiling: float | None = None
    """Pixels at this value were clipped."""
    background: Array | None = None
    """A coarse map of the sky, spread over the frame."""
    follows_glow: bool = False
    """Each tile raises the background to whatever glow stands above that map."""
    tile: Shape | None = None
    halo: Shape = ()
    fill: bool = False
    untouched: bool = False

    @property
    def sigma(self) -> float:
        """The noise of the frames taken together."""
        return float(sum(noise.sigma**-2 for noise in self.noises) ** -0.5)

    @property
    def reach(self) -> Shape:
        return tuple(map(max, zip(*(blur.shape for blur in self.blurs), strict=True)))
