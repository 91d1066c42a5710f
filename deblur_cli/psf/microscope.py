"""The 3-D PSF of a microscope, by the Debye integral with the aberration of Gibson and Lanni (1992)."""

from __future__ import annotations

import math
from functools import lru_cache

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.types import Array

# The PSF reaches at most this many slices, and this many pixels, each way from its centre.
_MOST_REACH = 64
# The usual Stokes shift.
_EXCITATION = 0.93
# The radius of the Airy disk, in wavelengths over the numerical aperture.
_AIRY_RADIUS = 0.61


@lru_cache(4)
def microscope(
    na: float,
    wavelength: float,
    index: float,
    pixel: float,
    step: float,
    confocal: bool,
    sample: float | None = None,
    depth: float = 0,
    pinhole: float = 0,
    excitation: float | None = None,
    direction: str = "in",
    slices: int = 0,
) -> Array:
    """Return the (Z, Y, X) PSF of a widefield or confocal microscope, centred on its brightest plane.

    Wavelengths are in nanometres, lengths in micrometres, and the pinhole's diameter in Airy units. With
    `direction` in, each slice lies deeper in the sample than the one before. Every plane of a widefield PSF
    holds the same light, so it reaches through all of the stack's `slices`.
    """
    if na >= index:
        raise SettingsError(
            f"na={na:g} must be below the immersion's refractive index {index:g}; give index="
        )
    sample, colour = sample or index, wavelength / 1000
    aperture = math.asin(na / index)
    reach = (2 + pinhole if confocal else 4) * colour / (index * (1 - math.cos(aperture)))
    # A mismatch of the indices spreads the focus over a share of its depth.
    planes = math.ceil((reach + depth * abs(index / sample - 1)) / step)
    planes = min(planes if confocal or not slices else slices - 1, _MOST_REACH)
    spread = 3 * colour / na if confocal else 6 * colour / na + planes * step * math.tan(aperture)
    half = min(math.ceil(spread / pixel), _MOST_REACH)
    fine = 2 * min(math.ceil(3 * pixel * na / colour), 7) + 1
    axis = np.arange(-(fine * half + fine // 2), fine * half + fine // 2 + 1) * pixel / fine
    distance = np.hypot(axis[:, None], axis)
    radii = np.linspace(0, distance.max(), 4 * fine * (half + 2))

    def profiles(colour: float, heights: Array, radii: Array) -> Array:
        return _intensity(2 * math.pi / colour, na, index, sample, depth, heights, radii)

    # The brightest plane is the centre, so that the result is not moved along Z.
    search = np.linspace(-1, 1, 801) * (reach + 2 * depth * abs(index / sample - 1))
    heights = search[profiles(colour, search, np.zeros(1)).argmax()] + np.arange(-planes, planes + 1) * step
    images = (np.interp(distance, radii, row) for row in profiles(colour, heights, radii))
    if confocal:
        from scipy.signal import fftconvolve

        hole = distance <= _AIRY_RADIUS * pinhole * colour / na
        exciting = (excitation or wavelength * (_EXCITATION if pinhole else 1)) / 1000
        images = (
            np.interp(distance, radii, row) * fftconvolve(image, hole, "same").clip(0)
            for image, row in zip(images, profiles(exciting, heights, radii), strict=True)
        )
    kernel = np.stack([image.reshape(2 * half + 1, fine, -1, fine).sum((1, 3)) for image in images])
    return (kernel if direction == "in" else kernel[::-1]) / kernel.sum()


def _intensity(
    wavenumber: float, na: float, index: float, sample: float, depth: float, heights: Array, radii: Array
) -> Array:
    """Return the intensity at each height and radius, less the rays that the sample cannot send out."""
    from scipy.special import j0

    aperture = math.asin((min(na, sample) if depth else na) / index)
    turns = wavenumber * index * (abs(heights).max() + depth + radii.max()) / math.pi
    count = int(np.clip(2 * turns, 200, 4000))
    angles = (np.arange(count) + 0.5) * aperture / count
    across, along = index * np.sin(angles), index * np.cos(angles)
    aberration = depth * (np.sqrt(np.maximum(sample**2 - across**2, 0)) - along)
    rings = j0(wavenumber * np.outer(across, radii)) * (along**0.5 * across)[:, None]
    return abs(np.exp(1j * wavenumber * (aberration - np.outer(heights, along))) @ rings) ** 2
