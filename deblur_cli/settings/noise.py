"""Noise specs: `2.55`, `1%`, `relative:0.05`, `40dB`, `poisson:gain=2,read=3` and `auto`."""

from __future__ import annotations

import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from deblur_cli.base import parsers
from deblur_cli.base.errors import SettingsError, short_repr, suggest
from deblur_cli.base.parsers import Parser, number, positive

# The kinds that are one level: how it is written, and its parser. A bare number comes last.
_LEVELS = {
    "percent": ("{}%", number(0, 1000)),
    "snr": ("{}dB", number(-60, 400)),
    "relative": ("relative:{}", number(0, 10)),
    "sigma": ("{}", number(0)),
}


@dataclass(frozen=True)
class NoiseSpec:
    """A kind of noise with its level or parameters, or one such spec for each frame in `cells`."""

    kind: str
    level: float = 0
    params: Mapping[str, float] = field(default_factory=dict)
    cells: tuple[NoiseSpec, ...] = ()

    def to_config(self) -> Any:
        """Return plain data that `parse_noise` reads back as the same noise."""
        if self.cells:
            return [cell.to_config() for cell in self.cells]
        return self.level if self.kind == "sigma" else str(self)

    def __str__(self) -> str:
        if self.kind in _LEVELS:
            return _LEVELS[self.kind][0].format(repr(self.level).removesuffix(".0"))
        return parsers.spec_text(self.kind, self.params)


def parse_noise(value: Any) -> NoiseSpec:
    """Parse a noise from a number, a spec such as `1%`, a mapping, or a list with one for each frame."""
    if isinstance(value, NoiseSpec):
        return value
    if isinstance(value, list | tuple) and value:
        cells = tuple(map(parse_noise, value))
        if not any(cell.cells for cell in cells):
            return NoiseSpec("frames", cells=cells)
    if isinstance(value, Mapping):
        is_bare = len(value) == 1 and "type" not in map(parsers.word, value)
        return _named({"type": "gaussian", **value} if is_bare else value)
    if not isinstance(value, str):
        return NoiseSpec("sigma", number(0)(value))
    text = re.sub(r"^relative\s*[:=]", "relative:", value.strip().lower())
    for kind, (form, parse) in _LEVELS.items():
        if found := re.fullmatch(form.lower().format(r"([^a-z][^=]*|)"), text):
            return NoiseSpec(kind, parse(found[1]))
    return _named(text)


def _named(value: Any) -> NoiseSpec:
    name, given = parsers.named_values(value)
    if name not in _KINDS:
        hint = suggest(name, [*_KINDS, "2.55", "1%", "40dB"])
        raise SettingsError(f"{short_repr(name)} is not a known noise; {hint}")
    params = parsers.parameters(f"{name} noise", given, _KINDS[name])
    if name == "poisson":
        return NoiseSpec(name, params=params)
    if name == "relative":
        if not params:
            raise SettingsError("relative noise needs its level, as in relative:0.05")
        return NoiseSpec(name, params["level"])
    return next(iter(params.values()), NoiseSpec("sigma" if name == "none" else "auto"))


_KINDS: dict[str, dict[str, Parser]] = {
    "poisson": {"gain": positive(), "read": number(0), "offset": number()},
    "gaussian": {"sigma": parse_noise, "level": parse_noise},
    "relative": {"level": number(0, 10)},
    "auto": {},
    "none": {},
}
