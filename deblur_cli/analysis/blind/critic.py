"""Judge a kernel and a curve by the edges of the picture that they restore."""

from __future__ import annotations

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np

from deblur_cli.analysis.blind.critic_input import completed, critic_planes, trial, trial_penalty
from deblur_cli.analysis.blind.streaks import without_lamps
from deblur_cli.analysis.blind.view import View
from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.tone import STRAIGHT, Curve
from deblur_cli.operators.bases import Fourier
from deblur_cli.operators.layout import Layout
from deblur_cli.psf import families

# The least side of a tile, in folded pixels: about what the critic was trained on.
_TILE = 41
_SMALLEST, _RIM = 32, 10


class Critic:
    """Lower scores are better. A difference of 1 is about 1 dB of error in the result."""

    def __init__(self, views: Sequence[View], reach: int = 25) -> None:
        """A kernel that is much wider than `reach` rings from the borders."""
        self.views = [without_lamps(view) for view in views]
        self.layout = Layout.of(views[0].stored.shape, (reach, reach), "unknown")
        self.basis = Fourier(self.layout.grid, np.float32)
        # A trial is least sure at its borders.
        rim = min(_RIM, max(min(views[0].stored.shape) - _SMALLEST, 0) // 4)
        self.inner = (slice(rim, -rim or None),) * 2

    @cached_property
    def untouched(self) -> Array:
        return self._answer(families.none(), STRAIGHT, None)

    @property
    def spread(self) -> float:
        """Of the picture's blur, as the critic sees it with nothing undone."""
        return max(math.exp(self.untouched[1]) - 0.5, 0)

    def score(self, kernel: Array, curve: Curve, lights: Sequence[Array] | None = None) -> float:
        """Relative to the picture as it is. Like kernels can share the `lights` of one of them."""
        return float(self._answer(kernel, curve, lights)[0] - self.untouched[0])

    def lights(self, kernel: Array, curve: Curve) -> list[Array]:
        """The views in linear light, with what this kernel expects past their borders and behind lamps."""
        layout, basis, response = self.layout, self.basis, self.basis.response(kernel)
        return [
            completed(
                layout.extend(curve.to_linear(view.stored)),
                layout.embed(view.clipped, True),
                basis,
                response,
                trial_penalty(basis, view),
            )
            for view in self.views
        ]

    def by_parts(self, kernel: Array, curve: Curve) -> tuple[Array, Array]:
        """The score and the spread in each of the views' tiles."""
        before, after = (
            run_network("critic", planes=_tiles(self._planes(*each, None)))[0]
            for each in ((families.none(), STRAIGHT), (kernel, curve))
        )
        return after[:, 0] - before[:, 0], np.maximum(np.exp(before[:, 1]) - 0.5, 0)

    def _answer(self, kernel: Array, curve: Curve, lights: Sequence[Array] | None) -> Array:
        return run_network("critic", planes=self._planes(kernel, curve, lights))[0].mean(0)

    def _planes(self, kernel: Array, curve: Curve, lights: Sequence[Array] | None) -> Array:
        response, planes = self.basis.response(kernel), []
        for view, light in zip(self.views, lights or self.lights(kernel, curve), strict=True):
            restored = trial(light, curve, self.basis, response, trial_penalty(self.basis, view))
            planes.append(critic_planes(self.layout.crop(restored)[self.inner], view.part(self.inner)))
        return np.stack(planes)


def _tiles(planes: Array) -> Array:
    down, across = (max(side // _TILE, 1) for side in planes.shape[2:])
    rows, cols = planes.shape[2] // down, planes.shape[3] // across
    return np.concatenate(
        [planes[..., y * rows :, x * cols :][..., :rows, :cols] for y, x in np.ndindex(down, across)]
    )
