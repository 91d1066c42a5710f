"""The critic: a small network that ranks trial restorations of one picture by their error.

It sees a picture restored under several kernels, right and wrong, and learns the differences
between their log errors. Blur estimation uses it to choose among its candidates.
"""

from __future__ import annotations

from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn

from deblur_cli.estimation.critic_input import critic_planes, trial_gain
from deblur_cli.model import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families
from training.blurs import random_blur
from training.examples import camera_noise, white_noise
from training.loop import HALF_PRECISION, fit
from training.network import Residual
from training.scenes import Scenes

TRIALS, SIDE, RIM = 5, 112, 16


class Critic(nn.Module):
    def __init__(self) -> None:
        super().__init__()
        self.features = nn.Sequential(
            nn.Conv2d(9, 32, 3), nn.ReLU(),
            nn.Conv2d(32, 48, 3, stride=2), Residual(48), nn.ReLU(),
            nn.Conv2d(48, 64, 3, stride=2), Residual(64), nn.Conv2d(64, 96, 1), nn.ReLU(),
        )  # fmt: skip
        self.verdict = nn.Sequential(nn.Linear(96, 96), nn.GELU(), nn.Linear(96, 1))

    def forward(self, planes: Tensor) -> Tensor:
        """The error in dB, up to a constant for each picture."""
        pooled = self.features(planes).float().mean((2, 3))
        with torch.autocast("cpu", enabled=False):
            return 4 * self.verdict((pooled + 0.02).log() * 0.5 + 0.7)[:, 0]


def train(scenes: Scenes, checkpoint: Path, steps: int, seed: int) -> Critic:
    torch.manual_seed(seed)
    critic = Critic().to(memory_format=torch.channels_last)
    planes, errors = _batch(scenes, np.random.default_rng([seed, 0]), 200)

    def loss_at(step: int) -> Tensor:
        return _loss(critic, *_batch(scenes, np.random.default_rng([seed, step]), 8))

    def mean_regret() -> float:
        chosen = critic(planes).view(-1, TRIALS).argmin(1, keepdim=True)
        return float((errors.gather(1, chosen)[:, 0] - errors.min(1).values).mean())

    fit(critic, loss_at, mean_regret, checkpoint, steps, rate=0.012)
    return critic


def _batch(scenes: Scenes, rng: np.random.Generator, count: int) -> tuple[Tensor, Tensor]:
    planes, errors = zip(*(_group(scenes.patch(rng, SIDE), rng) for _ in range(count)), strict=True)
    return torch.from_numpy(np.concatenate(planes)), torch.tensor(errors)


def _loss(critic: Critic, planes: Tensor, errors: Tensor) -> Tensor:
    with torch.autocast("cpu", enabled=HALF_PRECISION):
        guesses = critic(planes.contiguous(memory_format=torch.channels_last))
    # Far from the best trial, only the order matters.
    excess = errors - errors.min(1, keepdim=True).values
    miss = guesses.view(-1, TRIALS) - 4 * (1 + excess / 4).log()
    return nn.functional.smooth_l1_loss(miss, miss.mean(1, keepdim=True).expand_as(miss), beta=0.5)


def _group(scene: Array, rng: np.random.Generator) -> tuple[Array, list[float]]:
    basis = Fourier(scene.shape, np.float32)
    true, near = random_blur(rng, rng.choice([14, 24, 36]), rng.uniform(0.4, 2))
    if rng.random() < 0.15:
        true, near = families.none(), random_blur(rng, 4)[0]
    noise = float(np.exp(np.clip(rng.normal(np.log(2), 0.9), np.log(0.2), np.log(15)))) / 255
    response = basis.response(true)
    degrade = camera_noise if rng.random() < 0.4 else white_noise
    data, noise = degrade(basis.filter(scene, response), noise, rng)
    noise *= float(np.exp(rng.normal(0, 0.2)))
    rivals = [basis.response(near), *(_rival(basis, true, rng) for _ in range(TRIALS - 2))]
    inner, spectrum = np.s_[RIM:-RIM, RIM:-RIM], basis.forward(data)
    planes, errors = [], []
    for candidate in (response, *rivals):
        trial = basis.inverse(spectrum * trial_gain(basis, candidate, noise))[inner]
        planes.append(critic_planes(trial, data[inner], noise))
        # Scored without the noise, which the final method removes far better than this filter.
        gain = trial_gain(basis, candidate, noise) * response
        miss = basis.filter(scene, gain - 1)[inner]
        squared = np.mean(miss**2) + 0.25 * np.mean((trial - scene[inner] - miss) ** 2)
        errors.append(float(10 * np.log10(squared + (2.5 / 255) ** 2)))
    return np.stack(planes), errors


def _rival(basis: Fourier, true: Array, rng: np.random.Generator) -> Array:
    """The response of a kernel that an estimator might mistake for the true one."""
    rows, cols = (np.arange(size) - size // 2 for size in true.shape)
    spread = np.sqrt((true * (rows[:, None] ** 2 + cols**2)).sum() / 2 + 0.2)
    width = spread * np.exp(rng.normal(-0.15, 0.25))
    kind = rng.choice(7, p=[0.13, 0.3, 0.14, 0.1, 0.1, 0.1, 0.13])
    if kind == 0:
        return basis.response(families.none())
    if kind == 1 and true.size > 1:
        scale = np.exp(rng.normal(0, 0.2))
        if true.max() < 0.15 and (true > 0).all():
            down, across = (
                np.exp(-1j * scale * np.outer(*pair))
                for pair in zip(basis.frequencies(), (rows, cols), strict=True)
            )
            return (down @ true @ across.T).astype(np.complex64)
        down, across = np.nonzero(true > 1e-3 * true.max())
        return basis.response(families.trace(rows[down] * scale, cols[across] * scale, true[down, across]))
    if kind <= 2:
        return basis.response(families.gaussian(width))
    if kind == 3:
        return basis.response(families.moffat(min(1.6 * width, 12), rng.uniform(1.6, 4)))
    if kind == 4:
        return basis.response(families.defocus(2 * width))
    if kind == 5:
        up, right = -rows[:, None], cols
        angle = np.arctan2(2 * (true * up * right).sum(), (true * (right**2 - up**2)).sum()) / 2
        return basis.response(families.motion(1 + 4.6 * width, np.degrees(angle) + rng.normal(0, 6)))
    # A free-form estimate: too soft or too peaked, with stray specks.
    rough = np.pad(true, 3) ** np.exp(rng.normal(0, 0.35))
    rough += rough.max() * rng.uniform(0, 0.12) * (rng.random(rough.shape) < rng.uniform(0, 0.25))
    return basis.response(rough / rough.sum())
