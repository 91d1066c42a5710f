"""What the critic makes of a blur, one or many, over the whole frame."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.blind.critic import Critic, Opinion
from deblur_cli.analysis.field.frame import Frame
from deblur_cli.base.types import Array, Shape
from deblur_cli.image.tone import Curve
from deblur_cli.methods.parts.field_context import first_estimate
from deblur_cli.operators.layers import Layers
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.kernels import halved
from deblur_cli.settings.blur import BlurSpec

# Places are judged over so many of the critic's cells a side.
_PLACE = 7
# The learned prior keeps about this share of the harm that a linear trial does under a field.
_HARM_KEPT = 0.2
_MOST_PIXELS, _REACH = 420_000, 33
_FEW_FAILURES, _CONVINCING = 0.06, 3


@dataclass(frozen=True)
class Trial:
    gain: float
    """In dB."""
    failed: float
    """The share of the picture's error that lies where the trial does not lessen it."""
    before: Array
    after: Array
    """The errors, by place."""

    @property
    def holds(self) -> bool:
        return self.failed < _FEW_FAILURES

    @property
    def convinces(self) -> bool:
        return self.holds and self.gain > _CONVINCING

    def gains(self, counts: Shape) -> Array:
        """In dB, for each cell of a grid over the frame."""
        rows, cols = (np.arange(n) * side // n for n, side in zip(counts, self.before.shape, strict=True))
        before, after = np.add.reduceat(np.add.reduceat([self.before, self.after], rows, 1), cols, 2)
        return np.asarray(10 * np.log10(before / after))


class Jury:
    """It sees the frame as `view`, binned by `scale`."""

    def __init__(self, frame: Frame, curve: Curve | None = None) -> None:
        self.frame, self.view, self.scale = frame, frame.view, frame.scale
        self.curve = curve or frame.layers.curve
        if self.view.stored.size > _MOST_PIXELS:
            self.view, self.scale = self.view.halved(self.curve), 2 * self.scale
        self.critic = Critic([self.view], _REACH)
        self.before = _by_place(self.critic.untouched)

    def trial(self, spec: BlurSpec) -> Trial:
        blur = build_blur(spec)
        for _ in range(self.scale.bit_length() - 1):
            blur = replace(blur, kernels=halved(blur.kernels))
        after = _by_place(
            self._under_field(blur) if blur.field else self.critic.opinion(blur.typical, self.curve)
        )
        harm = (after - self.before).clip(0)
        left = after - (1 - _HARM_KEPT) * harm if blur.field else after
        shares = self.before / self.before.sum()
        gain = float(10 * np.log10(self.before.sum() / left.sum()))
        return Trial(gain, float(shares[harm > 0].sum()), self.before, after)

    def _under_field(self, blur: Blur) -> Opinion:
        critic, view = self.critic, self.view
        layout, operator = critic.layout, critic.layout.operator([blur], [1], np.float32)
        assert isinstance(operator, Layers)
        light, seen = layout.extend(self.curve.to_linear(view.stored)), ~layout.embed(view.clipped, True)
        restored = first_estimate(operator, light, seen, view.noise)
        return critic.opinion_of([self.curve.to_stored(restored).clip(-0.1, 1.05)])


def _by_place(opinion: Opinion) -> Array:
    return np.asarray(ndimage.uniform_filter(opinion.errors[0], _PLACE))
