"""Blur specs: `defocus:radius=3`, PSF files and arrays, and grids, fields, channels or frames of them."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from deblur_cli.base import parsers
from deblur_cli.base.errors import SettingsError, short_repr, suggest
from deblur_cli.base.parsers import Parser, choice, integer, number, positive

_ANGLE = number(-3600, 3600)
_RATIO = number(0.05, 20)
# The greatest sizes keep a kernel within the side that a PSF may have.
_SIZE = integer(1, 1025)
_RADIUS = number(0.01, 500)
_SIGMA = number(0.01, 128)
_FWHM = number(0.01, 100)
_LENGTH = positive(1000)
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
_SCANNING = {"pinhole": number(0, 20), "excitation": number(200, 2000)}
_ELLIPSE = {"ratio": _RATIO, "angle": _ANGLE, "size": _SIZE}


@dataclass(frozen=True)
class Family:
    """A kind of PSF: the parsers of its parameters, and where its kernel comes from."""

    parameters: Mapping[str, Parser] = field(default_factory=dict)
    usual: Mapping[str, Any] = field(default_factory=dict)
    """What a simulation takes for the name alone, the main size first."""
    is_measured: bool = False
    """It has no formula, and always comes from the picture."""
    is_optical: bool = False
    """Computed in 3-D from a microscope's optics, which the file's header may complete."""


FAMILIES = {
    "defocus": Family(
        {
            "radius": _RADIUS,
            "edge": choice("area", "hard"),
            "rim": number(-1, 10),
            "soft": number(0, 1),
            "corner": _RADIUS,
        },
        {"radius": 3.0},
    ),
    "gaussian": Family({"sigma": _SIGMA, **_ELLIPSE, "corner": _SIGMA, "sigma-z": _SIGMA}, {"sigma": 1.6}),
    "motion": Family(
        {"length": _LENGTH, "angle": _ANGLE, "corner": _LENGTH}, {"length": 15.0, "angle": 30.0}
    ),
    "moffat": Family(
        {"fwhm": _FWHM, "beta": number(0.5, 100), **_ELLIPSE, "corner": _FWHM}, {"fwhm": 4.0, "beta": 2.5}
    ),
    "box": Family({"size": _SIZE}, {"size": 5}),
    "airy": Family({"fwhm": _FWHM, "corner": _FWHM}, {"fwhm": 3.0}),
    "widefield": Family(_OPTICS, is_optical=True),
    "confocal": Family(_OPTICS | _SCANNING, is_optical=True),
    "shake": Family({"size": integer(3, 151)}, is_measured=True),
    "stars": Family({"grid": integer(1, 9)}, is_measured=True),
    "seeing": Family(is_measured=True),
    "beads": Family(is_measured=True),
    "field": Family(is_measured=True),
    "auto": Family(is_measured=True),
    "none": Family(),
}
PARAMETERS = {name: family.parameters for name, family in FAMILIES.items()}
USUAL = {name: family.usual for name, family in FAMILIES.items() if family.usual}
ALIASES = {"out-of-focus": "defocus", "outoffocus": "defocus", "disk": "defocus", "average": "box"}
_CELLS: dict[str, Parser] = {"cells": lambda cells: cells}
_LAYOUT = choice("centres", "corners", "sources", "regions", aliases={"centers": "centres"})
_MAP: dict[str, Parser] = {
    "scale": integer(1, 16),
    "rows": integer(1, 4096),
    "columns": integer(1, 4096),
    "map": str,
}
GROUPS = {"grid": _CELLS | {"layout": _LAYOUT}, "field": _CELLS | _MAP, "channels": _CELLS, "frames": _CELLS}


@dataclass(frozen=True, eq=False)
class BlurSpec:
    """A family with its parameters, a `psf` (a path, values, or both), or a group of `cells`.

    The parameters of a `psf` are the `pixel` and the `step` that its file states.
    """

    family: str
    params: Mapping[str, Any] = field(default_factory=dict)
    path: str | None = None
    values: Any = None
    cells: tuple[BlurSpec, ...] = ()

    @property
    def needs_estimate(self) -> bool:
        """Whether the kernel or its size has yet to be estimated from the picture."""
        family = FAMILIES.get(self.family, Family())
        return (family.is_measured and not self.cells) or (bool(family.usual) and not self.params)

    @property
    def is_optical(self) -> bool:
        return FAMILIES.get(self.family, Family()).is_optical

    @property
    def needs_picture(self) -> bool:
        """Whether its kernel cannot be built before the image is open."""
        return self.needs_estimate or self.is_optical

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, BlurSpec) and self.to_config() == other.to_config())

    def leaves(self) -> Iterator[BlurSpec]:
        """Yield every spec within this one that has no cells."""
        if not self.cells:
            yield self
        for cell in self.cells:
            yield from cell.leaves()

    def with_leaves(self, change: Callable[[BlurSpec], BlurSpec]) -> BlurSpec:
        """Return the spec with `change` applied to each of its leaves."""
        if not self.cells:
            return change(self)
        return replace(self, cells=tuple(cell.with_leaves(change) for cell in self.cells))

    def to_config(self) -> Any:
        """Return plain data that `parse_blur` reads back as the same blur."""
        if self.family == "psf":
            inline = self.values.tolist() if hasattr(self.values, "tolist") else self.values
            return {"psf": os.path.abspath(self.path) if self.path else inline}
        cells = [cell.to_config() for cell in self.cells]
        if self.family == "grid":
            width = self.params["columns"]
            rows = [cells[start : start + width] for start in range(0, len(cells), width)]
            return {"type": "grid", "layout": self.params["layout"], "cells": rows}
        return {"type": self.family, "cells": cells, **self.params} if cells else str(self)

    def __str__(self) -> str:
        if self.path:
            return self.path
        if self.family == "psf" or self.cells:
            return json.dumps(self.to_config(), separators=(",", ":"), ensure_ascii=False)
        return parsers.spec_text(self.family, self.params)


def parse_blur(value: Any) -> BlurSpec:
    """Parse a blur from a spec such as `defocus:radius=3`, from JSON, a mapping, or a list for frames."""
    if isinstance(value, BlurSpec):
        return value
    if isinstance(value, str) and value.lstrip().startswith("{"):
        try:
            value = json.loads(value)
        except (ValueError, RecursionError):
            raise SettingsError(f"{short_repr(value)} is not valid JSON; check its quotes") from None
    if isinstance(value, list | tuple):
        return _group("frames", {"cells": value})
    if isinstance(value, Mapping) and list(map(parsers.word, value)) == ["psf"]:
        return parse_psf(next(iter(value.values())))
    name, given = parsers.named_values(value)
    if name in GROUPS and (given or name not in FAMILIES):
        return _group(name, given)
    family = ALIASES.get(name, name)
    if family not in PARAMETERS:
        hint = "give a PSF file with --psf" if "." in name else suggest(name, [*PARAMETERS, "out-of-focus"])
        raise SettingsError(f"{short_repr(name)} is not a known blur; {hint}")
    params = parsers.parameters(family, given, PARAMETERS[family])
    main = next(iter(USUAL.get(family, ())), None)
    if params and main and main not in params:
        raise SettingsError(f"{family} needs its {main}; add it, or write '{family}' alone to estimate it")
    return BlurSpec(family, params)


def parse_psf(value: Any) -> BlurSpec:
    """Parse a PSF from a path, an array, rows of numbers, or a list of paths with one for each frame."""
    if isinstance(value, str | os.PathLike):
        return BlurSpec("psf", path=parsers.path(value))
    if hasattr(value, "shape"):
        return BlurSpec("psf", values=value)
    if not isinstance(value, list | tuple) or not value:
        raise SettingsError(f"{short_repr(value)} is not a PSF; give a file's name or rows of numbers")
    if (
        isinstance(value[0], os.PathLike)
        or (isinstance(value[0], str) and not re.fullmatch(r"[\d.eE+-]+", value[0]))
        or getattr(value[0], "ndim", 0) >= 2
    ):
        return _group("frames", {"cells": [{"psf": item} for item in value]})
    return BlurSpec("psf", values=_numbers(value))


def _numbers(value: Any) -> Any:
    nested = isinstance(value, list | tuple) or bool(getattr(value, "shape", None))
    return [_numbers(item) for item in value] if nested else number()(value)


def _group(family: str, given: dict[str, Any]) -> BlurSpec:
    params = parsers.parameters(family, given, GROUPS[family])
    cells = params.pop("cells", None)
    if not isinstance(cells, list | tuple) or not 0 < len(cells) <= 256:
        raise SettingsError(f"{family} needs 'cells': a list of 1 to 256 blurs")
    if family == "grid":
        if not all(isinstance(row, list | tuple) and row and len(row) == len(cells[0]) for row in cells):
            raise SettingsError("a grid's 'cells' are rows of equal length, such as [[left, right]]")
        params = {"columns": len(cells[0]), "layout": "centres"} | params
        cells = [cell for row in cells for cell in row]
    if family == "field" and (missing := [key for key in _MAP if key not in params]):
        raise SettingsError(
            f"a field needs its {missing[0]}; copy it whole from a report, or write 'field' alone"
        )
    specs = tuple(map(parse_blur, cells))
    for spec in specs:
        if spec.family in ("frames", "field") or (family != "frames" and spec.needs_estimate):
            raise SettingsError(f"each of the {family} cells needs one blur with its size, not {spec}")
    return BlurSpec(family, params, cells=specs)
