"""Return a restored tile to its input, block by block, wherever the scorer expects the result to do harm."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.blind.patches import GreyPatch
from deblur_cli.analysis.blind.scorer import BLOCK, PatchScorer, blend_shares
from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.image.planes import fill_missing
from deblur_cli.image.tone import IDENTITY
from deblur_cli.psf import kernels

# A tile is binned until its PSF's σ is under this. A large picture has pixels to spare, and little time.
_WIDEST = 9
_WIDEST_IF_LARGE = 3
_LARGE = 4_000_000


def guard_shares(recipe: Recipe, patch: Patch, result: Array) -> Array | float:
    """Give the share of each pixel's change to keep. The result has the input's shape and units."""
    degradation, given = recipe.degradation, fill_missing(patch.values[0], patch.missing[0])
    (blur,) = degradation.blurs
    widest = _WIDEST_IF_LARGE if math.prod(patch.layout.frame) > _LARGE else _WIDEST
    factor = 1
    while kernels.major_sigma(blur.typical) > widest * factor and min(given.shape[1:]) >= 16 * BLOCK * factor:
        factor *= 2
    if min(given.shape[1:]) < 2 * BLOCK:
        return 1
    black, white = np.multiply(recipe.span, degradation.full_scale).tolist()
    ceiling = np.inf if recipe.saturation is None else (recipe.saturation - black) / (white - black)
    noise = degradation.sigma / (white - black) / len(given) ** 0.5
    curve = degradation.curve or IDENTITY
    before, after = (
        GreyPatch.of(((each - black) / (white - black)).astype(np.float32), curve, noise, ceiling, factor)
        for each in (given, result)
    )
    # The scorer takes one channel, so channels share their mean PSF.
    blur = replace(blur, kernels=kernels.downsample(blur.kernels.mean(2, keepdims=True), factor))
    layout = patch.layout.binned(factor, blur.shape)
    _, _, weights = PatchScorer(before, layout).predict(blur, curve, after.encoded)
    return blend_shares(weights, given.shape[1:], factor)
