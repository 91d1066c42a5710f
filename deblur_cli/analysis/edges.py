"""Whether a picture has edges that are sharper than a blur allows. Undoing that blur would overshoot."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.psf.kernels import resized, spread

_FEWEST_EDGES, _MOST_EDGES = 24, 200
# An edge's width is taken between these shares of its step.
_LEVELS = np.array([0.2, 0.8])


def edge_ratio(windows: Sequence[Array], kernel: Array, noise: float) -> float | None:
    """The width of the sharper edges over that of a perfect edge under this kernel.

    Only steps between two flat sides count: a thin line is steeper than a step under the same blur.
    """
    from scipy import ndimage

    reach = int(3.5 * spread(kernel)) + 4
    along, ratios = np.arange(-reach, reach + 1), []
    points = (np.indices(kernel.shape).reshape(2, -1).T - np.array(kernel.shape) // 2)[kernel.ravel() > 0]
    for window in windows[:4]:
        slopes = np.array([ndimage.gaussian_filter(window, 1.5, order) for order in ((1, 0), (0, 1))])
        steep = np.hypot(*slopes)
        steep = resized(
            resized(steep, tuple(max(size - 2 * reach - 6, 1) for size in steep.shape)), steep.shape
        )
        crests = np.argwhere((steep > 0.95 * ndimage.maximum_filter(steep, 3)) & (steep > 0.4 * steep.max()))
        for place in crests[:: 1 + len(crests) // _MOST_EDGES]:
            normal = slopes[:, place[0], place[1]] / steep[tuple(place)]
            beside = np.outer([normal[1], -normal[0]], np.arange(-2, 3))[:, :, None]
            lines = place[:, None, None] + beside + normal[:, None, None] * along
            profile = ndimage.map_coordinates(window, lines, order=1).mean(0)
            low, high = profile[: reach // 2 + 1], profile[-(reach // 2 + 1) :]
            step = high.mean() - low.mean()
            if step > 25 * noise and max(np.ptp(low), np.ptp(high)) < 0.07 * step:
                seen = _width(along, (profile - low.mean()) / step)
                # The perfect edge, sampled between the pixels as the real one was.
                shares = np.clip(along[:, None] - points @ normal + 0.5, 0, 1) @ kernel[kernel > 0]
                ratios.append(seen / _width(along, shares))
    return float(np.quantile(ratios, 0.3)) if len(ratios) >= _FEWEST_EDGES else None


def _width(along: Array, shares: Array) -> float:
    return float(np.ptp(np.interp(_LEVELS, np.maximum.accumulate(shares), along)))
