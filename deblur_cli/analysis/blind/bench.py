"""The picture at one scale, with the two ways to test a blur on it: the critic and the spectrum."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from deblur_cli.analysis.blind.critic import Critic
from deblur_cli.analysis.blind.parametric import SpectrumFit
from deblur_cli.analysis.blind.shake import Shake
from deblur_cli.analysis.blind.view import SIDE, Place
from deblur_cli.analysis.noise import Blocks
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.settings.blur import BlurSpec

# A blur is sought at a reduced scale if it still looks wide there. The smaller the view that is left,
# the wider it must look.
_SIDES, _WIDE = (170, SIDE), (5.3, 4.2)
_REACH, _BINNED_REACH = 33, 64
_PROBE_SIDE, _SHARED_SIDE = 224, 272


@dataclass(frozen=True)
class Entry:
    """A blur as it was tested. The kernel is in the bench's pixels."""

    spec: BlurSpec
    kernel: Array
    curve: Curve
    score: float
    """The critic's."""
    cost: float
    """The spectrum's."""
    is_polished: bool = False
    foreseen_loss: float = 0
    """The polisher's, in dB against the true kernel."""


class Bench:
    """`curve` is the first guess at the camera's."""

    def __init__(self, places: Sequence[Place], factor: int, curve: Curve) -> None:
        self.places, self.factor, self.curve = places if factor == 1 else places[:1], factor, curve
        self._shakes: dict[Curve, Shake] = {}

    @classmethod
    def for_blur(cls, places: Sequence[Place], curve: Curve) -> Bench:
        """At the scale where the blur has a size that the critic knows."""
        for factor in (4, 2):
            if (side := places[0].short_side / factor) >= _SIDES[0]:
                probe = Critic([places[0].view(curve, factor, _PROBE_SIDE)])
                if probe.spread > np.interp(side, _SIDES, _WIDE):
                    return cls(places, factor, curve)
        return cls(places, 1, curve)

    def shake(self, curve: Curve) -> Shake:
        if curve not in self._shakes:
            self._shakes[curve] = Shake(self.places[0].view(curve, self.factor), curve)
        return self._shakes[curve]

    @cached_property
    def critic(self) -> Critic:
        side = SIDE if len(self.places) == 1 else _SHARED_SIDE
        views = [place.view(self.curve, self.factor).middle(side) for place in self.places[:2]]
        if self.factor == 1:
            return Critic(views, _REACH)
        # Binning removes noise but not the kernel's own error, so the trials are made gentler.
        return Critic([replace(view, noise=2 * view.noise) for view in views], _BINNED_REACH)

    @cached_property
    def spectrum(self) -> SpectrumFit:
        shakes = [
            self.shake(self.curve),
            *(Shake(place.view(self.curve), self.curve) for place in self.places[1:]),
        ]
        # At the contrast of the stored values, the light has about their noise.
        lights = [each.light * (each.gain / each.stored_gain) for each in shakes]
        noise = shakes[0].view.noise
        return SpectrumFit(lights, float(np.clip(Blocks.of(lights).white_level(), noise / 20, noise)), noise)

    def entry(self, spec: BlurSpec, kernel: Array, curve: Curve) -> Entry:
        return Entry(spec, kernel, curve, self.critic.score(kernel, curve), self.spectrum.cost(kernel))
