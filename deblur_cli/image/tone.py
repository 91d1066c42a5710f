"""Camera response functions, between encoded values and linear intensity on the scale 0..1.

Both directions carry on past the ends. Only `clip` and arithmetic are used, so training can pass tensors for
the values and the parameters.
"""

from __future__ import annotations

from dataclasses import dataclass
from math import inf
from typing import TYPE_CHECKING, Any

if TYPE_CHECKING:
    from numpy.typing import NDArray

    Array = NDArray[Any]

# sRGB (IEC 61966-2-1) is linear up to the toe, and above it a power law with this offset and exponent.
_TOE = 0.04045
_SRGB_OFFSET = 0.055
_SRGB_GAMMA = 2.4
# The shoulder ends this far beyond white, which keeps its slope finite there.
_HEADROOM = 0.03
GAMMAS = (1.0, 3.0)
SHOULDERS = (0.0, 0.82)
"""The least and the greatest value of each parameter of a `Curve`."""


@dataclass(frozen=True)
class Curve:
    """sRGB's power law with a free `gamma`, under a `shoulder` that squeezes the highlights."""

    gamma: Any = _SRGB_GAMMA
    shoulder: Any = 0.0

    def to_linear(self, encoded: Array) -> Array:
        """Convert encoded values to linear intensity."""
        offset, knee = self._offset, self._knee
        level = _line(encoded.clip(_TOE, inf), 1, offset) ** self.gamma * (1 + offset) ** -self.gamma
        level += _line(encoded.clip(-inf, _TOE), knee / _TOE, -knee)
        if not self._has_shoulder:
            return level
        power, top, span, slope = self._shoulder
        linear = _line(level.clip(-inf, 1), -1, 1 + _HEADROOM) ** power * (-1 / span)
        linear += _line(level.clip(1, inf), slope, top / span - slope)
        return linear

    def to_encoded(self, linear: Array) -> Array:
        """Convert linear intensity to encoded values."""
        level, offset, knee = linear, self._offset, self._knee
        if self._has_shoulder:
            power, top, span, slope = self._shoulder
            level = _line(linear.clip(1, inf), 1 / slope, 1 + _HEADROOM - 1 / slope)
            level -= _line(linear.clip(-inf, 1), -span, top) ** (1 / power)
        encoded = level.clip(min=knee) ** (1 / self.gamma) * (1 + offset)
        encoded += _line(level.clip(max=knee), _TOE / knee, -_TOE - offset)
        return encoded

    def slope(self, encoded: Array) -> Array:
        """Return the derivative of `to_linear` at these encoded values."""
        base = (encoded.clip(min=_TOE) + self._offset) / (1 + self._offset)
        slope = self.gamma / (1 + self._offset) * base ** (self.gamma - 1)
        if not self._has_shoulder:
            return slope
        power, _, span, _ = self._shoulder
        return slope * power / span * (1 + _HEADROOM - (base**self.gamma).clip(max=1)) ** (power - 1)

    @property
    def _has_shoulder(self) -> bool:
        return not isinstance(self.shoulder, float) or self.shoulder != 0

    @property
    def _offset(self) -> Any:
        return _SRGB_OFFSET * (self.gamma - 1) / (_SRGB_GAMMA - 1)

    @property
    def _knee(self) -> Any:
        return ((_TOE + self._offset) / (1 + self._offset)) ** self.gamma

    @property
    def _shoulder(self) -> tuple[Any, ...]:
        """The shoulder's exponent, its value at black, its range, and its slope at white."""
        power = 1 - self.shoulder
        top = (1 + _HEADROOM) ** power
        span = top - _HEADROOM**power
        return power, top, span, power * _HEADROOM ** (power - 1) / span


def _line(x: Array, slope: Any, offset: Any) -> Array:
    """Return slope·x + offset. It overwrites x, which on a picture is much faster."""
    x *= slope
    x += offset
    return x


SRGB = Curve()
IDENTITY = Curve(1.0)
TYPICAL = Curve(1.9, 0.3)
"""Halfway between sRGB and a camera's punchiest curve."""
