"""Tone curves, for values on the scale 0..1. Both directions carry on past the ends.

Only `clip` and arithmetic are used, so training can pass tensors for the values and the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]

_TOE, _SRGB_OFFSET, _SRGB_GAMMA = 0.04045, 0.055, 2.4
# Keeps the shoulder's slope finite at white.
_HEADROOM = 0.03
GAMMAS, SHOULDERS = (1.0, 3.0), (0.0, 0.82)


@dataclass(frozen=True)
class Curve:
    """sRGB's power law with a free `gamma`, under a `shoulder` that squeezes the highlights."""

    gamma: Any = _SRGB_GAMMA
    shoulder: Any = 0.0

    def to_linear(self, stored: Array) -> Array:
        offset = self._offset
        level = ((stored.clip(min=_TOE) + offset) / (1 + offset)) ** self.gamma
        level = level + (stored - _TOE).clip(max=0) * (self._knee / _TOE)
        if self._is_plain:
            return level
        power, top, span = self._bend
        bent = (top - (1 + _HEADROOM - level.clip(max=1)) ** power) / span
        return bent + (level - 1).clip(min=0) * self._slope_at_white

    def to_stored(self, light: Array) -> Array:
        level, offset, knee = light, self._offset, self._knee
        if not self._is_plain:
            power, top, span = self._bend
            level = 1 + _HEADROOM - (top - span * light.clip(max=1)) ** (1 / power)
            level = level + (light - 1).clip(min=0) / self._slope_at_white
        curved = (1 + offset) * level.clip(min=knee) ** (1 / self.gamma) - offset
        return curved + (level - knee).clip(max=0) * (_TOE / knee)

    def slope(self, stored: Array) -> Array:
        """How much linear light one unit of stored value is worth, at this value."""
        base = (stored.clip(min=_TOE) + self._offset) / (1 + self._offset)
        slope = self.gamma / (1 + self._offset) * base ** (self.gamma - 1)
        if self._is_plain:
            return slope
        power, _, span = self._bend
        return slope * power / span * (1 + _HEADROOM - (base**self.gamma).clip(max=1)) ** (power - 1)

    @property
    def _is_plain(self) -> bool:
        return isinstance(self.shoulder, float) and self.shoulder == 0

    @property
    def _offset(self) -> Any:
        return _SRGB_OFFSET * (self.gamma - 1) / (_SRGB_GAMMA - 1)

    @property
    def _knee(self) -> Any:
        return ((_TOE + self._offset) / (1 + self._offset)) ** self.gamma

    @property
    def _bend(self) -> tuple[Any, Any, Any]:
        power = 1 - self.shoulder
        top = (1 + _HEADROOM) ** power
        return power, top, top - _HEADROOM**power

    @property
    def _slope_at_white(self) -> Any:
        power, _, span = self._bend
        return power * _HEADROOM ** (power - 1) / span


SRGB, STRAIGHT = Curve(), Curve(1.0)
TYPICAL = Curve(1.9, 0.3)
"""Halfway between sRGB and a camera's punchiest curve."""
