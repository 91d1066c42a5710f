"""From layers of settings to the methods that will run, each with its own checked settings."""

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
    """A config's entry for the chosen method sits between the config and the flags."""
    settings = combine(*stored, flags)
    entries = [entry for entry in settings.methods if entry["method"] == settings.method]
    settings = combine(*stored, *entries[:1], flags)
    names = AUTOMATIC if settings.method == "auto" else [settings.method]
    _check_keys(settings, names)
    return settings if settings.method == "auto" else _own(settings)


def several_methods(stored: Sequence[Layer], flags: Layer) -> list[tuple[str, Settings]]:
    """Labels and settings. A `set` key goes to each method that has it; `rn.tau` goes to rn alone."""
    listed, shared = combine(*stored).methods, combine(*stored, flags)
    wanted = flags.get("methods") or ([{"method": flags["method"]}] if "method" in flags else None)
    if wanted:
        names = [
            name
            for entry in wanted
            for name in (all_methods() if entry["method"] == "all" else [entry["method"]])
        ]
        detailed = [entry for entry in wanted if len(entry) > 1]
        entries = [
            e
            for name in dict.fromkeys(names)
            for e in [e for e in detailed or listed if e["method"] == name] or [{"method": name}]
        ]
    elif [entry["method"] for entry in listed] == ["all"]:
        entries = [{"method": name} for name in all_methods()]
    else:
        entries = list(listed) or [
            {"method": name} for name in dict.fromkeys([*usually_compared(), shared.method]) if name != "auto"
        ]
    _check_keys(shared, [entry["method"] for entry in entries if entry["method"] != "auto"])
    chosen, seen = [], Counter[str]()
    for entry in entries:
        settings = replace(combine(*stored, entry, flags), method=entry["method"])
        if settings.method != "auto":
            _check_keys(combine(entry), [settings.method])
            settings = _own(settings)
            if not find_method(settings.method).weight:
                settings = replace(settings, lambda_="auto")
        label = entry.get("label", settings.method)
        seen[label] += 1
        chosen.append((label if seen[label] == 1 else f"{label}-{seen[label]}", settings))
    return chosen


def keys_for(name: str, given: Mapping[str, Any]) -> dict[str, Any]:
    """The `set` keys that are addressed to this method, which win, or to none in particular."""
    addressed = {
        key.removeprefix(f"{name}."): value for key, value in given.items() if key.startswith(f"{name}.")
    }
    return {key: value for key, value in given.items() if "." not in key} | addressed


def _keys(name: str) -> list[str]:
    return list(keys_of(find_method(name).options))


def _check_keys(settings: Settings, names: Sequence[str]) -> None:
    for name in names:
        find_method(name)
    for key in settings.set:
        owner, _, bare = key.rpartition(".")
        owners = [owner] if owner else names
        known = list(dict.fromkeys(each for name in owners for each in _keys(name)))
        if bare not in known:
            whose = f"{owners[0]} has no" if len(owners) == 1 else f"none of {', '.join(owners)} has a"
            raise SettingsError(f"set: {whose} setting {short_repr(bare)}; {suggest(bare, known)}")


def _own(settings: Settings) -> Settings:
    name, known = settings.method, _keys(settings.method)
    keys = {key: value for key, value in keys_for(name, settings.set).items() if key in known}
    parse_options(find_method(name).options, name, keys)
    return replace(settings, set=keys)
