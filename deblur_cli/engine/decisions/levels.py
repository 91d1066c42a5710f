"""Where the result may lie: its bounds, the range that it uses, and the sky under it."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.limb import sky_level
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.engine.analysis import ChannelAnalysis
from deblur_cli.engine.decisions.noise import rounded
from deblur_cli.engine.plan import Recipe
from deblur_cli.image.background import camera_offset, sky_map
from deblur_cli.image.noise import Noise
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings


def choose_bounds(settings: Settings, stats: ImageStatistics, photons: bool) -> tuple[float, float]:
    """Return the bounds as asked, or else black and white. Measurements may go past both."""
    if not isinstance(settings.bounds, str):
        return settings.bounds
    capped = (
        not (stats.measurement or photons or settings.depth == "float")
        and stats.range.high <= stats.full_scale
    )
    if stats.limb:
        # Nothing is darker than the sky, and this floor is what keeps a moat from forming round the disc.
        return rounded(sky_level(stats.planes[0], stats.limb)), math.inf
    return 0.0 if stats.range.low >= 0 else -math.inf, stats.full_scale if capped else math.inf


def kept_linear(recipe: Recipe, settings: Settings) -> Recipe:
    """Drop the automatic bounds and photon weights, which would treat dim and bright planes apart."""
    degradation = recipe.degradation
    if settings.noise.kind == "auto" and degradation.noises[0].slope:
        sigmas = [rounded(noise.sigma) for noise in degradation.noises]
        specs = tuple(NoiseSpec("sigma", sigma) for sigma in sigmas)
        degradation = replace(degradation, noises=tuple(map(Noise, sigmas)), noise_specs=specs)
    bounds = (-math.inf, math.inf) if settings.bounds == "auto" else recipe.bounds
    return replace(recipe, degradation=degradation, bounds=bounds)


def with_background(recipe: Recipe, channel: ChannelAnalysis, asked: float | str) -> Recipe:
    """Give the recipe its background: as asked, the camera's offset, or a map of the sky.

    The map lies one σ under the sky, so that the sky's own noise needs no stars to explain it.
    """
    (low, high), shape = recipe.bounds, recipe.degradation.kernel_shape
    if not isinstance(asked, str):
        return replace(recipe, background=np.full((1, 1, 1), asked), bounds=(max(low, asked), high))
    method, stats, noise = recipe.method, channel.exposures[0].stats, recipe.degradation.noises[0]
    if asked != "auto" or not (method.wants_sky or method.rings_stars):
        return recipe
    if method.wants_sky and (len(shape) == 3 or recipe.degradation.blur_specs[0].is_optical):
        read = recipe.degradation.noise_specs[0].params.get("read", 0)
        floor = np.maximum(camera_offset(stats.planes, noise, read), low)
        return replace(recipe, background=floor.reshape(-1, *[1] * len(shape)))
    original = channel.original
    has_stars = original.instrument and original.stars and not original.shows_cells
    if not (has_stars or (method.wants_sky and original.is_star_field)):
        return recipe
    sky = sky_map(stats.planes[0], max(96, 4 * shape[-1]))
    sigma = np.sqrt(np.maximum(noise.slope * sky + noise.floor, 0)) if noise.slope else noise.sigma
    return replace(recipe, background=np.maximum(sky - sigma, low), follows_glow=True)
