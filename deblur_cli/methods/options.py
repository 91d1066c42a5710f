"""The `--set` keys of a method: a frozen dataclass whose fields carry their parsers and help."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from typing import Any

from deblur_cli.base.errors import SettingsError, about, short_repr, suggest
from deblur_cli.base.parsers import Parser, integer, number, word


def key(default: Any, parse: Parser, text: str) -> Any:
    """Declare a `--set` key with its default, its parser and its help."""
    return field(default=default, metadata={"parse": parse, "help": text})


def step_limit(default: int) -> Any:
    """Declare the `max-iterations` key with this default."""
    return key(default, integer(1, 10**7), "Give up after this many iterations.")


def stop_at(default: float, measure: str) -> Any:
    """Declare the `tolerance` key, whose help names the quantity that is held against it."""
    return key(default, number(0), f"Stop when {measure} is this small.")


@dataclass(frozen=True)
class MethodOptions:
    """The base of all options. With no keys, a solver runs until it has no more steps."""

    @property
    def has_fixed_stop(self) -> bool:
        """Whether it stops after the same steps whatever the data."""
        return False

    @property
    def keeps_flat(self) -> bool:
        """Whether a flat picture is its own solution."""
        return True


@dataclass(frozen=True)
class Stopping(MethodOptions):
    """The keys by which the driver stops an iterative method."""

    tolerance: float = stop_at(0, "the residual")
    max_iterations: int = step_limit(100)
    iterations: int = key(0, integer(0, 10**7), "Run exactly this many iterations; 0 stops by the rule.")

    @property
    def has_fixed_stop(self) -> bool:
        """Whether a count of iterations replaces the stopping rule."""
        return bool(self.iterations)


def keys_of(options: type[MethodOptions]) -> dict[str, Any]:
    """Return the dataclass's fields by the names that `--set` knows them by."""
    return {word(f.name): f for f in fields(options)}


def parse_options(kind: type[MethodOptions], method: str, given: Mapping[str, Any]) -> MethodOptions:
    """Validate the given `--set` values, and return them as the method's options."""
    known, parsed = keys_of(kind), {}
    for name, value in given.items():
        if name not in known:
            way_out = suggest(name, known) if known else "name a method that has it with --method"
            raise SettingsError(f"set: {method} has no setting {short_repr(name)}; {way_out}")
        with about(f"set {name}"):
            parsed[known[name].name] = known[name].metadata["parse"](value)
    return kind(**parsed)
