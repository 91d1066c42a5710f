"""The critic: a small network that maps the error of a trial restoration.

It sees a picture restored under several kernels and curves, right and wrong, and learns the log
error of each in every cell, above all their differences. It also learns how wide the true blur is there.
"""

from __future__ import annotations

from collections import deque
from functools import partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.analysis.blind.critic_input import (
    CELL,
    PLANES,
    completed,
    critic_planes,
    trial,
    trial_penalty,
)
from deblur_cli.analysis.blind.streaks import without_lamps
from deblur_cli.analysis.blind.view import View, binned
from deblur_cli.base.types import Array
from deblur_cli.image.tone import SRGB, STRAIGHT, TYPICAL
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families, kernels
from training.blurs import random_blur
from training.camera import misjudged
from training.loop import HALF_PRECISION, fit
from training.network import Residual
from training.rivals import aligned, rival
from training.scenes import Scenes, random_part, seamless
from training.shots import Blurring, camera_shot, in_part, plain_shot

TRIALS, SIDE, _FRESH, _AGAIN = 6, 128, 2, 4
_BASIS = Fourier((SIDE, SIDE), np.float32)
_CAMERA_SHARE, _NIGHT_SHARE, _SHARP_SHARE, _PART_SHARE = 0.68, 0.2, 0.11, 0.12
# In cells: the neighbourhood whose error is judged, and the one that gives the context.
_NEAR, _FAR = 3, 13


class Group(NamedTuple):
    """Trials on one picture. Errors are squares relative to its contrast; they and the width are by cell."""

    planes: Array
    errors: Array
    width: Array


class Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv2d(PLANES, 32, 3), nn.ReLU(),
            nn.Conv2d(32, 48, 3, stride=2), Residual(48), nn.ReLU(),
            nn.Conv2d(48, 64, 3, stride=2), Residual(64), nn.Conv2d(64, 96, 1), nn.ReLU(),
        )  # fmt: skip
        self.verdict = nn.Sequential(nn.Conv2d(192, 96, 1), nn.ReLU())
        self.tail = nn.Conv2d(96, 2, 1)

    def forward(self, planes: Tensor) -> Tensor:
        """For each cell, the error in dB and the log of the true blur's spread + 0.5."""
        features = self.features(planes)
        pooled = torch.cat([_averaged(features, side) for side in (_NEAR, _FAR)], 1)
        hidden = self.verdict((pooled + 0.02).log() * 0.5 + 0.7).float()
        with torch.autocast("cpu", enabled=False):
            return (
                self.tail(hidden) * torch.tensor([4, 1])[:, None, None] - torch.tensor([14, 0])[:, None, None]
            )


