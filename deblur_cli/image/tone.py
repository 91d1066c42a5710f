"""Tone curves, for values on the scale 0..1. Both directions carry on past the ends.

Only `clip` and arithmetic are used, so training can pass tensors for the values and the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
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
        """Convert encoded values to linear intensity."""
        level = _power(stored.clip(_TOE, inf), 1, self._offset, self.gamma, (1 + self._offset) ** -self.gamma)
        level += _line(stored.clip(-inf, _TOE), self._knee / _TOE, -self._knee)
        if self._is_plain:
            return level
        (power, top, span), slope = self._bend, self._slope_at_white
        light = _power(level.clip(-inf, 1), -1, 1 + _HEADROOM, power, -1 / span)
        light += _line(level.clip(1, inf), slope, top / span - slope)
        return light

    def to_encoded(self, light: Array) -> Array:
        """Convert linear intensity to encoded values."""
        level, offset, knee = light, self._offset, self._knee
        if not self._is_plain:
            (power, top, span), slope = self._bend, 1 / self._slope_at_white
            level = _power(light.clip(-inf, 1), -span, top, 1 / power, -1)
            level += _line(light.clip(1, inf), slope, 1 + _HEADROOM - slope)
        stored = level.clip(min=knee) ** (1 / self.gamma) * (1 + offset)
        stored += _line(level.clip(max=knee), _TOE / knee, -_TOE - offset)
        return stored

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


def _line(x: Array, slope: Any, offset: Any) -> Array:
    """In place, which on a picture is twice as fast."""
    x *= slope
    x += offset
    return x


def _power(x: Array, slope: Any, offset: Any, exponent: Any, factor: Any) -> Array:
    x = _line(x, slope, offset)
    x **= exponent
    # Training needs the power itself for its gradient.
    return x * factor


SRGB, IDENTITY = Curve(), Curve(1.0)
TYPICAL = Curve(1.9, 0.3)
"""Halfway between sRGB and a camera's punchiest curve."""
