"""What the critic network is shown, in training and in use."""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.model import Array
from deblur_cli.operators.bases import Basis


def trial_gain(basis: Basis, response: Array, noise: float) -> Array:
    """A lively Wiener filter: a wrong kernel shows as ringing, a timid one as softness."""
    return response.conj() / (abs(response) ** 2 + (60 * noise**2 + 6e-4) * basis.laplacian)


def critic_planes(trial: Array, data: Array, noise: float) -> Array:
    """The trial restoration, its change from the data and the noise level, at half resolution."""
    rows, cols = (size // 2 for size in data.shape)
    images = np.stack([5 * (trial - data.mean()), 12 * (trial - data)])[:, : 2 * rows, : 2 * cols]
    folded = images.reshape(2, rows, 2, cols, 2).transpose(0, 2, 4, 1, 3).reshape(8, rows, cols)
    level = np.full((1, rows, cols), math.log(noise / 0.01))
    return np.concatenate([folded.clip(-6, 6), level], dtype=np.float32)
