"""Convert between red, green and blue and the opponent colours: luminance and two chromas."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array

# Orthogonal rows of equal length, so white noise stays white and equal in the three planes.
OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])).astype(np.float32)


def split(rgb: Array) -> Array:
    """Turn (3, Y, X) RGB into opponent colours."""
    return np.tensordot(OPPONENT, rgb, 1)


def join(opponent: Array) -> Array:
    """Turn (3, Y, X) opponent colours into RGB."""
    return np.tensordot(3 * OPPONENT.T, opponent, 1)


def luminance(colours: Array) -> Array:
    """Return the mean of the channels, as a picture of one channel. It serves spectra and frames too."""
    if colours.shape[-3] == 1:
        return colours
    red, green, blue = np.split(colours, 3, -3)
    total = red + green
    total += blue
    total *= 1 / 3
    return total
