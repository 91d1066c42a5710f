"""The network that corrects a kernel. It is scored by what a Wiener filter under its answer would leave."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.analysis.blind.refinement import PLANES
from training.drafts import GRID, Draft
from training.loop import HALF_PRECISION, fit
from training.network import Stage

_PIXELS_IN_BATCH = 16 * 48**2
_LAPLACIAN = torch.as_tensor(GRID.laplacian)
_FREQUENCIES = torch.as_tensor(np.array(np.meshgrid(*GRID.frequencies(), indexing="ij"), np.float32))
_SCENE = 1 / (_LAPLACIAN + 0.003)
# The final method undoes more than a Wiener filter, but some error always stays.
_NOISE_PENALTY, _LEAST_PENALTY, _LEAST_ERROR = 0.7, 5e-4, 0.01


class Refiner(nn.Module):
    """A U-Net that corrects a PSF. It also predicts its own error, which only the loss uses."""

    def __init__(self) -> None:
        super().__init__()
        self.body = Stage(PLANES, 2)

    def forward(self, planes: Tensor) -> tuple[Tensor, Tensor]:
        """Give the PSF, neither scaled nor clipped at 0, and log(1 + its loss in dB against the truth)."""
        change, loss = self.body(planes)[0].float().unbind(1)
        draft = planes[:, 0]
        return draft + change / 2, 0.5 + (loss * draft).sum((1, 2)) / draft.sum((1, 2))


def train(
    drafts: Sequence[Draft], held_back: Sequence[Draft], checkpoint: Path, steps: int, seed: int
) -> Refiner:
    """Train the refiner from random weights, in batches of drafts of one size."""
    torch.manual_seed(seed)
    refiner = Refiner().to(memory_format=torch.channels_last)
    groups = _by_size(drafts)
    odds = np.array([len(group) for group in groups]) / len(drafts)

    def loss_at(step: int) -> Tensor:
        rng = np.random.default_rng([seed, step])
        losses = []
        for group in (groups[index] for index in rng.choice(len(groups), 2, p=odds)):
            chosen = rng.integers(
                len(group), size=min(_PIXELS_IN_BATCH // 2 // group[0].evidence[0].size, 12)
            )
            planes, true, noise = _batch([_turned(group[index], rng) for index in chosen])
            with torch.autocast(torch.get_default_device().type, torch.bfloat16, HALF_PRECISION):
                kernel, expected = refiner(planes)
            decibels, distance = _losses(kernel, true, noise)
            loss = decibels.clamp(min=0).log1p()
            foresight = F.smooth_l1_loss(expected, loss.detach(), beta=0.1)
            losses.append(loss.mean() + 1.5 * distance.mean() + 0.15 * foresight)
        return sum(losses, torch.zeros(()))

    def scores() -> str:
        rows = []
        for planes, true, noise in map(_batch, _by_size(held_back)):
            kernel, expected = refiner(planes)
            rows.append(
                torch.stack([*_losses(planes[:, 0], true, noise), *_losses(kernel, true, noise), expected])
            )
        draft, far, network, near, expected = torch.cat(rows, 1)
        foreseen = torch.corrcoef(torch.stack([network.clamp(min=0).log1p(), expected]))[0, 1]
        return (
            f"loss {draft.mean():.2f} → {network.mean():.2f} dB, "
            f"distance {far.mean():.3f} → {near.mean():.3f}, foreseen with r = {foreseen:.2f}"
        )

    fit(refiner, loss_at, scores, checkpoint, steps, rate=0.01)
    return refiner


def _by_size(drafts: Sequence[Draft]) -> list[list[Draft]]:
    groups = defaultdict(list)
    for draft in drafts:
        groups[draft.evidence.shape].append(draft)
    return list(groups.values())


def _turned(draft: Draft, rng: np.random.Generator) -> Draft:
    """Also moved a little against the network's strides, and told of a slightly other picture."""
    turns, way, shift = rng.integers(4), rng.choice([-1, 1]), rng.integers(-2, 3, 2)
    evidence, true = (
        np.roll(np.rot90(each[..., ::way], turns, (-2, -1)), shift, (-2, -1)).astype(np.float32)
        for each in (draft.evidence, draft.true)
    )
    evidence[-4:] += rng.normal(0, 0.1, (4, 1, 1))
    return Draft(evidence, true, draft.noise)


def _batch(drafts: Sequence[Draft]) -> tuple[Tensor, Tensor, Tensor]:
    planes = torch.as_tensor(np.stack([each.evidence for each in drafts], dtype=np.float32))
    return (
        planes.contiguous(memory_format=torch.channels_last),
        torch.as_tensor(np.stack([each.true for each in drafts])),
        torch.tensor([each.noise for each in drafts], dtype=torch.float32),
    )


def _losses(kernel: Tensor, true: Tensor, noise: Tensor) -> tuple[Tensor, Tensor]:
    """The dB lost against the true kernel, and the relative distance from it."""
    kernel = kernel / (F.relu(kernel).sum((1, 2), keepdim=True) + 1e-6)
    kernel = F.pad(kernel, [(GRID.shape[0] - kernel.shape[1]) // 2] * 4)
    guess, response = torch.fft.rfft2(F.relu(kernel)), torch.fft.rfft2(true)
    penalty = (_NOISE_PENALTY * noise**2 + _LEAST_PENALTY)[:, None, None]
    inverse, best = _wiener(guess, penalty), _wiener(response, penalty)
    with torch.no_grad():
        moved = response * _alignment(inverse * response)
        target = torch.fft.irfft2(moved)
    decibels = 10 * (_error(inverse, moved, penalty) / _error(best, response, penalty)).log10()
    # Where the truth has light, a value below 0 must still be drawn up.
    miss = torch.where(target > 0.02 * target.amax((1, 2), keepdim=True), kernel, F.relu(kernel)) - target
    relative = miss.square().sum((1, 2)) / target.square().sum((1, 2))
    return decibels, (relative + 1e-3).sqrt().log1p()


def _wiener(response: Tensor, penalty: Tensor) -> Tensor:
    return response.conj() * (1 / (_power(response) + penalty * _LAPLACIAN + 1e-9))


def _error(inverse: Tensor, true: Tensor, penalty: Tensor) -> Tensor:
    return (_power(inverse * true - 1) * _SCENE + 0.3 * penalty * _power(inverse)).mean((1, 2)) + _LEAST_ERROR


def _power(spectrum: Tensor) -> Tensor:
    return spectrum.real**2 + spectrum.imag**2


def _alignment(passed: Tensor) -> Tensor:
    """A result that has only moved is as good. Two Gauss-Newton steps find the phases that move it back."""
    phase, weights = torch.zeros(passed.shape), (_SCENE * passed.abs())[:, None] * _FREQUENCIES
    curvature = torch.einsum("bihw,jhw->bij", weights, _FREQUENCIES) + 1e-3 * torch.eye(2)
    for _ in range(2):
        turn = passed.imag * phase.cos() + passed.real * phase.sin()
        pull = torch.einsum("bhw,ihw->bi", turn * _SCENE, _FREQUENCIES)
        phase -= torch.einsum("bi,ihw->bhw", torch.linalg.solve(curvature, pull), _FREQUENCIES)
    return torch.complex(phase.cos(), phase.sin())
