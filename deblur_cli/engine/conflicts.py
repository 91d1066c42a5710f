"""Options that rule each other out. An option is obeyed or refused, and never dropped in silence."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.methods.choice import restores_stars
from deblur_cli.methods.registry import find_method
from deblur_cli.settings.blur import BlurSpec
from deblur_cli.settings.options import Layer, Settings, combine

# The estimates that can differ across the frame, and those that can come from a lamp's streak.
_MAY_VARY = ("auto", "field", "shake", "motion", "defocus", "stars")
_FROM_STREAK = ("auto", "shake")


@dataclass(frozen=True)
class Conflict:
    """An `option` that would have no effect because of an `other`. Both are fields of `Settings`."""

    option: str
    other: str
    reason: str


def reconcile(stored: Sequence[Layer], flags: Layer) -> tuple[list[Layer], list[str]]:
    """Return the sidecar's and the config's layers without what cannot be obeyed, and a warning of each.

    Two flags that conflict are refused. A stored value gives way instead, so that a flag beats it and
    the file that holds it still opens.
    """
    layers, warnings = [dict(layer) for layer in stored], []
    while conflict := next(_conflicts(combine(*layers, flags), flags), None):
        names = conflict.option, conflict.other
        loser = next((name for name in names if name not in flags and _holds(layers, name)), None)
        if loser is None:
            raise SettingsError(f"{conflict.reason}; leave one of them out")
        for layer in layers:
            layer.pop(loser, None)
        key = loser.rstrip("_").replace("_", "-")
        warnings.append(f"{conflict.reason}, so the {key} of the config or sidecar was set aside")
    return layers, warnings


def _holds(layers: Sequence[Layer], name: str) -> bool:
    return any(name in layer for layer in layers)


def _conflicts(settings: Settings, flags: Layer) -> Iterator[Conflict]:
    for blur in settings.blur.cells if settings.blur.family == "frames" else [settings.blur]:
        yield from _blur_conflicts(settings, blur)
    if settings.light == "stored" and settings.curve != "auto":
        yield Conflict("curve", "light", "--curve has no effect under --light stored")
    if settings.reference and settings.simulate:
        yield Conflict("reference", "simulate", "--simulate scores against the input, not a --reference")
    # A comparison gives each option to those of its methods that take it.
    if not settings.methods:
        yield from _method_conflicts(settings, flags)


def _blur_conflicts(settings: Settings, blur: BlurSpec) -> Iterator[Conflict]:
    is_estimated = blur.needs_estimate and not settings.simulate
    cause = "simulate" if blur.needs_estimate and settings.simulate else "blur"
    named = "--simulate" if cause == "simulate" else f"--blur {blur.family}".replace("--blur psf", "--psf")
    given = named if is_estimated or cause == "simulate" else f"a blur that is given ({named})"
    if settings.vary == "yes" and not (_varies(blur) or (is_estimated and blur.family in _MAY_VARY)):
        yield Conflict("vary", cause, f"--vary yes cannot estimate a spatially varying blur beside {given}")
    if settings.vary == "no" and _varies(blur):
        yield Conflict("vary", "blur", f"--vary no contradicts {named}, which varies across the frame")
    if settings.streak and not (is_estimated and blur.family in _FROM_STREAK):
        yield Conflict("streak", cause, f"--streak cannot give the blur beside {given}")
    if settings.streak and settings.vary == "yes":
        yield Conflict("vary", "streak", "--streak gives one blur, and --vary yes one that varies")
    if settings.region and _varies(blur):
        yield Conflict("region", "blur", f"--region is for one blur, and {named} varies across the frame")
    if settings.boundary != "unknown" and blur.family == "field":
        yield Conflict("boundary", "blur", f"--blur field cannot take --boundary {settings.boundary}")


def _method_conflicts(settings: Settings, flags: Layer) -> Iterator[Conflict]:
    name, has_lambda = settings.method, settings.lambda_ != "auto"
    if has_lambda and name != "auto" and find_method(name).weight is None:
        yield Conflict("lambda_", "method", f"--method {name} has no --lambda, and is steered by --strength")
    # A report holds both, and its λ already includes its strength.
    if has_lambda and flags.get("strength", 1) != 1:
        yield Conflict("strength", "lambda_", "--strength scales the automatic λ, which --lambda replaces")
    if settings.star_width != "auto" and name != "auto" and not restores_stars(name):
        yield Conflict("star_width", "method", f"--method {name} has no --star-width")
    if settings.star_width != "auto" and has_lambda:
        yield Conflict("star_width", "lambda_", "no method takes both --star-width and --lambda")


def _varies(blur: BlurSpec) -> bool:
    """Return whether the spec itself says that the blur differs across the frame."""
    is_array_grid = np.ndim(blur.values) >= 4 and np.shape(blur.values)[:2] != (1, 1)
    is_grid = blur.family in ("grid", "field") or blur.params.get("grid", 1) > 1
    return is_grid or is_array_grid or "corner" in blur.params or any(map(_varies, blur.cells))
