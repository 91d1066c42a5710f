"""Batches, loss and validation for the learned prior."""

from __future__ import annotations

from collections.abc import Callable
from pathlib import Path

import numpy as np
import torch
from PIL import Image
from torch import Tensor

from deblur_cli.model import Array
from training import sources
from training.examples import example
from training.loop import HALF_PRECISION, fit
from training.network import Unrolled
from training.scenes import Scenes

# Patch side, patches, largest blur, share of the batches.
Mix = list[tuple[int, int, int, float]]
GREY_PATCHES: Mix = [(64, 12, 23, 0.8), (96, 5, 38, 0.14), (136, 3, 68, 0.06)]
COLOUR_PATCHES: Mix = [(64, 8, 23, 0.9), (96, 4, 40, 0.1)]
Batch = dict[str, Tensor]


def train(scenes: Scenes, checkpoint: Path, steps: int, seed: int) -> Unrolled:
    torch.manual_seed(seed)
    network = Unrolled().to(memory_format=torch.channels_last)
    return _fitted(network, scenes, GREY_PATCHES, checkpoint, steps, seed, rate=0.007)


def add_chroma(network: Unrolled, scenes: Scenes, checkpoint: Path, steps: int, seed: int) -> Unrolled:
    torch.manual_seed(seed)
    network.add_chroma()
    network = network.to(memory_format=torch.channels_last)
    return _fitted(network, scenes, COLOUR_PATCHES, checkpoint, steps, seed + 1, rate=0.008)


def _fitted(
    network: Unrolled, scenes: Scenes, mix: Mix, checkpoint: Path, steps: int, seed: int, rate: float
) -> Unrolled:
    in_colour = bool(network.chroma_stages)
    patch, validation = scenes.colour_patch if in_colour else scenes.patch, _validation(in_colour)

    def loss_at(step: int) -> Tensor:
        linear = step % 12 == 0
        batch = _batch(patch, mix, np.random.default_rng([seed, step]), linear)
        *early, last = network(batch, HALF_PRECISION, linear)
        return (_log_error(last, batch, 2.5) + 0.05 * _log_error(early[1], batch, 2.5)).mean()

    def mean_psnr() -> float:
        return -4.343 * float(_log_error(network(validation)[-1], validation, 0).mean())

    fit(network, loss_at, mean_psnr, checkpoint, steps, rate)
    return network


def _log_error(estimate: Tensor, batch: Batch, floor: float) -> Tensor:
    """Log of each example's squared error. The floor, in grey levels, discounts easy patches."""
    scene, seen = batch["scene"].view_as(estimate), batch["seen"]
    error = torch.where(scene >= 1, estimate.clamp(max=1) - 1, estimate - scene)
    return ((seen * (error**2).mean(1)).sum((1, 2)) / seen.sum((1, 2)) + (floor / 255) ** 2).log()


def _batch(patch: Callable[..., Array], mix: Mix, rng: np.random.Generator, linear: bool) -> Batch:
    side, count, reach, _ = mix[rng.choice(len(mix), p=[row[3] for row in mix])]
    return _stacked([example(patch(rng, side), rng, reach, linear) for _ in range(count)])


def _validation(in_colour: bool) -> Batch:
    rng, examples = np.random.default_rng(1), []
    for path in sources.validation_photographs():
        photo = Image.open(path).convert("RGB" if in_colour else "L")
        pixels = np.asarray(photo.resize((300, 240), Image.Resampling.LANCZOS), np.float32) / 255
        pixels = np.moveaxis(pixels, 2, 0) if in_colour else pixels
        for top, left in rng.integers((112, 172), size=(12, 2)):
            examples.append(example(pixels[..., top : top + 128, left : left + 128], rng, 25))
    return _stacked(examples)


def _stacked(examples: list[dict[str, Array]]) -> Batch:
    return {key: torch.from_numpy(np.stack([e[key] for e in examples])) for key in examples[0]}
