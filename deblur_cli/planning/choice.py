"""Which method to use, and refusing one that cannot do the job."""

from __future__ import annotations

from collections.abc import Collection

from deblur_cli.analysis.survey import Survey
from deblur_cli.base.errors import SettingsError
from deblur_cli.methods.registry import FEATURES, METHODS, find_method
from deblur_cli.settings.options import Settings


def choose_method(
    settings: Settings, survey: Survey, features: Collection[str], photons: bool
) -> tuple[str, str]:
    """The method, and why."""
    if settings.method != "auto":
        check_support(settings.method, features)
        return settings.method, "as asked"
    if settings.lambda_ != "auto":
        return "tv", "a λ was given"
    if "pixel-bounds" in features:
        return "tv", "it takes per-pixel bounds"
    kind = survey.measurement or ("Poisson noise" if photons else None)
    if kind is None:
        return "learned", "a photograph"
    if survey.is_star_field:
        return "rl", "a star field, whose flux must be kept"
    if "volume" in features:
        return "rl", "a 3-D stack"
    return "tv", f"measurement data ({kind}), where a trained prior could invent detail"


def check_support(name: str, features: Collection[str]) -> None:
    for feature in set(find_method(name).lacks) & set(features):
        able = [other.name for other in METHODS.values() if not set(other.lacks) & set(features)]
        raise SettingsError(f"{name} cannot use {FEATURES[feature]}; try --method {' or '.join(able[:2])}")
