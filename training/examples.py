"""Degraded training examples: blur, unseen borders, noise, clipping, JPEG and wrong PSFs."""

from __future__ import annotations

import io

import numpy as np
from PIL import Image
from scipy import ndimage

from deblur_cli import tone
from deblur_cli.model import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.solvers.parts.gaps import fill_gaps
from deblur_cli.solvers.parts.unrolled import conditions, first_penalty
from training.blurs import random_blur

MESSY_SHARE = 0.25


def example(scene: Array, rng: np.random.Generator, reach: float, linear: bool = False) -> dict[str, Array]:
    """One example on a periodic grid. `doubt` tells the network when the model is inexact.

    The scene is grey, or has three channels in front. With `linear`, the blur acts on linear light,
    and `data` and `start` are in linear light too.
    """
    basis = Fourier(scene.shape[-2:], np.float32)
    messy = linear or rng.random() < MESSY_SHARE
    if messy:
        doubt, error = rng.uniform(0.4, 1), rng.uniform(0, 1.5) * (rng.random() < 0.75)
        error *= doubt
    else:
        doubt, error = 0.0, rng.uniform(0.3, 1.5) * (rng.random() < 0.1)
    true, stated = random_blur(rng, reach, error)
    if rng.random() < 0.06:
        scene = _with_highlights(scene, rng)
    blurred = basis.filter(tone.to_linear(scene) if linear else scene, basis.response(true))
    if linear:
        blurred = tone.to_stored(blurred)
    noise = float(np.exp(np.clip(rng.normal(np.log(2.4), 0.85), np.log(0.3), np.log(25)))) / 255
    data, noise = (camera_noise if messy else white_noise)(blurred, noise, rng)
    noise *= float(np.exp(rng.normal(0, 0.2 if messy else 0.06)))
    if scene.ndim == 3:
        noise = max(noise / 3**0.5, 0.3 / 255)
    if linear:
        data = tone.to_linear(data)

    response = basis.response(stated)
    power = abs(response) ** 2
    penalty = first_penalty(basis, noise, doubt)
    gaps = _gaps(basis.shape, max(stated.shape), rng)
    if gaps.any():
        guess = np.where(gaps, ndimage.uniform_filter(data, 15, mode="wrap", axes=(-2, -1)), data)
        data = fill_gaps(guess, gaps, basis, power, penalty, steps=8, rough=True)
    return {
        "scene": scene,
        "data": data,
        "seen": (~gaps).astype(np.float32),
        "start": basis.filter(data, response.conj() / (power + penalty)),
        "response": response,
        "conditions": conditions(noise, power, doubt),
    }


def white_noise(blurred: Array, noise: float, rng: np.random.Generator) -> tuple[Array, float]:
    data = _rounded(blurred + noise * rng.standard_normal(blurred.shape))
    return data, float(np.hypot(noise, 0.29 / 255))


def camera_noise(blurred: Array, noise: float, rng: np.random.Generator) -> tuple[Array, float]:
    """Noise that depends on the signal, is correlated, or went through JPEG.

    The level returned is that of the low frequencies, which is what the estimator measures.
    """
    noise *= 0.75
    grain = rng.standard_normal(blurred.shape)
    if rng.random() < 0.4:
        grain = ndimage.gaussian_filter(grain, rng.uniform(0.3, 0.8), mode="wrap", axes=(-2, -1))
    if grain.ndim == 3:
        # Demosaicking and a camera's own smoothing leave the colours' noise unlike the luminance's.
        common = grain.mean(0)
        grain = common + (grain - common) * np.exp(rng.normal(-0.2, 0.4))
    if rng.random() < 0.4:
        variance = blurred.clip(0, 1) + rng.uniform(0.02, 0.4)
        grain *= np.sqrt(variance / variance.mean())
    data = _rounded(blurred + noise * grain)
    if rng.random() < 0.45:
        quality = int(rng.uniform(65, 97))
        data = _through_jpeg(data, quality, rng)
        noise = float(np.hypot(noise, 0.08 * (100 - quality) / 255))
    return data, float(np.hypot(noise, 0.29 / 255))


def _through_jpeg(data: Array, quality: int, rng: np.random.Generator) -> Array:
    shift, file = rng.integers(8, size=2), io.BytesIO()
    pixels = np.roll((data * 255).round().astype(np.uint8), shift, (-2, -1))
    if data.ndim == 2:
        Image.fromarray(pixels).save(file, "JPEG", quality=quality)
    else:
        subsampling = str(rng.choice(["4:4:4", "4:2:0"], p=[0.3, 0.7]))
        Image.fromarray(np.dstack(list(pixels))).save(file, "JPEG", quality=quality, subsampling=subsampling)
    pixels = np.asarray(Image.open(file), np.float32) / 255
    return np.roll(pixels if data.ndim == 2 else np.moveaxis(pixels, 2, 0), -shift, (-2, -1))


def _rounded(data: Array) -> Array:
    return ((data.clip(0, 1) * 255).round() / 255).astype(np.float32)


def _with_highlights(scene: Array, rng: np.random.Generator) -> Array:
    if rng.random() < 0.5:
        return scene * np.float32(rng.uniform(1.05, 1.7) / max(scene.max(), 0.3))
    y, x = np.indices(scene.shape[-2:])
    for row, col in rng.uniform(0, len(y), (rng.integers(1, 4), 2)):
        lamp = np.clip(rng.uniform(1, 6) - np.hypot(y - row, x - col), 0, 1)
        scene = scene + (lamp * np.exp(rng.uniform(0, 2.5))).astype(np.float32)
    return scene


def _gaps(shape: tuple[int, ...], size: int, rng: np.random.Generator) -> Array:
    """A band of unobserved pixels, as between the two ends of a padded frame, or a few holes."""
    gaps = np.zeros(shape, bool)
    if rng.random() < 0.4:
        width = min(size + rng.integers(8), shape[0] // 3)
        for axis in [[0], [1], [0, 1]][rng.choice(3, p=[0.42, 0.42, 0.16])]:
            np.moveaxis(gaps, axis, 0)[np.arange(width) - rng.integers(2, width)] = True
    if rng.random() < 0.04:
        gaps |= ndimage.maximum_filter(rng.random(shape) < 0.004, rng.integers(1, 5))
    return gaps
