"""Luminance and chroma, and smoothing chroma along the luminance's edges."""

from __future__ import annotations

import numpy as np

from deblur_cli.model import Array

# Orthogonal rows of equal length, so white noise stays white and equal in the three planes.
_OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])).astype(np.float32)


def split(rgb: Array) -> Array:
    return np.tensordot(_OPPONENT, rgb, 1)


def join(opponent: Array) -> Array:
    return np.tensordot(3 * _OPPONENT.T, opponent, 1)


def guided(chroma: Array, luminance: Array, noise: float) -> Array:
    """The guided filter (He, Sun and Tang, 2013): chroma is locally linear in the luminance."""
    from scipy.ndimage import uniform_filter

    def mean(x: Array) -> Array:
        return uniform_filter(x, 3 if noise < 0.008 else 5, axes=(-2, -1))

    level, tint = mean(luminance), mean(chroma)
    slope = (mean(luminance * chroma) - level * tint) / (np.maximum(mean(luminance**2) - level**2, 0) + 1e-4)
    return mean(slope) * luminance + mean(tint - slope * level)
