"""A scene as it should have come out, and as it did under a given blur."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.image.tone import IDENTITY, Curve
from deblur_cli.operators.bases import Fourier
from training.camera import Camera, compressed, lit

Blurring = Callable[[Array], Array]
# Deblurring amplifies these frequencies most. They are given as eigenvalues of the Laplacian.
_TELLING_BAND = (0.1, 1.6)


@dataclass(frozen=True)
class Shot:
    """A scene's sharp, blurred and recorded pictures, from 0 to 1."""

    sharp: Array
    blurred: Array
    """Without the noise."""
    data: Array
    noise: float
    """Of the luminance, at the frequencies that matter."""
    curve: Curve = IDENTITY


def in_part(blur: Blurring, part: Array, light: Array) -> Array:
    """Only this part of the scene is blurred, and it lies in front of the rest."""
    return blur(part * light) + (1 - blur(part)) * light


def camera_shot(scene: Array, blur: Blurring, rng: np.random.Generator, night: bool = False) -> Shot:
    """Photograph a scene with a random camera. The blur acts on linear light."""
    camera = Camera.random(rng, night)
    light = lit(camera.curve.to_linear(scene), rng, night)
    blurred = blur(light)
    data, clean = camera.shoot(blurred, rng), camera.ideal(blurred)
    return Shot(camera.ideal(light), clean, data, noise_level((data - clean).mean(0)), camera.curve)


def plain_shot(
    scene: Array, blur: Blurring, rng: np.random.Generator, messy: bool, variety: float = 0.8
) -> Shot:
    """Blur on the stored values. The noise is white unless it is `messy`; `variety` spreads its level."""
    if rng.random() < 0.04:
        scene = lit(scene, rng, night=rng.random() < 0.4)
    blurred = blur(scene)
    noise = float(np.exp(np.clip(rng.normal(np.log(2.4), variety), np.log(0.3), np.log(25)))) / 255
    grain, quality = rng.standard_normal(blurred.shape, np.float32), None
    if not messy:
        level = float(np.hypot(noise, 0.29 / 255)) / (3**0.5 if scene.ndim == 3 else 1)
        return Shot(
            scene.clip(0, 1), blurred.clip(0, 1), compressed(blurred + noise * grain, None, rng), level
        )
    if rng.random() < 0.4:
        grain = ndimage.gaussian_filter(grain, rng.uniform(0.3, 0.8), mode="wrap", axes=(-2, -1))
    if rng.random() < 0.4:
        variance = blurred.clip(0, 1) + rng.uniform(0.02, 0.4)
        grain *= np.sqrt(variance / variance.mean())
    if rng.random() < 0.45:
        quality = int(rng.uniform(65, 97))
    data = compressed(blurred + 0.75 * noise * grain, quality, rng)
    error = data - blurred.clip(0, 1)
    return Shot(
        scene.clip(0, 1), blurred.clip(0, 1), data, noise_level(error if error.ndim == 2 else error.mean(0))
    )


def noise_level(error: Array) -> float:
    """Measure an error's σ at the frequencies that deblurring amplifies most."""
    basis, (low, high) = Fourier(error.shape, np.float32), _TELLING_BAND
    power = abs(basis.forward(error)[(basis.laplacian > low) & (basis.laplacian < high)]) ** 2
    return max(float(power.mean() / error.size) ** 0.5, 0.2 / 255)
