"""Batches, loss and validation for the learned prior."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from training.blurs import Estimate
from training.examples import example
from training.integers import calibrated
from training.loop import HALF_PRECISION, fit
from training.network import Unrolled
from training.scenes import Scenes

Batch = dict[str, Tensor]


@dataclass(frozen=True)
class Kind:
    """A kind of batch: its share of the steps, its patches' side and number, and its PSFs' extent."""

    share: float
    side: int
    count: int
    reach: int
    colour: bool = False
    camera: bool = False


KINDS = (
    Kind(0.48, 64, 9, 23),
    Kind(0.09, 96, 4, 38),
    Kind(0.03, 136, 2, 68),
    Kind(0.1, 64, 7, 23, colour=True),
    Kind(0.2, 64, 7, 23, colour=True, camera=True),
    Kind(0.1, 88, 4, 38, colour=True, camera=True),
)
# The last hundredths of a dB count most on clean pictures, so the last tenth of the steps favours them.
_LATE_GREY = 3
# Scales the distilling loss, so that the loop clips the gradients of its rare large errors.
_DISTILLING = 3


def train(
    scenes: Scenes, held_back: Scenes, estimates: Sequence[Estimate], checkpoint: Path, steps: int, seed: int
) -> Unrolled:
    """Train the prior from random weights. Some of its wrong PSFs are the given `estimates`."""
    torch.manual_seed(seed)
    network = Unrolled().to(memory_format=torch.channels_last)

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([seed, step])
        kind = _kind(rng, _LATE_GREY if step > 0.9 * steps else 1)
        batch = _batch(scenes, kind, rng, estimates)
        *early, last = network(batch, HALF_PRECISION, kind.camera)
        return (_log_error(last, batch, 2.5) + 0.05 * _log_error(early[1], batch, 2.5)).mean()

    fit(network, loss_at, _scorer(network, held_back), checkpoint, steps, rate=0.007)
    return network


def in_eight_bits(
    teacher: Unrolled, scenes: Scenes, held_back: Scenes, checkpoint: Path, steps: int, seed: int
) -> Unrolled:
    """Make a rounded copy, and train it to give the teacher's pictures."""
    rng = np.random.default_rng(seed)
    samples = [(_batch(scenes, kind, rng), kind.camera) for kind in 3 * KINDS]
    network = calibrated(teacher, lambda each: [each(batch, linear=linear) for batch, linear in samples])
    network.schedule.requires_grad_(False)

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([seed, 1, step])
        kind = _kind(rng, 2)
        batch = _batch(scenes, kind, rng)
        with torch.no_grad():
            wanted = teacher(batch, HALF_PRECISION, kind.camera)[-1]
        # The two errors are independent, so their sum is the true one without its noisy cross term.
        own = _log_error(network(batch, HALF_PRECISION, kind.camera)[-1], batch | {"scene": wanted}, 0.1)
        return torch.logaddexp(own, _log_error(wanted, batch, 1)).mean() * _DISTILLING

    fit(network, loss_at, _scorer(network, held_back), checkpoint, steps, rate=8e-4, side_rate=1.5e-4)
    return network


def _kind(rng: np.random.Generator, more_grey: float) -> Kind:
    odds = np.array([each.share * (1 if each.colour else more_grey) for each in KINDS])
    return KINDS[rng.choice(len(KINDS), p=odds / odds.sum())]


def _scorer(network: Unrolled, held_back: Scenes) -> Callable[[], str]:
    trials = [Kind(0, 96, 24, 25), Kind(0, 96, 24, 25, colour=True, camera=True)]
    validation = [(_batch(held_back, kind, np.random.default_rng(1)), kind.camera) for kind in trials]

    def scores() -> str:
        grey, camera = (
            -4.343 * _log_error(network(batch, linear=linear)[-1], batch, 1).mean()
            for batch, linear in validation
        )
        return f"grey {grey:.3f} dB, camera {camera:.3f} dB"

    return scores


def _log_error(estimate: Tensor, batch: Batch, floor: float) -> Tensor:
    """Log of each example's squared error. The floor, in grey levels, discounts easy patches."""
    scene, seen = batch["scene"].view_as(estimate), batch["seen"]
    error = torch.where(scene >= 1, estimate.clamp(max=1) - 1, estimate - scene)
    return ((seen * (error**2).mean(1)).sum((1, 2)) / seen.sum((1, 2)) + (floor / 255) ** 2).log()


def _batch(scenes: Scenes, kind: Kind, rng: np.random.Generator, estimates: Sequence[Estimate] = ()) -> Batch:
    patch = scenes.colour_patch if kind.colour else scenes.patch
    examples = [
        example(patch(rng, kind.side), rng, kind.reach, kind.camera, estimates) for _ in range(kind.count)
    ]
    return {key: torch.as_tensor(np.stack([each[key] for each in examples])) for key in examples[0]}
