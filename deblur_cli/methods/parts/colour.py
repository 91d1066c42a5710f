"""From red, green and blue to luminance and chroma, and back."""

from __future__ import annotations

import numpy as np

from deblur_cli.base.types import Array

# Orthogonal rows of equal length, so white noise stays white and equal in the three planes.
OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])).astype(np.float32)


def split(rgb: Array) -> Array:
    return np.tensordot(OPPONENT, rgb, 1)


def join(opponent: Array) -> Array:
    return np.tensordot(3 * OPPONENT.T, opponent, 1)
