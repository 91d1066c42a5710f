"""Where the result may lie: its bounds, the range that it uses, and the sky under it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.sky import camera_offset, sky_map
from deblur_cli.analysis.survey import Survey
from deblur_cli.engine.analysis import ChannelAnalysis
from deblur_cli.engine.plan import Recipe
from deblur_cli.settings.options import Settings


def choose_bounds(settings: Settings, survey: Survey, photons: bool) -> tuple[float, float]:
    if not isinstance(settings.bounds, str):
        return settings.bounds
    capped = (
        not (survey.measurement or photons or settings.depth == "float")
        and survey.range.high <= survey.full_scale
    )
    return 0.0 if survey.range.low >= 0 else -math.inf, survey.full_scale if capped else math.inf


def with_background(recipe: Recipe, channel: ChannelAnalysis, asked: float | str) -> Recipe:
    """The floor lies one σ under the sky, so that the sky's own noise needs no stars to explain it."""
    (low, high), shape = recipe.bounds, recipe.degradation.kernel_shape
    if not isinstance(asked, str):
        return replace(recipe, background=np.full((1, 1, 1), asked), bounds=(max(low, asked), high))
    if asked != "auto" or not recipe.method.wants_sky:
        return recipe
    survey, noise = channel.exposures[0].survey, recipe.degradation.noises[0]
    if len(shape) == 3 or recipe.degradation.blur_specs[0].is_optical:
        read = recipe.degradation.noise_specs[0].params.get("read", 0)
        floor = np.maximum(camera_offset(survey.planes, noise, read), low)
        return replace(recipe, background=floor.reshape(-1, *[1] * len(shape)))
    if not channel.original.is_star_field:
        return recipe
    sky = sky_map(survey.planes[0], max(96, 4 * shape[-1]))
    sigma = np.sqrt(np.maximum(noise.slope * sky + noise.floor, 0)) if noise.slope else noise.sigma
    return replace(recipe, background=np.maximum(sky - sigma, low), follows_glow=True)
