"""Fit the regression that reads the noise level, and how far from white it is, from a picture."""

from __future__ import annotations

from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import nn

from deblur_cli.analysis.noise import Blocks
from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Fourier
from training.blurs import random_blur
from training.scenes import Scenes
from training.shots import camera_shot, plain_shot


def train(scenes: Scenes, folder: Path, steps: int, seed: int) -> None:
    """Fit the regression to about one example for each step, and write it to the folder."""
    count = steps + steps // 10 + 2
    rng = np.random.default_rng(seed)
    torch.manual_seed(seed)
    table = torch.tensor(np.array([_example(scenes, rng) for _ in range(count)]), dtype=torch.float32)
    held_out, rows = table[: count // 20 + 1], table[count // 20 + 1 :]
    network = nn.Sequential(
        nn.Linear(table.shape[1] - 2, 48), nn.Tanh(), nn.Linear(48, 24), nn.Tanh(), nn.Linear(24, 2)
    )
    optimiser = torch.optim.AdamW(network.parameters(), weight_decay=0.03)
    schedule = torch.optim.lr_scheduler.OneCycleLR(optimiser, 6e-3, total_steps=steps + 10)
    for _ in range(steps):
        batch = rows[torch.randint(len(rows), (256,))]
        correction, odds = network(batch[:, 2:]).T
        loss = nn.functional.smooth_l1_loss(correction, batch[:, 0], beta=0.03)
        loss = loss + 0.2 * nn.functional.binary_cross_entropy_with_logits(odds, batch[:, 1])
        optimiser.zero_grad()
        loss.backward()
        optimiser.step()
        schedule.step()
    misses = abs(network(held_out[:, 2:])[:, 0] - held_out[:, 0]).detach()
    for name, kind in (("white", 0), ("camera", 1)):
        if len(own := misses[held_out[:, 1] == kind].cpu()):
            median, most = np.quantile(own, [0.5, 0.9])
            print(f"noise, {name}: median error {median:.1%}, 9 in 10 within {most:.1%}")
    np.savez(folder / "noise.npz", *(weights.numpy(force=True).T for weights in network.parameters()))


def _example(scenes: Scenes, rng: np.random.Generator) -> Array:
    while True:
        is_camera, basis = rng.random() < 0.25, Fourier((156, 156), np.float32)
        scene, messy = (
            (scenes.colour_patch if is_camera else scenes.patch)(rng, 156),
            is_camera or rng.random() < 0.33,
        )
        response = basis.response(random_blur(rng, rng.choice([2, 16, 24, 36]), lens=is_camera)[0])
        blur = partial(basis.filter, gain=response)
        shot = (
            camera_shot(scene, blur, rng, rng.random() < 0.2)
            if is_camera
            else plain_shot(scene, blur, rng, messy, 1.15)
        )
        data, blurred = (each.mean(0) if is_camera else each for each in (shot.data, shot.blurred))
        noise = shot.noise
        if not messy and rng.random() < 0.15:
            # Deep files are not rounded to 8 bits.
            noise /= rng.uniform(1, 10)
            data = blurred + noise * rng.standard_normal(scene.shape)
        # Mild unevenness still counts as white: only a change in the spectrum should raise doubt.
        blocks = Blocks.of([data[6:-6, 6:-6]], (0, 1))
        if len(blocks.levels) >= 100:
            grain = abs(basis.forward(data - blurred)) ** 2
            tilt = grain[basis.laplacian < 1].mean() / grain[basis.laplacian > 4].mean()
            return np.array(
                [np.log(noise / blocks.white_level()), messy and not 0.8 < tilt < 1.25, *blocks.features()]
            )
