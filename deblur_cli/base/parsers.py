"""Parsers for single values, which arrive as text from flags and configs or as Python objects."""

from __future__ import annotations

import math
import numbers
import os
import re
from collections.abc import Callable, Iterable, Mapping
from configparser import ConfigParser
from typing import Any

from deblur_cli.base.errors import SettingsError, about, short_repr, suggest

Parser = Callable[[Any], Any]
_DECIMAL = re.compile(r"[+-]?((\d+(\.\d*)?|\.\d+)(e[+-]?\d+)?|\.?inf(inity)?)", re.ASCII)
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2},\d{3}")
_TRUTHS = ConfigParser.BOOLEAN_STATES


def word(value: object) -> str:
    """Return the one spelling of a name: lower case, with hyphens."""
    return re.sub(r"[\s_]+", "-", str(value).strip().lower())


def real(value: object) -> float:
    """Parse any number but NaN. A decimal comma is accepted where it cannot mean thousands."""
    if isinstance(value, numbers.Real) and not isinstance(value, bool) and value == value:
        return float(value)
    text = value.strip().lower().replace("\N{MINUS SIGN}", "-") if isinstance(value, str) else ""
    if _THOUSANDS.fullmatch(text):
        either = f"{text.replace(',', '.')} or {text.replace(',', '')}"
        raise SettingsError(f"{short_repr(value)} could be {either}; write one of those")
    text = text.replace(",", ".")
    if not _DECIMAL.fullmatch(text):
        raise SettingsError(f"{short_repr(value)} is not a number; write one such as 2.5 or 1e-3")
    return float(text.replace(".inf", "inf"))


def number(low: float = -1e30, high: float = 1e30, above: bool = False) -> Callable[[Any], float]:
    """Return a parser for numbers from `low` to `high`. With `above`, `low` itself is refused."""

    def parse(value: object) -> float:
        found = real(value)
        if found < low or (above and found < low + 1e-30):
            raise SettingsError(f"must be {'above' if above else 'at least'} {low:g}, not {found:g}")
        if found > high:
            raise SettingsError(f"must be at most {high:g}, not {found:g}")
        return found

    return parse


def positive(high: float = 1e30) -> Callable[[Any], float]:
    """Return a parser for numbers above 0 and up to `high`."""
    return number(0, high, above=True)


def integer(low: int = 0, high: int = 2**53) -> Callable[[Any], int]:
    """Return a parser for whole numbers from `low` to `high`."""

    def parse(value: object) -> int:
        found = number(low, high)(value)
        if not found.is_integer():
            raise SettingsError(f"must be a whole number, not {found:g}")
        return int(found)

    return parse


def boolean(value: object) -> bool:
    """Parse true or false, which may also be yes or no, on or off, 1 or 0."""
    if word(value) not in _TRUTHS:
        raise SettingsError(f"{short_repr(value)} is neither true nor false; write one of those")
    return _TRUTHS[word(value)]


def choice(*names: str, aliases: Mapping[str, str] | None = None) -> Callable[[Any], str]:
    """Return a parser for one of these names or their aliases."""

    def parse(value: object) -> str:
        name = (aliases or {}).get(word(value), word(value))
        if name not in names:
            raise SettingsError(f"{short_repr(value)} is not known; {suggest(name, names)}")
        return name

    return parse


def either(parser: Parser, *names: str) -> Parser:
    """Return a parser for one of a few names, or else for what `parser` accepts."""

    def parse(value: object) -> Any:
        name = word(value) if isinstance(value, str) else ""
        if name in names:
            return name
        if name.isalpha() and "inf" not in name:
            raise SettingsError(f"{short_repr(value)} is not known; {suggest(name, [*names, 'a number'])}")
        return parser(value)

    return parse


def path(value: object) -> str:
    """Parse a file's name."""
    if not isinstance(value, str | os.PathLike) or not os.fspath(value):
        raise SettingsError(f"{short_repr(value)} is not a path; give a file's name")
    text = os.fspath(value)
    if re.search(r"[\x00-\x1f]", text):
        raise SettingsError(
            f"{short_repr(text)} has a control character; put a Windows path in single quotes"
        )
    return text


