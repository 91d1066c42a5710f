"""Limit ringing and false colour around saturated highlights.

A lamp magnifies every error of the PSF, by as much as it is brighter than white. Its surroundings are
therefore held within what the input shows there.
"""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.plan import Recipe
from deblur_cli.engine.tiles.patch import Patch
from deblur_cli.image.planes import fill_missing
from deblur_cli.psf import kernels

# A lamp reaches this share of white in some channel, and stands this far above the mean around it.
_LAMP = 0.85
_CONTRAST = 0.35
_WHITE = 0.975
# Nearly all of a PSF lies in a square of this many of its σ.
_FOOTPRINT = 3.5
# The result may pass the input's local range by these multiples of it, downwards and upwards.
_UNDERSHOOT = 1.0
_OVERSHOOT = 4
# No prior takes the lamps out under a varying blur, so it rings more, and is held closer.
_VARYING_UNDERSHOOT = 0.12
# A lamp is lost if nothing in its footprint comes within this share of white of it.
_LOST = 0.15
# It may be this many times as colourful as the input is nearby.
_MOST_CHROMA = 1.3
# Orthonormal axes of chroma: red against blue, and green against magenta.
_CHROMA = np.array([[1, 0, -1], [-1, 2, -1]], np.float32) / np.sqrt([[2], [6]], dtype=np.float32)


def limit_ringing(recipe: Recipe, patch: Patch, result: Array) -> Array:
    """Hold a tile's result near its lamps within the input's local range of brightness and colour."""
    from scipy import ndimage

    given = fill_missing(patch.values[0], patch.missing[0])
    white = recipe.degradation.full_scale
    (blur,) = recipe.degradation.blurs
    widest = max(map(kernels.major_sigma, blur.kernels.reshape(-1, *blur.shape)))
    side = max(int(_FOOTPRINT * widest), 5) | 1
    undershoot = _VARYING_UNDERSHOOT if blur.varies else _UNDERSHOOT
    peak = given.max(0)
    lamps = peak > _LAMP * white
    if lamps.any():
        lamps &= peak - ndimage.uniform_filter(peak, 4 * side) > _CONTRAST * white
    near = ndimage.maximum_filter(lamps, 4 * side) if lamps.any() else lamps
    for box in ndimage.find_objects(ndimage.label(near)[0]):
        window = tuple(slice(max(span.start - side, 0), span.stop + side) for span in box)
        weights = (1.3 * ndimage.uniform_filter(near[window].astype(np.float32), 2 * side)).clip(0, 1)
        part = result[:, window[0], window[1]]
        part += weights * (_limit(given[:, window[0], window[1]], part, side, white, undershoot) - part)
    return result.clip(*recipe.bounds, out=result)


def _limit(given: Array, result: Array, side: int, white: float, undershoot: float) -> Array:
    from scipy.ndimage import maximum_filter, minimum_filter, uniform_filter

    half = side // 2 | 1
    grey = given.mean(0)
    smooth = uniform_filter(grey, 3)
    low = np.minimum(uniform_filter(minimum_filter(smooth, side), half), grey)
    high = np.maximum(uniform_filter(maximum_filter(smooth, side), half), grey)
    brightness = result.mean(0)
    floor = low - undershoot * np.minimum(high - low, abs(low))
    limited = result + brightness.clip(floor, high + _OVERSHOOT * (high - low)) - brightness
    if len(result) == 3:
        seen, chroma = (np.tensordot(_CHROMA, each, 1) for each in (given, result))
        least = _MOST_CHROMA * minimum_filter(seen, half, axes=(1, 2)).clip(max=0)
        most = _MOST_CHROMA * maximum_filter(seen, half, axes=(1, 2)).clip(min=0)
        limited += np.tensordot(_CHROMA.T, chroma.clip(least, most) - chroma, 1)
    # A blurred pixel is never brighter than all of the scene under it.
    is_lost = smooth > maximum_filter(limited.mean(0), 2 * side + 1) + _LOST * white
    limited += (2 * uniform_filter(maximum_filter(is_lost, side).astype(np.float32), half)).clip(0, 1) * (
        given - limited
    )
    # What is white far around was white in the scene too.
    return np.where(minimum_filter(given.min(0), half) >= _WHITE * white, given, limited)
