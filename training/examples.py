"""The prior's examples: a shot on a periodic grid, with unseen pixels and a PSF that may be wrong."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache, partial

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.image.tone import IDENTITY
from deblur_cli.methods.parts.gaps import fill_gaps
from deblur_cli.methods.parts.unrolled import conditions, first_penalty
from deblur_cli.operators.bases import Fourier
from training.blurs import Estimate, random_blur
from training.camera import misjudged
from training.shots import camera_shot, plain_shot

_MESSY_SHARE, _NIGHT_SHARE, _ESTIMATED_SHARE = 0.13, 0.2, 0.45


def example(
    scene: Array, rng: np.random.Generator, reach: float, camera: bool, estimates: Sequence[Estimate] = ()
) -> dict[str, Array]:
    """`doubt` tells the network when the model is inexact. `data` and `start` are in linear light."""
    basis = _basis(scene.shape[-2:])
    messy = camera or rng.random() < _MESSY_SHARE
    if messy:
        doubt = rng.uniform(0.3, 1)
        error = doubt * rng.uniform(0, 1.5) * (rng.random() < 0.8)
    else:
        doubt, error = rng.uniform(0, 0.25), rng.uniform(0.3, 1.5) * (rng.random() < 0.07)
    true, stated = random_blur(rng, reach, error, lens=camera)
    fitting = [each for each in estimates if len(each.true) <= reach + 14] if messy else []
    if fitting and rng.random() < _ESTIMATED_SHARE:
        found, turns, way = fitting[rng.integers(len(fitting))], rng.integers(4), rng.choice([-1, 1])
        true, stated = (np.rot90(each[::way], turns) for each in (found.true, found.found))
        doubt = float(np.clip(rng.normal(found.doubt, 0.15), 0.3, 1))
    blur = partial(basis.filter, gain=basis.response(true))
    if camera:
        shot = camera_shot(scene, blur, rng, rng.random() < _NIGHT_SHARE)
    else:
        shot = plain_shot(scene, blur, rng, messy)
    noise = max(shot.noise * float(np.exp(rng.normal(0, 0.25 if messy else 0.06))), 0.3 / 255)
    curve = misjudged(shot.curve, rng) if camera else IDENTITY
    data = curve.to_linear(shot.data) if camera else shot.data

    response = basis.response(stated)
    power = abs(response) ** 2
    penalty = first_penalty(basis, noise, doubt)
    gaps = _gaps(basis.shape, max(stated.shape), rng)
    if camera and rng.random() < 0.6:
        # Lamps are taken out before the prior runs, and leave holes.
        holes = ndimage.maximum_filter((shot.data > 0.98).any(0), 3)
        gaps |= holes if holes.mean() < 0.25 else False
    if gaps.any():
        guess = np.where(gaps, ndimage.uniform_filter(data, 15, mode="wrap", axes=(-2, -1)), data)
        data = fill_gaps(guess, gaps, basis, power, penalty, steps=6, rough=True)
    return {
        "scene": shot.sharp.astype(np.float32),
        "data": data.astype(np.float32),
        "clipped": (shot.data > (0.985 if camera else 0.999)) & ~gaps,
        "seen": (~gaps).astype(np.float32),
        "start": basis.filter(data, response.conj() / (power + penalty)).astype(np.float32),
        "response": response,
        "conditions": conditions(noise, power, doubt),
        "curve": np.array([curve.gamma, curve.shoulder], np.float32),
    }


@cache
def _basis(shape: tuple[int, ...]) -> Fourier:
    return Fourier(shape, np.float32)


def _gaps(shape: tuple[int, ...], size: int, rng: np.random.Generator) -> Array:
    """A band of unobserved pixels, as between the two ends of a padded frame, or a few holes."""
    gaps = np.zeros(shape, bool)
    if rng.random() < 0.35:
        width = min(size + rng.integers(8), shape[0] // 3)
        for axis in [[0], [1], [0, 1]][rng.choice(3, p=[0.42, 0.42, 0.16])]:
            np.moveaxis(gaps, axis, 0)[np.arange(width) - rng.integers(2, width)] = True
    if rng.random() < 0.04:
        gaps |= ndimage.maximum_filter(rng.random(shape) < 0.004, rng.integers(1, 5))
    return gaps