def _averaged(cells: Tensor, side: int) -> Tensor:
    for window in ((side, 1), (1, side)):
        cells = F.avg_pool2d(cells, window, 1, [each // 2 for each in window], count_include_pad=False)
    return cells


def train(scenes: Scenes, held_back: Scenes, checkpoint: Path, steps: int, seed: int) -> Critic:
    torch.manual_seed(seed)
    critic = Critic().to(memory_format=torch.channels_last)
    planes, errors, widths = _batch([_group(held_back, np.random.default_rng(n)) for n in range(150)])
    recent: deque[Group] = deque(maxlen=3000)

    def loss_at(step: int) -> Tensor:
        """Making a group costs more than learning from it, so each is used again, turned."""
        rng = np.random.default_rng([seed, step])
        fresh = [_group(scenes, rng) for _ in range(_FRESH)]
        recent.extend(fresh)
        again = [_turned(recent[index], rng) for index in rng.integers(len(recent), size=_AGAIN)]
        return _loss(critic, *_batch(fresh + again))

    def scores() -> str:
        guesses, guessed_widths = _guesses(critic, planes)
        overall = _overall(errors)
        regret = overall.gather(1, _overall(guesses).argmin(1, keepdim=True))[:, 0] - overall.min(1).values
        off = ((guessed_widths - widths) * _shares(guesses[:, 0])).mean((1, 2))
        return f"regret {regret.mean():.3f} dB, width off by {abs(off).mean():.1%}"

    fit(critic, loss_at, scores, checkpoint, steps, rate=0.005)
    return critic


def _turned(group: Group, rng: np.random.Generator) -> Group:
    planes, errors, width = group
    if rng.random() < 0.5:
        planes = planes[:, [0, 2, 1, 3, 4, 6, 5, 7, 8, 9, 10]]
        planes, errors, width = (each.swapaxes(-2, -1) for each in (planes, errors, width))
    if rng.random() < 0.7:
        planes = planes[:, [1, 0, 3, 2, 5, 4, 7, 6, 8, 9, 10]]
        planes, errors, width = (each[..., ::-1] for each in (planes, errors, width))
    return Group(planes, errors, width)


def _batch(groups: list[Group]) -> tuple[Tensor, Tensor, Tensor]:
    planes, errors, widths = (
        torch.from_numpy(np.stack(each, dtype=np.float32)) for each in zip(*groups, strict=True)
    )
    # The network's cells lie between those of the labels, and stop short of the far borders.
    errors, widths = (
        F.avg_pool2d(F.avg_pool2d(each, 2, 1), 3, 1, 1, count_include_pad=False)[..., :-1, :-1]
        for each in (errors, widths)
    )
    return planes.flatten(0, 1), 10 * errors.log10(), widths


def _guesses(critic: Critic, planes: Tensor) -> tuple[Tensor, Tensor]:
    with torch.autocast("cpu", enabled=HALF_PRECISION):
        maps = critic(planes.contiguous(memory_format=torch.channels_last)).unflatten(0, (-1, TRIALS))
    return maps[:, :, 0], maps[:, 0, 1]


def _overall(errors: Tensor) -> Tensor:
    return 10 * (10 ** (errors / 10)).mean((-2, -1)).log10()


def _shares(errors: Tensor) -> Tensor:
    """A cell with nothing to restore says little about the blur."""
    sizes = 10 ** (errors / 20)
    return sizes / sizes.mean((-2, -1), keepdim=True)


def _loss(critic: Critic, planes: Tensor, errors: Tensor, widths: Tensor) -> Tensor:
    guesses, guessed_widths = _guesses(critic, planes)
    overall, shares = _overall(errors), _shares(errors[:, 0])
    # Far from the best trial, the exact error matters less.
    heed = 1 / (1 + (overall - overall.min(1, keepdim=True).values) / 3)
    heed = heed / heed.mean(1, keepdim=True)

    def differences(miss: Tensor, weights: Tensor) -> Tensor:
        common = (weights * miss).sum(1, keepdim=True) / weights.sum(1, keepdim=True)
        return (weights * _size(miss - common, 0.3)).mean()

    by_cell = differences(guesses - errors, heed[..., None, None] * shares[:, None])
    whole = differences(_overall(guesses) - overall, heed)
    level = _size(guesses - errors, 1).mean()
    return by_cell + 0.7 * whole + 0.1 * level + 0.5 * (shares * _size(guessed_widths - widths, 0.1)).mean()


def _size(miss: Tensor, knee: float) -> Tensor:
    return F.smooth_l1_loss(miss, torch.zeros_like(miss), beta=knee, reduction="none")


def _group(scenes: Scenes, rng: np.random.Generator) -> Group:
    """The first trial undoes no blur. The last one differs from an earlier one only in its curve."""
    is_sharp, is_camera = rng.random() < _SHARP_SHARE, rng.random() < _CAMERA_SHARE
    true, near = random_blur(rng, 5 if is_sharp else rng.choice([14, 28, 44]), rng.uniform(0.4, 2), is_camera)
    true = families.none() if is_sharp else true
    scene = seamless((scenes.colour_patch if is_camera else scenes.patch)(rng, SIDE), _BASIS)
    response = _BASIS.response(true)
    blur: Blurring = partial(_BASIS.filter, gain=response)
    part = np.ones(_BASIS.shape, np.float32)
    if rng.random() < _PART_SHARE:
        part = random_part(_BASIS, rng)
        blur = partial(in_part, blur, part)
    if is_camera:
        shot = camera_shot(scene, blur, rng, rng.random() < _NIGHT_SHARE)
    else:
        shot = plain_shot(scene, blur, rng, rng.random() < 0.3)
    usual = [TYPICAL, STRAIGHT, SRGB, misjudged(shot.curve, rng)]
    curve, other = (usual[n] for n in rng.choice(4, 2, False, [0.3, 0.15, 0.1, 0.45]))
    curve, other = (curve, other) if is_camera else (STRAIGHT, misjudged(TYPICAL, rng))
    noise = shot.noise * float(np.exp(rng.normal(0, 0.2)))
    view = without_lamps(View.of(shot.data.reshape(-1, SIDE, SIDE), curve, noise))
    sharp = View.of(shot.sharp.reshape(-1, SIDE, SIDE), shot.curve, 0).stored
    # The final method copes with noise and lamps far better than a trial, so the error is taken without them.
    clean = shot.curve.to_stored(blur(shot.curve.to_linear(sharp)))

    rivals = [families.none(), true, near, *(rival(true, rng) for _ in range(TRIALS - 4))]
    responses = [aligned(_BASIS, _BASIS.response(kernel), response) for kernel in rivals]
    penalty, planes, errors = trial_penalty(_BASIS, view), [], []
    for guess, tone in [*((each, curve) for each in responses), (responses[rng.integers(1, 3)], other)]:
        light = completed(tone.to_linear(view.stored), view.clipped, _BASIS, guess[0], penalty)
        planes.append(critic_planes(trial(light, tone, _BASIS, guess[0], penalty), view))
        miss = trial(tone.to_linear(clean), tone, _BASIS, guess[1], penalty).clip(0, 1) - sharp
        power = abs(guess[0]) ** 2
        grain = 0.25 * shot.noise**2 * np.mean(power / (power + penalty) ** 2)
        errors.append(binned(miss**2 * ~view.clipped, CELL) + grain + (2.5 / 255) ** 2)
    width = np.log(binned(part, CELL) * kernels.spread(true) + 0.5)
    return Group(np.stack(planes).astype(np.float16), np.stack(errors) / view.contrast**2, width)
