"""The critic: a small network that ranks trial restorations of one picture by their error.

It sees a picture restored under several kernels and curves, right and wrong, and learns the
differences between their log errors. It also learns how wide the picture's true blur is.
"""

from __future__ import annotations

from collections import deque
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.analysis.blind.critic_input import PLANES, completed, critic_planes, trial, trial_penalty
from deblur_cli.analysis.blind.streaks import without_lamps
from deblur_cli.analysis.blind.view import View
from deblur_cli.base.types import Array
from deblur_cli.image.tone import SRGB, STRAIGHT, TYPICAL
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families, kernels
from training.blurs import random_blur
from training.camera import misjudged
from training.loop import HALF_PRECISION, fit
from training.network import Residual
from training.rivals import aligned, rival
from training.scenes import Scenes, seamless, with_bokeh
from training.shots import camera_shot, plain_shot

Group = tuple[Array, list[float], float]
TRIALS, SIDE, _FRESH, _AGAIN = 6, 96, 4, 6
_BASIS = Fourier((SIDE, SIDE), np.float32)
_CAMERA_SHARE, _NIGHT_SHARE, _SHARP_SHARE, _BOKEH_SHARE = 0.62, 0.25, 0.13, 0.3


class Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv2d(PLANES, 32, 3), nn.ReLU(),
            nn.Conv2d(32, 48, 3, stride=2), Residual(48), nn.ReLU(),
            nn.Conv2d(48, 64, 3, stride=2), Residual(64), nn.Conv2d(64, 96, 1), nn.ReLU(),
        )  # fmt: skip
        self.verdict = nn.Sequential(nn.Linear(96, 96), nn.GELU(), nn.Linear(96, 2))

    def forward(self, planes: Tensor) -> Tensor:
        """The error in dB, up to a constant for each picture, and the log of the true blur's spread + 0.5."""
        pooled = self.features(planes).float().mean((2, 3))
        with torch.autocast("cpu", enabled=False):
            return self.verdict((pooled + 0.02).log() * 0.5 + 0.7) * torch.tensor([4, 1])


def train(scenes: Scenes, held_back: Scenes, checkpoint: Path, steps: int, seed: int) -> Critic:
    torch.manual_seed(seed)
    critic = Critic().to(memory_format=torch.channels_last)
    planes, errors, widths = _batch([_group(held_back, np.random.default_rng(n)) for n in range(200)])
    recent: deque[Group] = deque(maxlen=3000)

    def loss_at(step: int) -> Tensor:
        """Making a group costs more than learning from it, so each is used again, turned."""
        rng = np.random.default_rng([seed, step])
        fresh = [_group(scenes, rng) for _ in range(_FRESH)]
        recent.extend(fresh)
        again = [_turned(recent[index], rng) for index in rng.integers(len(recent), size=_AGAIN)]
        return _loss(critic, *_batch(fresh + again))

    def scores() -> str:
        guesses = critic(planes).view(-1, TRIALS, 2)
        regret = errors.gather(1, guesses[..., 0].argmin(1, keepdim=True))[:, 0] - errors.min(1).values
        return f"regret {regret.mean():.3f} dB, width off by {abs(guesses[:, 0, 1] - widths).mean():.1%}"

    fit(critic, loss_at, scores, checkpoint, steps, rate=0.007)
    return critic


def _turned(group: Group, rng: np.random.Generator) -> Group:
    planes, errors, width = group
    planes = planes[:, [0, 2, 1, 3, 4, 6, 5, 7, 8, 9, 10]].swapaxes(2, 3) if rng.random() < 0.5 else planes
    planes = planes[:, [1, 0, 3, 2, 5, 4, 7, 6, 8, 9, 10], :, ::-1] if rng.random() < 0.7 else planes
    return planes, errors, width


def _batch(groups: list[Group]) -> tuple[Tensor, Tensor, Tensor]:
    planes, errors, widths = zip(*groups, strict=True)
    return (
        torch.from_numpy(np.concatenate(planes, dtype=np.float32)),
        torch.tensor(errors),
        torch.tensor(widths),
    )


def _loss(critic: Critic, planes: Tensor, errors: Tensor, widths: Tensor) -> Tensor:
    with torch.autocast("cpu", enabled=HALF_PRECISION):
        guesses = critic(planes.contiguous(memory_format=torch.channels_last)).view(-1, TRIALS, 2)
    # Far from the best trial, only the order matters.
    excess = errors - errors.min(1, keepdim=True).values
    miss = guesses[..., 0] - 4 * (1 + excess / 4).log()
    ranking = F.smooth_l1_loss(miss, miss.mean(1, keepdim=True).expand_as(miss), beta=0.3)
    return ranking + 0.5 * F.smooth_l1_loss(guesses[:, 0, 1], widths, beta=0.1)


def _group(scenes: Scenes, rng: np.random.Generator) -> Group:
    """The first trial undoes no blur. The last one differs from an earlier one only in its curve."""
    is_sharp, is_camera = rng.random() < _SHARP_SHARE, rng.random() < _CAMERA_SHARE
    true, near = random_blur(rng, 5 if is_sharp else rng.choice([16, 28, 42]), rng.uniform(0.4, 2), is_camera)
    true = families.none() if is_sharp else true
    scene = seamless((scenes.colour_patch if is_camera else scenes.patch)(rng, SIDE), _BASIS)
    if rng.random() < (_BOKEH_SHARE if is_sharp else _BOKEH_SHARE / 5):
        scene = with_bokeh(scene, _BASIS, rng)
    response = _BASIS.response(true)
    blur = partial(_BASIS.filter, gain=response)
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
        errors.append(float(10 * np.log10(np.mean(miss[~view.clipped] ** 2) + grain + (2.5 / 255) ** 2)))
    return np.stack(planes), errors, float(np.log(kernels.spread(true) + 0.5))
