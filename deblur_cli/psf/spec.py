"""Blur specs: `defocus:radius=3`, PSF files and arrays, and grids, fields, channels or frames of them."""

from __future__ import annotations

import json
import os
import re
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

from deblur_cli.base import parsers
from deblur_cli.base.errors import SettingsError, short_repr, suggest
from deblur_cli.base.parsers import Parser, choice, integer, number

if TYPE_CHECKING:
    from deblur_cli.psf.families import Family

_MOST_CELLS = 256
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
    def kind(self) -> Family:
        """The record of its family. That of a `psf` or a group is empty."""
        # The families load NumPy, which `--help` does without.
        from deblur_cli.psf.families import FAMILIES

        return FAMILIES.get(self.family, FAMILIES["none"])

    @property
    def needs_estimate(self) -> bool:
        """Whether the kernel or its size has yet to be estimated from the picture."""
        return not self.cells if self.kind.is_measured else bool(self.kind.usual and not self.params)

    @property
    def is_optical(self) -> bool:
        """Whether it is computed from a microscope's optics."""
        return self.kind.is_optical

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
    from deblur_cli.psf.families import FAMILIES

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
    if family not in FAMILIES:
        hint = "give a PSF file with --psf" if "." in name else suggest(name, [*FAMILIES, "out-of-focus"])
        raise SettingsError(f"{short_repr(name)} is not a known blur; {hint}")
    params = parsers.parameters(family, given, FAMILIES[family].parameters)
    main = FAMILIES[family].size_key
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
    if not isinstance(cells, list | tuple) or not 0 < len(cells) <= _MOST_CELLS:
        raise SettingsError(f"{family} needs 'cells': a list of 1 to {_MOST_CELLS} blurs")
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
