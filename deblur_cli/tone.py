"""The sRGB tone curve, for values on the scale 0..1. Both directions carry on past the ends."""

from __future__ import annotations

import numpy as np

from deblur_cli.model import Array


def to_linear(stored: Array) -> Array:
    curved = ((np.maximum(stored, 0.04045) + 0.055) / 1.055) ** 2.4
    return np.where(stored > 0.04045, curved, stored / 12.92)


def to_stored(linear: Array) -> Array:
    curved = 1.055 * np.maximum(linear, 0.0031308) ** (1 / 2.4) - 0.055
    return np.where(linear > 0.0031308, curved, linear * 12.92)


def slope(stored: Array) -> Array:
    """How much linear light one unit of stored value is worth, at this value."""
    return 2.4 / 1.055 * ((np.maximum(stored, 0.04045) + 0.055) / 1.055) ** 1.4
