"""What the learned method and its training must agree on, apart from the weights."""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Basis

STAGES, PLANES = 4, 24
# Colour gains nothing from the data in these stages, so their data steps need only be of the luminance.
GREY_STAGES = (0, 2)
# The tone curve is steep near black, and would magnify ringing below it.
DARKEST, BRIGHTEST = -0.1, 4.0


def conditions(noise: float, power: Array, doubt: float) -> Array:
    """Noise level, severity of the blur, and how far to distrust the PSF and the noise model."""
    severity = -math.log(max(float(power.mean()), 1e-6))
    return np.array([math.log(noise / 0.01) / 1.5, severity / 2 - 1.5, doubt], np.float32)


def first_penalty(basis: Basis, noise: float, doubt: float) -> Array:
    """The penalty spectrum of the Wiener filter that gives the first estimate."""
    return (250 * noise**2 + 0.004 * doubt + 1e-4) * basis.laplacian
