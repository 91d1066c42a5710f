"""An image as the program sees it, whatever file or array it came from."""

from __future__ import annotations

import re
from dataclasses import dataclass, field, replace
from typing import Any, Literal, Protocol

import numpy as np

from deblur_cli.base.errors import InputError, SettingsError, short_repr
from deblur_cli.base.types import Array, Shape


class Pixels(Protocol):
    """An array, or a file that reads like one. Indices are integers and plain slices."""

    @property
    def shape(self) -> Shape:
        """The length of each axis."""

    @property
    def dtype(self) -> np.dtype[Any]:
        """The sample type."""

    def __getitem__(self, key: Any, /) -> Any: ...


class Sink(Pixels, Protocol):
    """An array or a file that results can be written into."""

    def __setitem__(self, key: Any, values: Any, /) -> None: ...


@dataclass(frozen=True)
class BadPixels:
    """Values that were found to be no part of the scene. They are left out of the fit."""

    padding: float | None = None
    """The value of padding. A pixel is bad if every colour holds it."""
    scene: tuple[int, int, int, int] | None = None
    """Top, bottom, left and right of the part within a border of padding, if the value is real there."""
    stuck: tuple[float, ...] = ()
    """The values of stuck pixels. A pixel is bad if any colour holds one."""
    mends_stuck: bool = False
    """Stuck pixels take restored values in the result, instead of keeping their own."""


@dataclass(frozen=True)
class Source:
    """An image as it is displayed, with row 0 at the top.

    `axes` names each axis. Z, Y and X are space, and S holds colours that are restored together,
    with any alpha last. Every other axis (C, T, I for pages) is restored one index at a time.
    """

    pixels: Pixels
    axes: str
    white: float | None = None
    """The value of white, if the file states one."""
    alpha: Literal["straight", "premultiplied"] | None = None
    mask: Array | None = None
    """True at the rows and columns that are left out of the fit."""
    blank: float | None = None
    """The value that marks a pixel with no data."""
    measurement: str | None = None
    """What shows that the file comes from an instrument, in words."""
    is_micrograph: bool = False
    """The file is a microscope's, or in a format of microscopy."""
    camera: bool = False
    """The file is a camera's photograph."""
    lossy: bool = False
    """The file was compressed with loss."""
    is_photograph: bool = False
    """It was merged from photographs, so its floats are no measurement."""
    is_planet: bool = False
    """The file, or the way that it was made, says that it shows a planet, the Moon or the Sun."""
    facts: dict[str, float] = field(default_factory=dict)
    """What the header knows: gain, read, saturation and the optics. One channel's end in its number."""
    mosaic: Shape | None = None
    """The size of the Bayer mosaic whose four colours are the channels."""
    bad_pixels: BadPixels = BadPixels()
    pedestal: float = 0
    """An offset too large to compute on. Planes take it off when read, and put it back when stored."""

    @property
    def nominal_white(self) -> float | None:
        """The value of white that the file or its sample type implies, if any."""
        dtype = self.pixels.dtype
        # 64 bits hold sums and counts, never a picture whose white is 2⁶⁴.
        if self.white is None and dtype.kind == "u" and (dtype.itemsize < 8 or self.alpha):
            return float(np.iinfo(dtype).max)
        return self.white

    @property
    def is_deep(self) -> bool:
        """Whether the samples have more than 8 bits."""
        return self.pixels.dtype.itemsize > 1

    @property
    def is_complete(self) -> bool:
        """Whether nothing but NaN can mark a pixel as missing."""
        return not self.alpha and self.mask is None and self.blank is None and self.bad_pixels == BadPixels()

    @property
    def unscreened(self) -> Source:
        """The image as its file states it, with no bad pixels or pedestal set aside."""
        return replace(self, bad_pixels=BadPixels(), pedestal=0)

    def with_mask(self, mask: Array) -> Source:
        """Return the image with these pixels left out, besides those that its file leaves out."""
        size = self.mosaic or (self.length("Y"), self.length("X"))
        if mask.shape != size:
            raise InputError(
                f"the mask has shape {mask.shape} but the image {size}; give a mask of the same size"
            )
        if not self.mosaic:
            return replace(self, mask=mask if self.mask is None else mask | self.mask)
        cells = np.pad(mask, [(0, side % 2) for side in size]).reshape(self.length("Y"), 2, -1, 2)
        return replace(self, mask=np.any(cells, (1, 3)))

    def with_axes(self, axes: str) -> Source:
        """Return the image with its axes named by these letters, such as ZCYX.

        Pages that interleave two axes are parted by the length of the faster one, as in ZC2YX.
        """
        pixels: Any = self.pixels
        shape, letters = pixels.shape, axes.upper()
        if (parted := re.fullmatch(r"(\D\D)([1-9]\d{0,8})(\D+)", letters)) and hasattr(pixels, "reshape"):
            length = int(parted[2])
            if shape[0] % length == 0:
                pixels, letters = (
                    pixels.reshape((shape[0] // length, length, *shape[1:])),
                    parted[1] + parted[3],
                )
        is_one_each = len(letters) == len(set(letters)) == len(pixels.shape)
        if not (is_one_each and {"X", "Y"} <= set(letters) <= set("TCZYXSIQ")):
            raise SettingsError(
                f"axes: {short_repr(axes)} does not fit shape {shape}; "
                "give one letter of TCZYXS for each axis, with Y and X"
            )
        if letters.endswith("YXC") and shape[-1] == 3 and "S" not in letters:
            letters = letters[:-1] + "S"
        has_alpha = "S" in letters and pixels.shape[letters.index("S")] in (2, 4)
        return replace(
            self, pixels=pixels, axes=letters, alpha=(self.alpha or "straight") if has_alpha else None
        )

    def facts_of(self, channel: int) -> dict[str, float]:
        """Give the file's optical facts, with this channel's own in place of the common ones."""
        names = ("wavelength", "excitation", "pinhole", "diameter", "unmodelled")
        own = {name: self.facts[f"{name}{channel}"] for name in names if f"{name}{channel}" in self.facts}
        return self.facts | own

    def length(self, axis: str) -> int:
        """Return the length of the axis with this letter, or 1 if there is none."""
        return self.pixels.shape[self.axes.index(axis)] if axis in self.axes else 1
