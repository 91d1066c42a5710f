"""Refuse options that rule each other out. An option is obeyed or refused, and never dropped in silence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.parsers import word
from deblur_cli.methods.choice import restores_stars
from deblur_cli.methods.registry import find_method
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Layer, Settings, combine

# The estimates that can differ across the frame, and those that can come from a lamp's streak.
_MAY_VARY = ("auto", "field", "shake", "motion", "defocus", "stars")
_FROM_STREAK = ("auto", "shake")


class Conflict(NamedTuple):
    """An `option` that would have no effect because of an `other`: fields of `Settings`, or "set KEY"."""

    option: str
    other: str
    reason: str


def reconcile(
    stored: Sequence[Layer], flags: Layer, one_method: bool = True
) -> tuple[list[Layer], list[str]]:
    """Return the sidecar's and the config's layers without what cannot be obeyed, and a warning of each.

    Two flags that conflict are refused. A stored value gives way instead, so that a flag beats it and
    the file that holds it still opens. Without `one_method`, as in a comparison, each method takes
    those options that it has.
    """
    layers, warnings = [dict(layer) for layer in stored], []
    while conflict := next(_conflicts(combine(*layers, flags), flags, one_method), None):
        for name in (conflict.option, conflict.other):
            if name not in _names(flags) and any(name in _names(layer) for layer in layers):
                break
        else:
            raise SettingsError(f"{conflict.reason}; leave one of them out")
        for layer in layers:
            layer.pop(name, None)
            layer["set"] = {key: value for key, value in layer.get("set", {}).items() if f"set {key}" != name}
        warnings.append(
            f"{conflict.reason}, so the stored {word(name.rstrip('_')).removeprefix('set-')} was set aside"
        )
    return layers, warnings


def _names(layer: Layer) -> set[str]:
    """Return the fields that a layer holds, with "set KEY" for each of its `set` keys."""
    return {*layer, *(f"set {key}" for key in layer.get("set", ()))}


def _conflicts(settings: Settings, flags: Layer, one_method: bool) -> Iterator[Conflict]:
    for blur in settings.blur.cells if settings.blur.family == "frames" else [settings.blur]:
        yield from _blur_conflicts(settings, blur)
    if settings.light == "stored" and settings.curve != "auto":
        yield Conflict("curve", "light", "--curve has no effect under --light stored")
    if settings.keep != "auto" and (settings.simulate or not settings.frames):
        other = "simulate" if settings.simulate else "frames"
        yield Conflict(
            "keep", other, "--keep chooses among real frames, so it needs --frames and no --simulate"
        )
    if settings.reference and settings.simulate:
        yield Conflict("reference", "simulate", "--simulate scores against the input, not a --reference")
    if one_method:
        yield from _method_conflicts(settings, flags)


def _blur_conflicts(settings: Settings, blur: BlurSpec) -> Iterator[Conflict]:
    is_estimated = blur.needs_estimate and not settings.simulate
    cause = "simulate" if blur.needs_estimate and settings.simulate else "blur"
    named = "--simulate" if cause == "simulate" else _as_flag(blur)
    if settings.vary == "yes" and not (_varies(blur) or (is_estimated and blur.family in _MAY_VARY)):
        yield Conflict(
            "vary", cause, f"--vary yes estimates a spatially varying blur, which {named} rules out"
        )
    if settings.vary == "no" and _varies(blur):
        yield Conflict("vary", "blur", f"--vary no contradicts {named}, which varies across the frame")
    if settings.streak and not (is_estimated and blur.family in _FROM_STREAK):
        yield Conflict("streak", cause, f"--streak takes the blur from a lamp, which {named} rules out")
    if settings.streak and settings.vary == "yes":
        yield Conflict("vary", "streak", "--streak gives one blur, and --vary yes one that varies")
    if settings.region and _varies(blur):
        yield Conflict("region", "blur", f"--region is for one blur, and {named} varies across the frame")
    if settings.boundary != "unknown" and blur.family == "field":
        yield Conflict("boundary", "blur", f"--blur field cannot take --boundary {settings.boundary}")


def _method_conflicts(settings: Settings, flags: Layer) -> Iterator[Conflict]:
    name, has_lambda = settings.method, settings.lambda_ != "auto"
    method = None if name == "auto" else find_method(name)
    if has_lambda and method and not method.weight:
        yield Conflict("lambda_", "method", f"--method {name} has no --lambda, and is steered by --strength")
    if has_lambda and method and method.heeds_only_lambda and flags.get("doubt", 0) not in (0, "auto"):
        yield Conflict(
            "doubt", "lambda_", f"in {name}, --doubt raises the automatic weight that --lambda replaces"
        )
    steered = ["lambda_"] if method is None or method.weight else []
    steered += [f"set {key}" for key in method.strength_keys] if method else []
    given = _names({"set": settings.set}) | ({"lambda_"} if has_lambda else set())
    # A report holds its strength as well as what that decided, so only a flag is in conflict.
    if given.issuperset(steered) and flags.get("strength", 1) != 1:
        for other in steered:
            yield Conflict(
                "strength",
                other,
                f"--strength scales the automatic choice that --{other.rstrip('_')} replaces",
            )
    if settings.star_width != "auto":
        if method and not restores_stars(name):
            yield Conflict("star_width", "method", f"--method {name} has no --star-width")
        if has_lambda:
            yield Conflict("star_width", "lambda_", "no method takes both --star-width and --lambda")
        if "fwhm" in settings.set and "star_width" in flags:
            yield Conflict("star_width", "set fwhm", "--star-width and --set fwhm give the same width")


def _as_flag(blur: BlurSpec) -> str:
    return "--psf" if blur.family == "psf" else f"--blur {blur.family if blur.cells else blur}"


def _varies(blur: BlurSpec) -> bool:
    """Return whether the spec itself says that the blur differs across the frame."""
    is_array_grid = np.ndim(blur.values) >= 4 and np.shape(blur.values)[:2] != (1, 1)
    is_grid = blur.family in ("grid", "field") or blur.params.get("grid", 1) > 1
    return is_grid or is_array_grid or "corner" in blur.params or any(map(_varies, blur.cells))