def items(value: object, form: str, count: int | None = None) -> list[Any]:
    """Return a list as it is, or text split at semicolons or else at commas."""
    if isinstance(value, str):
        text = value.strip().strip("[]()")
        value = [part.strip() for part in text.split(";" if ";" in text else ",")]
    if not isinstance(value, list | tuple) or len(value) != (count or len(value) or 1):
        raise SettingsError(f"{short_repr(value)} is not of the form {form}")
    return list(value)


def bounds(value: Any) -> str | tuple[float, float]:
    """Parse LOW,HIGH, auto or none. An end that is None is infinite."""
    if word(value) == "auto":
        return "auto"
    low, high = (None, None) if word(value) == "none" else items(value, "LOW,HIGH (or auto, or none)", 2)
    low, high = -math.inf if low is None else real(low), math.inf if high is None else real(high)
    if not low < high:
        raise SettingsError(f"{low:g} is not below {high:g}; write LOW,HIGH")
    return low, high


def region(value: object) -> tuple[int, ...]:
    """Parse a box as X,Y,WIDTH,HEIGHT in pixels."""
    left, top, width, height = items(value, "X,Y,WIDTH,HEIGHT", 4)
    return (*map(integer(0), (left, top)), *map(integer(16), (width, height)))


def part(value: object) -> tuple[int, ...] | str:
    """Parse a box from numbers, and a mask's path from anything else."""
    is_name = isinstance(value, str) and not re.fullmatch(r"[-+\d\s.,;()\[\]]+", value)
    return path(value) if is_name or isinstance(value, os.PathLike) else region(value)


def point(value: object) -> tuple[int, ...]:
    """Parse a place as X,Y, to the nearest pixel."""
    return tuple(round(number(0)(each)) for each in items(value, "X,Y", 2))


def byte_count(value: object) -> int:
    """Parse an amount of memory, such as 2GB or 512MiB, into bytes."""
    found = re.fullmatch(r"\s*([\d.,]+)\s*([kmgt])(i?)b?\s*", str(value).lower())
    if not found:
        raise SettingsError(f"{short_repr(value)} is not an amount of memory; write one such as 2GB or 500MB")
    return int(positive(1e9)(found[1]) * (1024 if found[3] else 1000) ** ("kmgt".index(found[2]) + 1))


def named_values(value: Any) -> tuple[str, dict[str, Any]]:
    """Split `name:key=value,key=value`, or a mapping with a `type`, into the name and the rest."""
    if isinstance(value, str):
        name, _, rest = value.partition(":")
        parts = re.split(r"[,;]\s*(?=[A-Za-z])", rest.strip().rstrip(",;"))
        return word(name), assignments(list(filter(None, parts)))
    if not isinstance(value, Mapping):
        raise SettingsError(f"{short_repr(value)} is not of the form name:key=value")
    given = assignments(value)
    if given.get("type") is None:
        raise SettingsError("the mapping has no 'type'; add one")
    return word(given.pop("type")), given


def parameters(name: str, given: Mapping[str, Any], parsers: Mapping[str, Parser]) -> dict[str, Any]:
    """Parse each of a spec's parameters with its own parser, and refuse unknown ones."""
    parsed = {}
    for key, item in given.items():
        if key not in parsers:
            hint = "use a decimal point" if key.isdigit() else suggest(key, parsers)
            raise SettingsError(f"{name} has no parameter {short_repr(key)}; {hint}")
        with about(f"{name} {key}"):
            parsed[key] = parsers[key](item)
    return parsed


def assignments(value: Any) -> dict[str, Any]:
    """Parse a mapping, or one or more texts of the form key=value. A key may be given only once."""
    texts = value if isinstance(value, list | tuple) else [value]
    found = {}
    for key, item in value.items() if isinstance(value, Mapping) else map(_assignment, texts):
        if word(key) in found:
            raise SettingsError(f"{short_repr(word(key))} is given twice; remove one")
        found[word(key)] = item
    return found


def _assignment(text: object) -> Iterable[str]:
    if not isinstance(text, str) or "=" not in text:
        raise SettingsError(f"{short_repr(text)} is not of the form key=value")
    return map(str.strip, text.split("=", 1))


def spec_text(name: str, params: Mapping[str, Any]) -> str:
    """Return a name and its parameters as the text that `named_values` splits."""
    listed = ",".join(f"{key}={str(value).removesuffix('.0')}" for key, value in params.items())
    return f"{name}:{listed}" if listed else name
