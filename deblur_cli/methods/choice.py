"""Choose the method for `auto` and `compare`, and refuse one that cannot do the job."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass

from deblur_cli.base.errors import SettingsError
from deblur_cli.methods.method import FEATURES, Method, Subject
from deblur_cli.methods.registry import BUILT_IN, all_methods, find_method
from deblur_cli.settings.options import Settings

AUTOMATIC = ("learned", "tv", "rl-tv", "stellar", "rl", "wiener")
AUTO_SUMMARY = "learned for photographs, stellar for stars, rl-tv for stacks, wiener for series, else tv"
DRAFT, DRAFT_KEYS = "wiener", {"margin-steps": 2}
"""Shown on the tuning page until the chosen method has finished."""
_COMPARED = ("wiener", "rl", "projection", "rn", "admm1", "tv", "learned")


@dataclass(frozen=True)
class Choice:
    """A method, with the reason for it that the report gives."""

    method: Method
    reason: str
    fallback: Choice | None = None
    """For when the method disowns its result. Only `auto` has one."""
    warning: str | None = None


def choose_method(settings: Settings, subject: Subject, features: Collection[str]) -> Choice:
    """Return the method that was asked for, or else the one that suits this kind of picture."""
    if settings.method != "auto":
        check_support(settings.method, features)
        return Choice(find_method(settings.method), "as asked")
    tv = find_method("tv")
    if settings.lambda_ != "auto":
        return Choice(tv, "a λ was given")
    if "pixel-bounds" in features:
        return Choice(tv, "it takes per-pixel bounds")
    if settings.star_width != "auto":
        check_support("stellar", features)
        return Choice(find_method("stellar"), "a width for the stars was given")
    kind = subject.measurement or (FEATURES["photons"] if "photons" in features else None)
    if kind is None:
        return Choice(
            find_method("learned"), "a photograph", Choice(tv, "the learned result did not fit the data")
        )
    if {"accelerate", "tv"} & set(settings.set):
        return Choice(find_method("rl"), "one of its settings was given")
    has_stars = subject.is_star_field or settings.blur.family == "stars"
    if subject.is_series and "volume" not in features and not has_stars:
        return Choice(find_method("wiener"), "a series, whose intensities must stay comparable")
    if "microscope" in features and "volume" not in features:
        return Choice(find_method("rl-tv"), "fluorescence")
    if has_stars:
        return Choice(
            find_method("rl" if "frames" in features else "stellar"), "a star field, whose flux must be kept"
        )
    if "volume" in features:
        return Choice(find_method("rl-tv"), "a 3-D stack")
    reason = f"measurement data ({kind}), where a trained prior could invent detail"
    if subject.instrument or "photons" in features:
        return Choice(tv, reason)
    return Choice(
        tv, reason, warning=f"{kind} are taken for measurements; for a photograph, add --method learned"
    )


def is_retired_key(key: str, methods: Collection[str]) -> bool:
    """Return whether a stored `set` key, meant for these methods, is one that multilevel used to ignore."""
    owner, _, bare = key.rpartition(".")
    owners = {owner} if owner else set(methods)
    return owners == {"multilevel"} and bare in ("iterations", "max-iterations", "tolerance")


def restores_stars(name: str) -> bool:
    """Return whether the method restores stars to a chosen width."""
    return name == "stellar"


def usually_compared() -> list[str]:
    """Return the methods that `compare` runs by default: a few built-in ones, and every plug-in."""
    return [*_COMPARED, *(name for name in all_methods() if name not in BUILT_IN)]


def check_support(name: str, features: Collection[str]) -> None:
    """Refuse a method that lacks one of these features, and name two that have them all."""
    for feature in find_method(name).lacks:
        if feature in features:
            able = [other.name for other in all_methods().values() if not set(other.lacks) & set(features)]
            raise SettingsError(
                f"{name} cannot use {FEATURES[feature]}; try --method {' or '.join(able[:2])}"
            )
