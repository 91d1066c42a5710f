"""The second stage: a recipe for each channel, with nothing left automatic."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.engine.analysis import Analysis, ChannelAnalysis
from deblur_cli.engine.decisions import budget
from deblur_cli.engine.decisions.degradation import decide_degradation
from deblur_cli.engine.decisions.evidence import gather_evidence
from deblur_cli.engine.decisions.levels import choose_bounds, used_span, with_background
from deblur_cli.engine.decisions.noise import rounded
from deblur_cli.engine.decisions.trials import best_lambda, shared_stop
from deblur_cli.engine.plan import Degradation, Plan, Recipe
from deblur_cli.engine.selection import keys_for
from deblur_cli.methods.choice import Choice, choose_method
from deblur_cli.methods.method import Evidence
from deblur_cli.methods.options import parse_options
from deblur_cli.settings.options import Settings
from deblur_cli.settings.values import word

_WRONG_BLUR = (
    "the picture has detail that this blur would have removed; "
    "check the blur, or leave it out to have it estimated"
)


def decide(analysis: Analysis, settings: Settings, holds_output: bool = True) -> Plan:
    """The settings may differ from those analysed with: a blur that they give beats the one found."""
    began = time.perf_counter()
    held = sum(each.pixels.nbytes for each in analysis.observed if isinstance(each.pixels, np.ndarray))
    held += (
        holds_output
        * math.prod(analysis.source.pixels.shape)
        * analysis.encoder(settings.depth).dtype.itemsize
    )
    memory = budget.Memory(budget.allowed_bytes(settings), held)
    recipes = tuple(
        _Channel(analysis, channel, decide_degradation(channel, settings), memory).decide(settings)
        for channel in analysis.channels
    )
    return Plan(recipes, settings, memory.available, time.perf_counter() - began)


@dataclass(frozen=True)
class _Channel:
    analysis: Analysis
    channel: ChannelAnalysis
    degradation: Degradation
    memory: budget.Memory

    def decide(self, settings: Settings) -> Recipe:
        degradation, original = self.degradation, self.channel.original
        used = {
            "volume": len(degradation.kernel_shape) == 3,
            "pixel-bounds": self.analysis.per_pixel.lower is not None,
            "photons": bool(degradation.noises[0].slope),
            "varying": any(blur.varies for blur in degradation.blurs),
            "frames": len(degradation.blurs) > 1,
            "light": degradation.curve is not None,
        }
        choice = choose_method(settings, original, [feature for feature in used if used[feature]])
        recipe = self._outline(choice, settings)
        if recipe.keeps_pixels:
            return replace(recipe, reason="not run: there is nothing to undo")
        evidence = gather_evidence(degradation, self.channel.exposures[0].survey, original)
        recipe = self._completed(recipe, settings, evidence)
        if choice.fallback is None:
            return recipe
        return replace(
            recipe, fallback=self._completed(self._outline(choice.fallback, settings), settings, evidence)
        )

    def _outline(self, choice: Choice, settings: Settings) -> Recipe:
        """What can be decided without the picture's spectrum."""
        method, degradation, survey = choice.method, self.degradation, self.channel.exposures[0].survey
        keys, usual_grain = keys_for(method.name, settings.set), method.camera_grain * survey.source.camera
        is_single_picture = len(degradation.blurs) == 1 and len(degradation.kernel_shape) == 2
        return Recipe(
            degradation,
            method,
            choice.reason,
            parse_options(method.options, method.name, keys),
            keys,
            choose_bounds(settings, self.channel.original, bool(degradation.noises[0].slope)),
            settings.strength,
            used_span(self.channel.original),
            grain=float(usual_grain) if isinstance(settings.grain, str) else settings.grain,
            mends_hot_pixels=method.mends_hot_pixels and is_single_picture and not survey.measurement,
            ceiling=survey.ceiling or (survey.burnt_out if method.grows_lamps else None),
        )

    def _completed(self, recipe: Recipe, settings: Settings, evidence: Evidence) -> Recipe:
        method, analysis, first = recipe.method, self.analysis, self.channel.exposures[0]
        planes = [exposure.survey.planes[0] for exposure in self.channel.exposures]
        warnings = []
        if evidence.contradicts_blur and not (
            first.finding and first.finding.doubt and self.degradation.blur_specs[0] == first.blur
        ):
            warnings.append(_WRONG_BLUR)
        if method.weight is None and settings.lambda_ != "auto":
            warnings.append(f"{method.name} has no λ, so the one given is ignored; use --strength")
        halo = budget.choose_halo(self.degradation, evidence.quadratic)
        recipe = replace(recipe, contrast=evidence.contrast, halo=halo, warnings=tuple(warnings))
        recipe = replace(recipe, tile=budget.choose_tile(recipe, planes[0], settings.tile, self.memory))
        recipe = with_background(recipe, self.channel, settings.background)
        if method.tune:
            recipe = _with_options(recipe, method.tune(recipe.options, evidence, recipe.strength))
        if method.weight:
            automatic = rounded(method.weight(evidence) / recipe.strength)
            recipe = replace(
                recipe, lambda_=automatic if isinstance(settings.lambda_, str) else settings.lambda_
            )
            if settings.lambda_ == "best" and analysis.reference:
                recipe = replace(
                    recipe, lambda_=best_lambda(recipe, planes, analysis.reference, analysis.per_pixel)
                )
        if recipe.tile and method.stops_early and not recipe.options.has_fixed_stop:
            recipe = _with_options(recipe, shared_stop(recipe, planes))
        return recipe


def _with_options(recipe: Recipe, decided: Mapping[str, Any]) -> Recipe:
    """They go through `set`, rounded, so that the report repeats them exactly."""
    keys = dict(recipe.set_keys)
    for name, value in decided.items():
        keys[word(name)] = (
            rounded(value) if isinstance(value, float) else list(value) if isinstance(value, tuple) else value
        )
    return replace(
        recipe, options=parse_options(recipe.method.options, recipe.method.name, keys), set_keys=keys
    )
