"""Kernels as the estimator holds them before each round of polishing, with the evidence and the truth."""

from __future__ import annotations

import pickle
from collections.abc import Iterator
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import numpy as np

from deblur_cli.analysis.blind.multiscale import Multiscale
from deblur_cli.analysis.blind.patches import GreyPatch
from deblur_cli.analysis.blind.refinement import Refiner, correct_psf, tidy_psf
from deblur_cli.base.types import Array
from deblur_cli.image.tone import IDENTITY, TYPICAL
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import kernels
from training.blurs import random_blur
from training.camera import misjudged
from training.mistakes import offset, rough
from training.scenes import Scenes
from training.shots import camera_shot, plain_shot

GRID = Fourier((96, 96), np.float32)
_WIDEST, _SEARCHED_SHARE, _CAMERA_SHARE = 65, 0.6, 0.62


@dataclass(frozen=True)
class Draft:
    """The refiner's input for one round, with the PSF that it should answer."""

    evidence: Array
    true: Array
    """On `GRID`, where it lies best on the draft."""
    noise: float
    """Relative to the picture's contrast."""


def collected(scenes: Scenes, path: Path, numbers: range) -> list[Draft]:
    """Give the drafts of the numbered pictures. They are kept at `path`, and made only once."""
    if not path.exists():
        found = [each for n in numbers for each in drafts(scenes, np.random.default_rng([11, n]))]
        path.write_bytes(pickle.dumps(found))
    return pickle.loads(path.read_bytes())


def drafts(scenes: Scenes, rng: np.random.Generator) -> Iterator[Draft]:
    """Yield the rounds on one picture. A search is slow, so some start from a spoiled copy of the truth."""
    is_searched = rng.random() < _SEARCHED_SHARE
    true, near = random_blur(rng, rng.choice([24, 32, 44]), rng.uniform(0.3, 2), lens=True)
    # Plain and narrow blurs mostly go to the parametric fits.
    if (np.allclose(true, np.flip(true)) or kernels.major_sigma(true) < 2) and rng.random() < 0.7:
        true, near = random_blur(rng, 32, rng.uniform(0.3, 2), lens=True)
    shake = _shake(scenes, true, rng, int(rng.choice([192, 240, 288] if is_searched else [160, 192, 240])))
    if is_searched:
        room = int(
            min(max(4.5 * kernels.major_sigma(true) * rng.uniform(0.9, 1.6) + 8, 23), len(shake.linear) / 3)
        )
        kernel = shake.estimate(room, 0)
    else:
        kernel = near if rng.random() < 0.4 else rough(true, rng)
    kernel = tidy_psf(kernel / kernel.sum())
    polish = Refiner(shake, kernel)
    for _ in range(3 if is_searched else 2):
        if max(kernel.shape) > _WIDEST:
            return
        evidence = polish.evidence(kernel)
        shift = offset(GRID, GRID.response(kernel), GRID.response(kernels.crop_or_pad(true, (95, 95))))
        yield Draft(
            evidence.astype(np.float16),
            kernels.crop_or_pad(kernels.shift(true, shift.round()), GRID.shape).astype(np.float32),
            shake.patch.noise / shake.patch.contrast,
        )
        kernel = tidy_psf(correct_psf(evidence))
        # With the draft that far off, the estimator would have taken another start.
        if kernels.correlation(kernel, true) < 0.55:
            return


def _shake(scenes: Scenes, true: Array, rng: np.random.Generator, side: int) -> Multiscale:
    basis, is_camera = Fourier((side, side), np.float32), rng.random() < _CAMERA_SHARE
    blur = partial(basis.filter, gain=basis.response(true))
    if is_camera:
        shot = camera_shot(scenes.colour_patch(rng, side), blur, rng, rng.random() < 0.12)
        curve = TYPICAL if rng.random() < 0.3 else misjudged(shot.curve, rng)
    else:
        shot, curve = plain_shot(scenes.patch(rng, side), blur, rng, rng.random() < 0.3), IDENTITY
    # The blur has wrapped around at the borders.
    rim = min(int(2 * kernels.major_sigma(true)) + 2, 20)
    inside = shot.data.reshape(-1, side, side)[:, rim:-rim, rim:-rim]
    return Multiscale(GreyPatch.of(inside, curve, shot.noise * float(np.exp(rng.normal(0, 0.15)))), curve)
