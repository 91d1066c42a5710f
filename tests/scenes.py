"""Pictures with known truth, degraded by SciPy and not by the code under test."""

from functools import cache

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.signal import fftconvolve
from skimage import data

from deblur_cli.psf import families
from deblur_cli.psf.field import Field


@cache
def photo(side=128, name="camera"):
    pixels = np.asarray(Image.fromarray(getattr(data, name)()).resize((side, side), Image.Resampling.LANCZOS))
    pixels.flags.writeable = False
    return pixels


def psnr(image, truth, peak=255):
    return 10 * np.log10(peak**2 / np.mean((np.asarray(image, float) - truth) ** 2))


def isnr(image, blurred, sharp, where=...):
    """How many dB a result gains on its input."""
    return psnr(image[where], sharp[where]) - psnr(blurred[where], sharp[where])


def observe(scene, kernel, noise, seed=0):
    """An 8-bit view of the scene's inside, so that no border rule is true; and the sharp pixels under it."""
    taps = kernel[..., None] if scene.ndim == 3 else kernel
    blurred = fftconvolve(scene.astype(float), taps, "valid", axes=(0, 1))
    blurred += np.random.default_rng(seed).normal(0, noise, blurred.shape)
    top, left = ((size - 1) // 2 for size in kernel.shape)
    sharp = scene[top : top + blurred.shape[0], left : left + blurred.shape[1]]
    return blurred.round().clip(0, 255).astype(np.uint8), sharp


def hook(scale):
    turn = np.linspace(0, 4, 200)
    path = np.array([np.sin(turn) * turn, 1.6 * turn + np.cos(2 * turn)]) * scale
    return families.trace(*(path - path.mean(1, keepdims=True)))


def photographed(light, kernel, photons=4000, contrast=0.6, seed=0):
    """As `observe`, but from linear light through photon noise, clipping and an S-shaped tone curve."""

    def developed(values):
        level = values.clip(0, 1) ** (1 / 2.2)
        return (255 * (level + contrast * (3 * level**2 - 2 * level**3 - level))).round().astype(np.uint8)

    blurred = fftconvolve(light, kernel[..., None] if light.ndim == 3 else kernel, "valid", axes=(0, 1))
    top, left = ((size - 1) // 2 for size in kernel.shape)
    sharp = light[top : top + blurred.shape[0], left : left + blurred.shape[1]]
    return developed(np.random.default_rng(seed).poisson(blurred.clip(0) * photons) / photons), developed(
        sharp
    )


def daylight(side, name="camera"):
    return (0.08 + 0.85 * photo(side, name) / 255) ** 2.2


def at_night(light, lamps):
    """Each lamp is a row, a column, a radius and a brightness."""
    y, x = np.indices(light.shape)
    return 0.3 * light + sum(
        level * (radius - np.hypot(y - row, x - col)).clip(0, 1) for row, col, radius, level in lamps
    )


def satellite(side=96):
    """Bright panels on a black sky."""
    scene, unit = np.zeros((side, side)), side // 16
    scene[7 * unit : 9 * unit, 2 * unit : 14 * unit] = 150
    scene[5 * unit : 11 * unit, 7 * unit : 9 * unit] = 255
    scene[7 * unit : 9 * unit, 2 * unit : 14 * unit : 5] = 40
    return ndimage.rotate(scene, 25, reshape=False, order=1).round().astype(np.uint8)


def stars(side):
    """Narrow stars on a grey sky, in 8 bits."""
    scene = np.zeros((side, side))
    scene[8:-6:12, 8:-6:12] = 1200
    return (ndimage.gaussian_filter(scene, 1) + 30).round().astype(np.uint8)


def star_field(kernel, sky=1000.0, side=200, gain=2.0, read=3.0, seed=0):
    """Stars on a jittered grid: the data, their places and their fluxes."""
    rng, scene = np.random.default_rng(seed), np.zeros((side, side))
    grid = np.arange(25, side - 20, 30)
    places = np.array([(row, col) for row in grid for col in grid]) + rng.integers(-3, 4, (len(grid) ** 2, 2))
    fluxes = np.geomspace(5e3, 6e5, len(places))[rng.permutation(len(places))]
    scene[tuple(places.T)] = fluxes
    electrons = rng.poisson(gain * (fftconvolve(scene, kernel, "same").clip(0) + sky)) + rng.normal(
        0, read, scene.shape
    )
    return (electrons / gain).astype(np.float32), places, fluxes


def beads_and_fibres(shape=(24, 64, 64), seed=0):
    rng, volume = np.random.default_rng(seed), np.zeros(shape)
    volume[tuple(rng.integers(4, np.array(shape) - 4, (25, 3)).T)] = rng.uniform(3000, 9000, 25)
    for start, stop in rng.uniform(3, np.array(shape) - 4, (5, 2, 3)):
        volume[tuple(np.linspace(start, stop, 150).round().astype(int).T)] = 1200
    return ndimage.gaussian_filter(volume, 0.7) + 5


def widefield(half=(6, 10, 10), na=1.1, index=1.33, wavelength=0.5, pixel=0.11, step=0.35):
    """A microscope's PSF from the Fourier transform of its pupil."""
    across = np.hypot(*np.meshgrid(*[np.fft.fftfreq(128, pixel)] * 2))
    along = np.sqrt(np.maximum((index / wavelength) ** 2 - across**2, 0))
    heights = step * np.arange(-half[0], half[0] + 1)[:, None, None]
    waves = np.fft.ifft2((across <= na / wavelength) * np.exp(2j * np.pi * along * heights))
    light = (
        abs(np.fft.fftshift(waves, (1, 2))[:, 64 - half[1] : 65 + half[1], 64 - half[2] : 65 + half[2]]) ** 2
    )
    return light / light.sum()


def subject_before(front, back, mask, front_kernel, back_kernel=None, seed=0):
    """An 8-bit picture of two layers of linear light, each under its own kernel; and the same all sharp."""

    def blurred(light, kernel):
        return light if kernel is None else ndimage.convolve(light, kernel)

    light = blurred(mask * front, front_kernel) + (1 - blurred(mask * 1.0, front_kernel)) * blurred(
        back, back_kernel
    )
    return photographed(light, np.ones((1, 1)), 20000, 0.3, seed)[0], photographed(
        np.where(mask, front, back), np.ones((1, 1)), contrast=0.3
    )[1]


def given_field(labels, *cells, scale=1):
    """As a config holds it."""
    labels = np.asarray(labels, np.uint8)
    return {"type": "field", "cells": cells, **Field(labels, np.full(labels.shape, 0.8), scale).to_params()}
