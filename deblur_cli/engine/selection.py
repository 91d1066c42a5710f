"""Turn layers of settings into the methods that will run, each with its own checked settings."""

from __future__ import annotations

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

from deblur_cli.base.errors import SettingsError, short_repr, suggest
from deblur_cli.methods.choice import AUTOMATIC, usually_compared
from deblur_cli.methods.options import keys_of, parse_options
from deblur_cli.methods.registry import all_methods, find_method
from deblur_cli.settings.options import Layer, Settings, combine


def single_method(stored: Sequence[Layer], flags: Layer) -> Settings:
    """Return the settings of one run. A config's entry for the method ranks between config and flags."""
    settings = combine(*stored, flags)
    entries = [entry for entry in settings.methods if entry["method"] == settings.method]
    settings = combine(*stored, *entries[:1], flags)
    names = AUTOMATIC if settings.method == "auto" else [settings.method]
    _check_keys(settings, names)
    return settings if settings.method == "auto" else _with_own_keys(settings)


def several_methods(stored: Sequence[Layer], flags: Layer) -> list[tuple[str, Settings]]:
    """Return the label and the settings of each row of a comparison.

    A `set` key goes to each method that has it, and one such as `rn.tau` to that method alone.
    """
    listed, shared = combine(*stored).methods, combine(*stored, flags)
    wanted = flags.get("methods") or ([{"method": flags["method"]}] if "method" in flags else [])
    if not wanted and [entry["method"] for entry in listed] == ["all"]:
        wanted, listed = [{"method": "all"}], ()
    # A method that the flags name takes its details from them, or else from the config.
    details = [entry for entry in wanted if len(entry) > 1] or listed
    names = [
        name for each in wanted for name in (all_methods() if each["method"] == "all" else [each["method"]])
    ]
    if not (names or listed):
        names = [name for name in (*usually_compared(), shared.method) if name != "auto"]
    entries = [
        entry
        for name in dict.fromkeys(names)
        for entry in [each for each in details if each["method"] == name] or [{"method": name}]
    ] or listed
    _check_keys(shared, [entry["method"] for entry in entries if entry["method"] != "auto"])
    chosen, seen = [], Counter[str]()
    for entry in entries:
        name = entry["method"]
        settings = replace(combine(*stored, entry, flags), method=name)
        if name != "auto":
            _check_keys(combine(entry), [name])
            settings = _with_own_keys(
                settings if find_method(name).weight else replace(settings, lambda_="auto")
            )
        label = entry.get("label", name)
        seen[label] += 1
        chosen.append((label if seen[label] == 1 else f"{label}-{seen[label]}", settings))
    return chosen


def keys_for(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """Return the `set` keys that are addressed to this method, which win, or to none in particular."""
    addressed = {
        key.removeprefix(f"{name}."): value for key, value in given.items() if key.startswith(f"{name}.")
    }
    return {key: value for key, value in given.items() if "." not in key} | addressed


def _keys(name: str) -> list[str]:
    return list(keys_of(find_method(name).options))


def _check_keys(settings: Settings, names: Sequence[str]) -> None:
    """Refuse an unknown method, or a `set` key that none of these methods has."""
    for name in names:
        find_method(name)
    for key in settings.set:
        owner, _, bare = key.rpartition(".")
        owners = [owner] if owner else names
        known = list(dict.fromkeys(each for name in owners for each in _keys(name)))
        if bare not in known:
            whose = f"{owners[0]} has no" if len(owners) == 1 else f"none of {', '.join(owners)} has a"
            raise SettingsError(f"set: {whose} setting {short_repr(bare)}; {suggest(bare, known)}")


def _with_own_keys(settings: Settings) -> Settings:
    """Return the settings with only the `set` keys that their method has, and check those values."""
    name, known = settings.method, _keys(settings.method)
    keys = {key: value for key, value in keys_for(name, settings.set).items() if key in known}
    parse_options(find_method(name).options, name, keys)
    return replace(settings, set=keys)
