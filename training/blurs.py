"""Random blurs, each with a slightly wrong twin such as a user or an estimator would give."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.psf import families


@dataclass(frozen=True)
class Estimate:
    """What the estimator made of a kernel, and how much it doubted that."""

    true: Array
    found: Array
    doubt: float


def random_blur(
    rng: np.random.Generator, reach: float, error: float = 0, lens: bool = False
) -> tuple[Array, Array]:
    """Draw a true PSF and a stated one. `reach` is a typical largest extent in pixels.

    Through a `lens`, shakes are commoner and disks are uneven.
    """
    extent = reach * rng.uniform(0.06, 1) ** 0.8
    wrong = float(np.exp(rng.normal(0, 0.1) * error))
    angle, turned = rng.uniform(0, 180), rng.normal(0, 3) * error
    ratio = 1 if rng.random() < 0.6 else rng.uniform(0.5, 1)
    kind = rng.choice(5, p=[0.22, 0.13, 0.04, 0.11, 0.5] if lens else [0.2, 0.17, 0.13, 0.17, 0.33])
    if kind == 0:
        rim = rng.uniform(-0.7, 1.5) * lens
        pair = [
            families.defocus(0.5 + (0.36 if lens else 0.24) * extent * scale, rim=max(rim + slip, -0.9))
            for scale, slip in ((1, 0), (wrong**0.6, rng.normal(0, 0.3) * error))
        ]
    elif kind == 1:
        pair = [families.gaussian((0.3 + 0.1 * extent) * s, ratio, angle) for s in (1, wrong)]
    elif kind == 2:
        beta = rng.uniform(1.6, 4.5)
        pair = [families.moffat((0.8 + 0.18 * extent) * s, beta, ratio, angle) for s in (1, wrong)]
    elif kind == 3:
        pair = [families.motion(1 + extent * s, angle + t) for s, t in ((1, 0), (wrong, turned))]
    else:
        path, dwell = shake_path(rng, 2 + extent)
        drift = shake_path(rng, 1.5 * error * rng.random() + 1e-6)[0]
        uneven = np.exp(0.25 * error * _wander(rng, 8))
        pair = [
            families.trace(*path, dwell),
            families.trace(*(path * wrong**0.5 + drift), dwell * uneven),
        ]
    optics = rng.uniform(0.2, 0.75) if rng.random() < (0.65 if kind == 4 else 0.2) else 0
    true = _soften(pair[0], optics)
    stated = _soften(pair[1], abs(optics + error * rng.normal(0, 0.2)))
    if error and rng.random() < 0.5:
        stated = stated * np.exp(rng.normal(0, 0.2 * error, stated.shape))
        stated = np.where(stated > stated.max() * rng.uniform(0, 0.05), stated, 0)
    return true, stated / stated.sum()


def shake_path(rng: np.random.Generator, extent: float) -> tuple[Array, Array]:
    """Draw a smooth random walk about its own centre of mass, and the time spent at each point."""
    smooth = rng.uniform(4, 30)
    velocity = np.array([_wander(rng, smooth) + rng.normal(0, 0.6) for _ in range(2)])
    path = velocity.cumsum(axis=1)
    dwell = np.exp(rng.uniform(0, 0.9) * _wander(rng, 12))
    path -= np.average(path, axis=1, weights=dwell)[:, None]
    return path * extent / np.ptp(path, axis=1).max(), dwell


def _wander(rng: np.random.Generator, smooth: float) -> Array:
    walk = ndimage.gaussian_filter1d(rng.normal(size=200), smooth)
    return walk / np.sqrt(np.mean(walk**2))


def _soften(kernel: Array, sigma: float) -> Array:
    if sigma < 0.2:
        return kernel
    return ndimage.gaussian_filter(np.pad(kernel, 2), sigma, mode="constant", radius=2)
