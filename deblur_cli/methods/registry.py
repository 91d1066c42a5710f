"""The methods by name. Each is an entry point, and is imported when it is first wanted."""

from __future__ import annotations

import contextlib
from dataclasses import replace
from functools import cache
from importlib.metadata import EntryPoint, entry_points

from deblur_cli.base.errors import SettingsError, reason, short_repr, suggest
from deblur_cli.base.parsers import word
from deblur_cli.methods.isolation import STDOUT_TO_STDERR, isolate
from deblur_cli.methods.method import Method

GROUP = "deblur.methods"
# Listed here and not in the package's metadata, so that a run need not search what is installed.
_PLACES = {
    "learned": "learned:METHOD", "tv": "tv:METHOD", "wiener": "wiener:METHOD", "rl": "rl:METHOD",
    "rl-tv": "rl_tv:METHOD", "stellar": "stellar:METHOD", "rn": "newton:REDUCED", "in": "newton:INTERIOR",
    "projection": "newton:PROJECTION", "tv-split": "tv_split:METHOD", "admm1": "admm:ADMM1",
    "admm2": "admm:ADMM2", "as": "affine_scaling:METHOD", "multilevel": "multilevel:MULTILEVEL",
    "hybrid": "multilevel:HYBRID", "hq": "hq:METHOD", "subspace": "subspace:METHOD", "pbb": "pbb:METHOD",
}  # fmt: skip
BUILT_IN = {name: EntryPoint(name, f"{__package__}.{place}", GROUP) for name, place in _PLACES.items()}


@cache
def plug_ins() -> dict[str, EntryPoint]:
    """Return the entry points of other packages' methods. None can take over a built-in name."""
    found = {word(entry.name): entry for entry in entry_points(group=GROUP)}
    return {name: found[name] for name in sorted(found.keys() - {*BUILT_IN, "auto", "all"})}


@cache
def find_method(name: str) -> Method:
    """Return the method of this name, built in or from a plug-in."""
    entry = BUILT_IN.get(name) or plug_ins().get(name)
    if entry is None:
        known = ["auto", *BUILT_IN, *plug_ins()]
        raise SettingsError(f"method {short_repr(name)} is not known; {suggest(name, known)}")
    try:
        with contextlib.nullcontext() if name in BUILT_IN else STDOUT_TO_STDERR:
            method = entry.load()
        if not isinstance(method, Method):
            raise TypeError("it is not a Method")
    except (Exception, SystemExit) as error:
        raise SettingsError(
            f"method {short_repr(name)} cannot be loaded from {entry.value} ({reason(error)}); "
            f"repair or uninstall {entry.dist.name if entry.dist else 'deblur-cli'}"
        ) from None
    method = replace(method, name=name)
    return method if name in BUILT_IN else isolate(method)


def load_methods() -> tuple[dict[str, Method], list[str]]:
    """Return the methods that load, and why the others do not. One broken plug-in must not stop the rest."""
    methods, faults = {}, []
    for name in (*BUILT_IN, *plug_ins()):
        try:
            methods[name] = find_method(name)
        except SettingsError as error:
            faults.append(str(error))
    return methods, faults


def all_methods() -> dict[str, Method]:
    """Return every method that loads, by name."""
    return load_methods()[0]
