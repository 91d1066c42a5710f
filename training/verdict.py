"""The network that turns the scorer's findings into two probabilities: restoring helps, and there is blur."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from deblur_cli.analysis.blind.scorer import blend
from deblur_cli.analysis.blind.selection import Trial, verdict_features
from deblur_cli.base.types import Array
from training.cases import LEAST_GAIN, moved_onto, needs_restoring
from training.records import Record

_HIDDEN = 16
# There are few records, so the weights are held small, and the hidden layer's most of all.
_LINEAR_DECAY = 5e-4
_HIDDEN_DECAY = 4e-3
# A trial that lost stands for the runs that could not try the winner, and counts this much.
_LOSER_WEIGHT = 0.3


class Verdict(nn.Module):
    """A logistic regression on standardised features, corrected by one small hidden layer."""

    def __init__(self, features: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("scale", features.std(0, correction=0) + 0.1)
        self.linear = nn.Linear(features.shape[1], 2)
        self.hidden = nn.Sequential(nn.Linear(features.shape[1], _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, 2))

    def forward(self, features: Tensor) -> Tensor:
        """Give the two probabilities."""
        standard = (features - self.mean) / self.scale
        return (self.linear(standard) + self.hidden(standard)).sigmoid()


def train(records: Sequence[Record]) -> Verdict:
    """Fit the network to records, scored anew by the present scorer."""
    return fit(np.array([row for each in records for row in rows(each)]))


def fit(table: Array) -> Verdict:
    """Fit the network to rows as `rows` gives them."""
    weights, _, labels, features = torch.as_tensor(table, dtype=torch.float32).tensor_split([1, 2, 4], 1)
    network = Verdict(features)
    optimiser = torch.optim.LBFGS(network.parameters(), max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        surprise = F.binary_cross_entropy(network(features), labels, weights, reduction="sum") / weights.sum()
        hidden = sum(each.weight.square().sum() for each in network.hidden[::2])
        total = surprise + _LINEAR_DECAY * network.linear.weight.square().sum() + _HIDDEN_DECAY * hidden
        total.backward()
        return total

    optimiser.step(loss)
    return network


def rows(record: Record) -> Iterator[Array]:
    """Yield a row for each trial: its weight, its true gain, the two labels, and the features."""
    scorer = record.scorer
    # The record's own predictions may be an earlier scorer's.
    vars(scorer).pop("_input", None)
    trials = [replace(each, assessment=scorer.assess(each.blur, each.curve)) for each in record.trials]
    is_blurred = needs_restoring(record.kind, record.kernel)
    ranked: list[Trial | None] = [*sorted(trials, key=lambda each: -each.merit)] or [None]
    for number, trial in enumerate(ranked):
        gain = _true_gain(record, trial) if trial and is_blurred else 0
        labels = [is_blurred and gain > LEAST_GAIN, is_blurred]
        yield np.r_[
            _LOSER_WEIGHT if number else 1, gain, labels, verdict_features(scorer, trial, record.summary)
        ]


def _true_gain(record: Record, trial: Trial) -> float:
    errors = np.zeros(2)
    for trials, sharp, (result, weights) in zip(
        record.scorer.trials, record.sharp, trial.assessment.results, strict=True
    ):
        given = trials.patch.encoded
        for number, image in enumerate((given, blend(given, result, weights))):
            errors[number] += np.mean((image - moved_onto(sharp, image))[12:-12, 12:-12] ** 2) + 255**-2
    return float(10 * np.log10(errors[0] / errors[1]))
