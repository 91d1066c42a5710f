"""What a tile under a field of blurs needs, whatever the method: a reduced scale, and a guard."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.blind.view import binned
from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.image.planes import filled
from deblur_cli.image.tone import STRAIGHT
from deblur_cli.methods.problem import Problem
from deblur_cli.operators.layers import Layers
from deblur_cli.operators.layout import Layout
from deblur_cli.psf.field import spread_over
from deblur_cli.psf.kernels import halved

# Binning 2×2 would halve white noise, but a camera's is not white.
_NOISE_LEFT = 0.65
# A place is given up if the result misses its data by this many times the noise plus this share of the range,
# and by nearly as much as the data themselves would as a scene. It is judged over squares of this side.
_MOST_SIGMAS, _MOST_SHARE, _JUDGED_SIDE = 3, 0.01, 25
_BEYOND_NOISE, _NO_BETTER = (1, 1.7), (0.65, 0.9)
# In very clean data a real lens's departures from the kernel ring, so less of the change is kept.
_KEPT_BY_NOISE = (0.5 / 255, 2.5 / 255), (0.7, 1)


def is_reducible(recipe: Recipe, patch: Patch) -> bool:
    field = recipe.degradation.blurs[0].field
    is_plain = len(patch.values) == 1 and not patch.per_pixel and recipe.background is None
    return bool(field and field.scale > 1 and is_plain and min(patch.values[0].shape[-2:]) >= 32)


def reduced(recipe: Recipe, patch: Patch) -> tuple[Recipe, Patch, Callable[[Array], Array]]:
    """The same at half the scale, and the way from that result to this tile's. The grain stays."""
    degradation, (values,), (missing,) = recipe.degradation, patch.values, patch.missing
    (blur,), (noise,), layout = degradation.blurs, degradation.noises, patch.layout
    assert blur.field is not None
    blur = replace(blur, kernels=halved(blur.kernels), field=replace(blur.field, scale=blur.field.scale // 2))
    left = _NOISE_LEFT
    noise = replace(noise, sigma=left * noise.sigma, slope=left**2 * noise.slope, floor=left**2 * noise.floor)
    # Every tile bins the same pairs of pixels.
    pads = [(span.start % 2, span.stop % 2) for span in layout.window]
    small = np.stack([binned(np.pad(each, pads, "edge"), 2) for each in filled(values, missing)])
    gaps = None if missing is None else binned(np.pad(np.float32(missing), pads, "edge"), 2) > 0
    frame = tuple(-(-size // 2) for size in layout.frame)
    window = tuple(slice(span.start // 2, -(-span.stop // 2)) for span in layout.window)

    def enlarged(result: Array) -> Array:
        from PIL import Image

        size, ((top, _), (first, _)) = [2 * side for side in small.shape[:0:-1]], pads
        changes = (
            Image.fromarray(np.float32(each)).resize(size, Image.Resampling.LANCZOS)
            for each in result - small
        )
        change = np.stack([np.asarray(each) for each in changes])[:, top:, first:]
        return (values + change[:, : values.shape[1], : values.shape[2]]).clip(*recipe.bounds)

    return (
        replace(recipe, degradation=replace(degradation, blurs=(blur,), noises=(noise,)), grain=0),
        Patch(Layout.of(frame, blur.shape, "unknown", window), [small], [gaps]),
        enlarged,
    )


def trusted_shares(recipe: Recipe, problem: Problem, x: Array) -> Array | None:
    """How much of each pixel is the result's: none where it is sharp, or where the data are not explained."""
    from scipy import ndimage

    operator, data, scale = problem.operator, problem.data, recipe.method.scale
    if not isinstance(operator, Layers):
        return None
    curve, given = problem.curve or STRAIGHT, data.values.mean(0)
    known = np.broadcast_to(data.exact, x.shape).all(0)
    misses = curve.to_stored(operator.forward(np.stack([x.mean(0), given])) / scale) - curve.to_stored(
        given / scale
    )
    ours, theirs = np.sqrt(ndimage.uniform_filter(known * misses**2, _JUDGED_SIDE, axes=(1, 2)).clip(0))
    allowed = _MOST_SIGMAS * problem.noise / scale + _MOST_SHARE * (problem.span[1] - problem.span[0])
    trust = np.maximum(
        np.interp(ours / allowed, _BEYOND_NOISE, (1, 0)),
        np.interp(ours / (theirs + 1e-9), _NO_BETTER, (1, 0)),
    ).astype(x.dtype)
    trust *= np.interp(problem.noise / scale / (problem.span[1] - problem.span[0]), *_KEPT_BY_NOISE)
    return operator.shares * trust * spread_over(operator.field.trust, operator.places)
