"""What the critic network is shown, in training and in use."""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.analysis.blind.view import View, binned
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.methods.parts.gaps import fill_gaps
from deblur_cli.operators.bases import Basis

PLANES = 11
# The critic answers once for each square of this many pixels a side.
CELL = 8


def trial_penalty(basis: Basis, view: View) -> Array:
    """For a lively Wiener filter: a wrong kernel shows as ringing, a timid one as softness."""
    return (3 * (view.noise / view.contrast) ** 2 + 1e-3) * basis.laplacian


def completed(light: Array, gaps: Array, basis: Basis, response: Array, penalty: Array) -> Array:
    """With what this blur expects in the gaps."""
    if not gaps.any():
        return light
    return fill_gaps(light, gaps, basis, abs(response) ** 2, 2 * penalty, steps=4, rough=True)


def trial(light: Array, curve: Curve, basis: Basis, response: Array, penalty: Array) -> Array:
    restored = basis.filter(light, response.conj() * (1 / (abs(response) ** 2 + penalty)))
    return curve.to_stored(restored).clip(-0.1, 1.05)


def critic_planes(restored: Array, view: View) -> Array:
    """The trial and its change from the data, folded to half size; then the tone, clipping and noise."""
    rows, cols = (size // 2 for size in restored.shape)
    images = np.stack([restored - view.stored.mean(), 2.5 * (restored - view.stored)]) / view.contrast
    folded = images[:, : 2 * rows, : 2 * cols].reshape(2, rows, 2, cols, 2).transpose(0, 2, 4, 1, 3)
    context = [
        3 * binned(view.stored, 2).clip(0, 1) - 1.5,
        2 * binned(view.clipped.astype(np.float32), 2),
        np.full((rows, cols), max(math.log(view.noise / view.contrast / 0.04), -3)),
    ]
    return np.concatenate([folded.reshape(8, rows, cols).clip(-7, 7), context], dtype=np.float32)
