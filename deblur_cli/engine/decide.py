"""The second stage: a recipe for each channel, with nothing left automatic."""

from __future__ import annotations

import math
import time
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.parsers import word
from deblur_cli.engine.analysis import Analysis, ChannelAnalysis
from deblur_cli.engine.decisions import budget
from deblur_cli.engine.decisions.blurs import star_width
from deblur_cli.engine.decisions.degradation import decide_degradation
from deblur_cli.engine.decisions.levels import choose_bounds, kept_linear, with_background
from deblur_cli.engine.decisions.noise import hidden_noise, rounded, understated_noise
from deblur_cli.engine.decisions.regularisation import best_lambda, gather_evidence, shared_stop, too_wide
from deblur_cli.engine.decisions.scopes import choose_roi
from deblur_cli.engine.plan import Degradation, Plan, Recipe
from deblur_cli.engine.report import plain
from deblur_cli.engine.selection import keys_for
from deblur_cli.engine.tiles.reduction import lacks_fine_detail
from deblur_cli.methods.choice import Choice, choose_method
from deblur_cli.methods.method import Evidence, Method
from deblur_cli.methods.options import parse_options
from deblur_cli.settings.options import Settings

# The scorer heeds about this many pixels around a block.
_GUARD_CONTEXT = 48
_A_POINT = "the blur is a single point, so there was nothing to undo; --blur none only removes noise"
_TRANSMITTED = "a channel with no emission wavelength, as of transmitted light, was left as it is"
_WRONG_BLUR = (
    "the picture has detail that this blur would have removed; "
    "check the blur, or leave it out to have it estimated"
)


def decide(
    analysis: Analysis, settings: Settings, holds_output: bool = True, worker_bytes: int | None = None
) -> Plan:
    """The settings may differ from those analysed with: a blur that they give beats the one found."""
    began = time.perf_counter()
    source = analysis.source
    has_outline = analysis.only is not None and analysis.only.outline is not None
    memory = budget.Memory(
        allowed=budget.allowed_bytes(settings),
        images=sum(each.pixels.nbytes for each in analysis.observed if isinstance(each.pixels, np.ndarray)),
        result=holds_output
        * math.prod(source.pixels.shape)
        * analysis.encoder(settings.depth).dtype.itemsize,
        masks=(has_outline + (source.mask is not None)) * source.length("Y") * source.length("X"),
        per_worker=worker_bytes,
    )
    recipes = []
    channels = [each.as_asked(settings) for each in analysis.channels]
    degradations = [decide_degradation(channel, settings) for channel in channels]
    width = star_width([each.blurs[0] for each in degradations], settings, bool(analysis.source.mosaic))
    for channel, degradation in zip(channels, degradations, strict=True):
        recipes.append(_Decider(analysis, channel, degradation, settings, memory, width).recipe())
    return Plan(tuple(recipes), settings, memory.available, time.perf_counter() - began)


