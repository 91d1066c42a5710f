"""The verdict network and its fit. `analysis/blind/verdict.py` says what it predicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from deblur_cli.analysis.blind.scorer import blend_shares
from deblur_cli.analysis.blind.verdict import Trial, verdict_features
from deblur_cli.base.types import Array
from training.cases import LEAST_GAIN, moved_onto, needs_restoring
from training.records import Record

_HIDDEN = 16
# There are few records, so the weights are held small, and the hidden layer's most of all.
_LINEAR_DECAY = 1.5e-3
_HIDDEN_DECAY = 3e-3
# Putting two trials in the wrong order costs their difference in dB, up to this.
_MOST_REGRET = 2


@dataclass(frozen=True)
class Example:
    """One picture's trials, of which the estimator makes the first `usual` unasked."""

    features: Array
    gains: Array
    """In dB, and 0 for a picture that needs no restoring."""
    usual: int
    is_blurred: bool


class Verdict(nn.Module):
    """Linear models on standardised features, corrected by one small hidden layer."""

    def __init__(self, features: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("scale", features.std(0, correction=0) + 0.1)
        # A rare picture is judged as the most extreme of the usual ones, and not by extrapolation.
        self.register_buffer("limits", features.quantile(torch.tensor([0.02, 0.98]), 0))
        self.trust = nn.Parameter(torch.ones(()))
        self.linear = nn.Linear(features.shape[1], 5)
        self.hidden = nn.Sequential(nn.Linear(features.shape[1], _HIDDEN), nn.Tanh(), nn.Linear(_HIDDEN, 5))

    def logits(self, features: Tensor) -> Sequence[Tensor]:
        """Give the merit, the logit of blur, and under blur those of harm, no change and help."""
        standard = (features.clamp(*self.limits) - self.mean) / self.scale
        correction, *others = (self.linear(standard) + self.hidden(standard)).split([1, 1, 3], -1)
        # The first feature is the scorer's own merit, which the network only corrects.
        return self.trust * features[..., :1] + correction, *others

    def forward(self, features: Tensor) -> Tensor:
        """Give the merit of one picture's trials, and the probabilities of help, harm and blur."""
        merit, blur, outcome = self.logits(features)
        # A picture is as blurred as its most telling trial shows it to be.
        blurred = blur.amax(0).sigmoid().expand_as(blur)
        harms, _, helps = (blurred * outcome.softmax(-1)).split(1, -1)
        return torch.cat([merit, helps, harms + 1 - blurred, blurred], -1)


def train(records: Sequence[Record]) -> Verdict:
    """Fit the network to records, scored anew by the present scorer, and print how well it chooses."""
    examples = [example(each) for each in records]
    network, chosen = fit(examples), []
    for each in (each for each in examples if each.is_blurred):
        merits = network(torch.as_tensor(each.features))[:, 0]
        picks = merits[: each.usual].argmax(), merits.argmax(), each.gains.argmax()
        chosen.append([each.gains[pick] for pick in picks])
    usual, exhaustive, best = np.mean(chosen or [[0, 0, 0]], 0)
    print(f"its choices gain {usual:.2f} dB, among all trials {exhaustive:.2f} dB, at best {best:.2f} dB")
    return network


def fit(examples: Sequence[Example]) -> Verdict:
    """Fit the probabilities by their likelihood, and the merit by the order of each picture's trials."""
    features, gains = (
        pad_sequence([torch.tensor(getattr(each, name), dtype=torch.float32) for each in examples], True)
        for name in ("features", "gains")
    )
    counts = torch.tensor([len(each.gains) for each in examples])[:, None]
    is_trial = torch.arange(gains.shape[1]) < counts
    is_usual = torch.arange(gains.shape[1]) < torch.tensor([each.usual for each in examples])[:, None]
    is_blurred = torch.tensor([float(each.is_blurred) for each in examples])[:, None]
    outcomes = (gains > LEAST_GAIN).long() + (gains > -LEAST_GAIN)
    regrets = (gains[:, :, None] - gains[:, None]).clamp(0, _MOST_REGRET)
    regrets *= is_trial[:, :, None] & is_trial[:, None]
    network = Verdict(features[is_trial])
    optimiser = torch.optim.LBFGS(network.parameters(), max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        merit, blur, outcome = network.logits(features)
        blur = blur[..., 0].masked_fill(~is_usual, -torch.inf).amax(1, keepdim=True)
        surprise = F.binary_cross_entropy_with_logits(blur, is_blurred, reduction="none")
        surprise = surprise + is_blurred * F.cross_entropy(outcome.mT, outcomes, reduction="none")
        disorder = (regrets * F.softplus(merit.mT - merit)).sum()
        hidden = sum(each.weight.square().sum() for each in network.hidden[::2])
        total = ((is_trial / counts * surprise).sum() + disorder) / len(examples)
        total = total + _LINEAR_DECAY * network.linear.weight.square().sum() + _HIDDEN_DECAY * hidden
        total.backward()
        return total

    optimiser.step(loss)
    return network


def example(record: Record) -> Example:
    """Score a record's trials anew, and measure what each truly gains."""
    scorer, is_blurred = record.scorer, needs_restoring(record.kind, record.kernel)
    # The record's own predictions may be an earlier scorer's.
    vars(scorer).pop("_input", None)
    trials = [replace(each, assessment=scorer.assess(each.blur, each.curve)) for each in record.trials]
    features = [verdict_features(scorer, record.summary, each) for each in trials]
    gains = [_true_gain(record, each) if is_blurred else 0 for each in trials]
    return Example(np.array(features), np.array(gains), record.usual, is_blurred)


def _true_gain(record: Record, trial: Trial) -> float:
    errors = np.zeros(2)
    for trials, sharp, (result, weights) in zip(
        record.scorer.patches, record.sharp, trial.assessment.results, strict=True
    ):
        given = trials.patch.encoded
        for number, image in enumerate(
            (given, given + blend_shares(weights, given.shape) * (result - given))
        ):
            errors[number] += np.mean((image - moved_onto(sharp, image))[12:-12, 12:-12] ** 2) + 255**-2
    return float(10 * np.log10(errors[0] / errors[1]))
