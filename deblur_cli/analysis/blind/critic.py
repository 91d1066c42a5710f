"""Judge a kernel and a curve by the edges of the picture that they restore."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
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

_SMALLEST, _RIM = 32, 10


@dataclass(frozen=True)
class Opinion:
    """The critic's maps, as (view, row, column) of cells."""

    errors: Array
    """Squared, relative to the view's contrast."""
    spreads: Array
    """The log of the blur's spread + 0.5. Only a trial that undoes nothing tells it."""

    @property
    def decibels(self) -> float:
        return float(10 * np.log10(self.errors.mean((1, 2))).mean())

    @property
    def shares(self) -> Array:
        """How much each cell says about the blur. They sum to 1."""
        sizes = np.sqrt(self.errors)
        return sizes / sizes.sum()

    def quantile(self, by_cell: Array, share: float) -> float:
        return float(np.quantile(by_cell.ravel(), share, weights=self.shares.ravel(), method="inverted_cdf"))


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
    def untouched(self) -> Opinion:
        return self.opinion(families.none(), STRAIGHT)

    @property
    def spread(self) -> float:
        """Of the picture's blur, as the critic sees it with nothing undone."""
        return max(math.exp(np.sum(self.untouched.spreads * self.untouched.shares)) - 0.5, 0)

    def score(self, kernel: Array, curve: Curve, lights: Sequence[Array] | None = None) -> float:
        """Relative to the picture as it is. Like kernels can share the `lights` of one of them."""
        return self.opinion(kernel, curve, lights).decibels - self.untouched.decibels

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

    def opinion(self, kernel: Array, curve: Curve, lights: Sequence[Array] | None = None) -> Opinion:
        response, pairs = (
            self.basis.response(kernel),
            zip(self.views, lights or self.lights(kernel, curve), strict=True),
        )
        return self.opinion_of(
            [
                trial(light, curve, self.basis, response, trial_penalty(self.basis, view))
                for view, light in pairs
            ]
        )

    def opinion_of(self, trials: Sequence[Array]) -> Opinion:
        """Of each view's trial, on the grid."""
        planes = [
            critic_planes(self.layout.crop(restored)[self.inner], view.part(self.inner))
            for view, restored in zip(self.views, trials, strict=True)
        ]
        (maps,) = run_network("critic", planes=np.stack(planes))
        return Opinion(10 ** (maps[:, 0] / 10), maps[:, 1])