@dataclass(frozen=True)
class _Decider:
    """Makes the recipe of one channel."""

    analysis: Analysis
    channel: ChannelAnalysis
    degradation: Degradation
    settings: Settings
    memory: budget.Memory
    star_width: float

    def recipe(self) -> Recipe:
        degradation, original = self.degradation, self.channel.original
        used = {
            "volume": len(degradation.kernel_shape) == 3,
            "pixel-bounds": self.analysis.per_pixel.lower is not None,
            "photons": bool(degradation.noises[0].slope),
            "varying": any(blur.varies for blur in degradation.blurs),
            "frames": len(degradation.blurs) > 1,
            "light": degradation.curve is not None,
            "microscope": degradation.blur_specs[0].is_optical,
        }
        choice = choose_method(self.settings, original, [feature for feature in used if used[feature]])
        recipe = self._outline(choice)
        if choice.method.is_linear and original.is_series:
            recipe = kept_linear(recipe, self.settings)
        if recipe.keeps_pixels:
            why = _TRANSMITTED if self.settings.blur.needs_estimate else _A_POINT
            warnings = (why,) * (degradation.blur_specs[0].family != "none")
            return replace(recipe, reason="not run: there is nothing to undo", warnings=warnings)
        stats = self.channel.exposures[0].stats
        roi = choose_roi(degradation, stats, self.analysis.only, bool(self.settings.region), self.memory)
        if roi and roi.sharp is not None:
            # The sharp parts would make the blurred ones seem to hold detail.
            stats = replace(stats, box=self.settings.region or roi.core() or stats.box)
        evidence = gather_evidence(degradation, stats, original, choice.method.rings_stars)
        evidence = replace(evidence, star_width=self.star_width)
        recipe = self._completed(replace(recipe, roi=roi), evidence)
        if choice.fallback is None:
            return recipe
        fallback = replace(self._outline(choice.fallback), roi=roi)
        return replace(recipe, fallback=self._completed(fallback, evidence))

    def _outline(self, choice: Choice) -> Recipe:
        """What can be decided without the picture's spectrum."""
        method, degradation, stats = choice.method, self.degradation, self.channel.exposures[0].stats
        settings = self.settings
        keys = keys_for(method.name, settings.set)
        # A forwarded photograph has lost its EXIF, but is still compressed.
        usual_grain = method.camera_grain * (stats.source.camera or stats.source.lossy)
        is_single_picture = len(degradation.blurs) == 1 and len(degradation.kernel_shape) == 2
        # In the sharp parts of a field, a speck may be real.
        is_all_blurred = is_single_picture and not degradation.blurs[0].field
        return Recipe(
            degradation,
            method,
            choice.reason,
            parse_options(method.options, method.name, keys),
            keys,
            choose_bounds(settings, self.channel.original, bool(degradation.noises[0].slope)),
            settings.strength,
            self.channel.original.span,
            grain=float(usual_grain) if isinstance(settings.grain, str) else settings.grain,
            mends_hot_pixels=method.mends_hot_pixels and is_all_blurred and not stats.measurement,
            is_guarded=self._is_guarded(method, is_single_picture),
            warnings=(choice.warning,) if choice.warning else (),
            ceiling=stats.saturation or (stats.soft_saturation if method.recovers_highlights else None),
        )

    def _is_guarded(self, method: Method, is_single_picture: bool) -> bool:
        blur, estimate = self.degradation.blurs[0], self.channel.exposures[0].estimate
        can_guard = is_single_picture and bool(blur.field or not blur.varies) and not self.analysis.per_pixel
        if self.settings.guard == "yes" and not can_guard:
            raise SettingsError(
                "guard: it takes one 2-D picture under one PSF or a field; leave out --guard yes"
            )
        is_usual = bool(blur.field or (estimate and estimate.is_blind and method.is_scored))
        return can_guard and (is_usual if self.settings.guard == "auto" else self.settings.guard == "yes")

    def _completed(self, recipe: Recipe, evidence: Evidence) -> Recipe:
        method, settings, reference = recipe.method, self.settings, self.analysis.reference
        planes = [exposure.stats.planes[0] for exposure in self.channel.exposures]
        exposure, warnings = self.channel.exposures[0], list(recipe.warnings)
        warnings += [note for blur in self.degradation.blurs for note in blur.notes]
        understated = understated_noise(settings.noise, self.degradation.noises[0], exposure.stats)
        has_sharp_parts = self.degradation.blurs[0].field or (recipe.roi and recipe.roi.sharp is not None)
        if evidence.contradicts_blur and not exposure.doubt and not has_sharp_parts:
            warnings.append(understated or _WRONG_BLUR)
        elif not recipe.roi:
            warnings += too_wide(self.degradation, exposure)
        if not exposure.estimate:
            warnings += hidden_noise(settings.noise, self.degradation.noises[0], exposure.stats)
        halo = budget.choose_halo(self.degradation, evidence.quadratic)
        recipe = replace(
            recipe, contrast=evidence.contrast, halo=halo, warnings=tuple(warnings), suspect=understated
        )
        if recipe.is_guarded:
            # The guard mends the faint far echoes of a tile's border.
            halo = tuple(max(width + 16, _GUARD_CONTEXT) for width in self.degradation.kernel_shape)
            recipe = replace(
                recipe, halo=halo, lacks_fine_detail=lacks_fine_detail(self.degradation, planes[0])
            )
        recipe = replace(recipe, tile=budget.choose_tile(recipe, planes[0], settings.tile, self.memory))
        recipe = with_background(recipe, self.channel, settings.background)
        if method.tune:
            recipe = _with_options(recipe, method.tune(recipe.options, evidence, recipe.strength))
        if method.weight:
            automatic = rounded(method.weight(evidence) / recipe.strength)
            weight = automatic if isinstance(settings.lambda_, str) else settings.lambda_
            if settings.lambda_ == "best" and reference:
                start = replace(recipe, lambda_=weight)
                weight = best_lambda(start, planes, reference, self.analysis.per_pixel)
            recipe = replace(recipe, lambda_=weight)
        if (
            (recipe.tile or exposure.stats.is_series)
            and method.stops_early
            and not recipe.options.has_fixed_stop
        ):
            recipe = _with_options(recipe, shared_stop(recipe, planes))
        return recipe


def _with_options(recipe: Recipe, decided: Mapping[str, Any]) -> Recipe:
    """They go through `set`, rounded, so that the report repeats them exactly."""
    keys = dict(recipe.set_keys)
    for name, value in decided.items():
        keys[word(name)] = rounded(value) if isinstance(value, float) else plain(value)
    options = parse_options(recipe.method.options, recipe.method.name, keys)
    return replace(recipe, options=options, set_keys=keys)
