"""The 3-D PSF of an aberration-free microscope, by the scalar Debye integral."""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.types import Array


def microscope(
    na: float, wavelength: float, index: float, pixel: float, step: float, confocal: bool
) -> Array:
    """Wavelength in nanometres; pixel and z step in micrometres.

    The confocal PSF is that of a closed pinhole with equal excitation and emission wavelengths.
    """
    from scipy.special import j0

    if na >= index:
        raise SettingsError(
            f"na={na:g} must be below the immersion's refractive index {index:g}; give index="
        )
    wavelength /= 1000
    aperture, wavenumber = math.asin(na / index), 2 * math.pi * index / wavelength
    depth = (1.2 if confocal else 4) * wavelength / (index * (1 - math.cos(aperture)))
    width = 2 * wavelength / na + (0 if confocal else depth * min(math.tan(aperture), 1.5))
    planes, half = min(math.ceil(depth / step), 48), min(math.ceil(width / pixel), 64)

    angles = (np.arange(200) + 0.5) * aperture / 200
    radii = np.linspace(0, (half + 1) * pixel * math.sqrt(2), 12 * half + 24)
    rings = (
        j0(wavenumber * np.outer(np.sin(angles), radii)) * (np.cos(angles) ** 0.5 * np.sin(angles))[:, None]
    )
    phases = np.exp(1j * wavenumber * np.outer(np.arange(-planes, planes + 1) * step, np.cos(angles)))
    profiles = abs(phases @ rings) ** (4 if confocal else 2)

    fine = np.arange(-3 * half - 1, 3 * half + 2) * pixel / 3
    distance = np.hypot(fine[:, None], fine)
    side = 2 * half + 1
    kernel = np.stack(
        [np.interp(distance, radii, row).reshape(side, 3, side, 3).sum((1, 3)) for row in profiles]
    )
    return kernel / kernel.sum()
