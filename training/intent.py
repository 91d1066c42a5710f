"""The intent network and its fit. `analysis/field/intent.py` says what it predicts."""

from __future__ import annotations

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.analysis.field.blur_map import BlurMap
from deblur_cli.analysis.field.intent import intent_planes
from deblur_cli.base.types import Array
from deblur_cli.psf import kernels
from training.cases import Case, needs_restoring
from training.records import pyramids

_WIDTH = 24
_MEMBERS = 4
# Attention is bounded, so that one misread cell cannot speak for a picture.
_KEENNESS = 2
_BATCH = 48
# A step sees so many cells of each picture, drawn at random.
_CELLS = 384
_RATE = 6e-3
_DECAY = 0.1
# A few photographs that count as finished are blurred, and some blurs are too slight to see.
_MISLABELLED = 0.01
# The σ from which softness is a fault, by the unevenness: before a defocused background more looks sharp.
_TOLERATED = ((0.12, 0.3), (0.6, 1.2))


class Example(NamedTuple):
    """The network's input for one picture, and its truth."""

    planes: Array
    is_blurred: bool


class DeepSet(nn.Module):
    """Describes each cell, and pools by structure and by attention (Zaheer et al., 2017)."""

    def __init__(self, planes: int) -> None:
        super().__init__()
        self.describe = nn.Sequential(
            nn.Linear(planes, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, _WIDTH), nn.ReLU()
        )
        self.attend = nn.Linear(_WIDTH, 3)
        self.decide = nn.Sequential(nn.Linear(4 * _WIDTH, _WIDTH), nn.ReLU(), nn.Linear(_WIDTH, 1))

    def forward(self, cells: Tensor, structure: Tensor) -> Tensor:
        """Give the logit of each picture from its (cells, planes)."""
        features = self.describe(cells)
        weights = (
            F.pad(_KEENNESS * (self.attend(features) / _KEENNESS).tanh(), (0, 1)) + (structure + 0.02).log()
        ).softmax(1)
        return self.decide((weights.transpose(1, 2) @ features).flatten(1))[:, 0]


class Intent(nn.Module):
    """An ensemble on standardised planes, since one member alone is too sure of rare pictures."""

    def __init__(self, cells: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", cells.mean(0))
        self.register_buffer("scale", cells.std(0) + 1e-3)
        self.members = nn.ModuleList(DeepSet(cells.shape[1]) for _ in range(_MEMBERS))

    def probabilities(self, cells: Tensor) -> Tensor:
        """Give each member's probability for each picture."""
        standard = (cells - self.mean) / self.scale
        logits = torch.stack([member(standard, cells[..., :1]) for member in self.members])
        return _MISLABELLED + (1 - 2 * _MISLABELLED) * logits.sigmoid()

    def forward(self, cells: Tensor) -> Tensor:
        """Give the probability that a picture has blur that was not meant."""
        return self.probabilities(cells).mean(0)


def example(case: Case) -> Example:
    """Map a case's blur as the estimator would."""
    found, is_blurred = BlurMap.of(pyramids(case)[0], None), needs_restoring(case.kind, case.kernel)
    if case.kind == "soft" and case.kernel is not None:
        is_blurred = kernels.major_sigma(case.kernel) > np.interp(found.summary.unevenness, *_TOLERATED)
    return Example(intent_planes(found.cells).astype(np.float16), bool(is_blurred))


def fit(examples: Sequence[Example]) -> Intent:
    """Maximise each member's likelihood."""
    pictures = [torch.as_tensor(each.planes).flatten(1).T for each in examples]
    counts = torch.tensor([len(each) for each in pictures])
    cells, firsts = torch.cat(pictures), counts.cumsum(0) - counts
    truths = torch.tensor([float(each.is_blurred) for each in examples])
    network, steps = Intent(cells[::97].float()), len(examples) + 1
    optimiser = torch.optim.AdamW(network.parameters(), _RATE, weight_decay=_DECAY)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    for _ in range(steps):
        chosen = torch.randint(len(examples), (_BATCH,))
        drawn = firsts[chosen, None] + (torch.rand(_BATCH, _CELLS) * counts[chosen, None]).long()
        found = network.probabilities(cells[drawn].float())
        optimiser.zero_grad()
        F.binary_cross_entropy(found, truths[chosen].expand_as(found)).backward()
        optimiser.step()
        schedule.step()
    return network
