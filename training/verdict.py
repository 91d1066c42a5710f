"""The verdict network and its fit. `analysis/blind/verdict.py` says what it predicts."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F
from torch.nn.utils.rnn import pad_sequence

from deblur_cli.analysis.blind.trials import Trial, Trials
from deblur_cli.analysis.blind.verdict import RANKING_FEATURES, verdict_features
from deblur_cli.base.types import Array
from deblur_cli.image.resampling import block_means
from training.cases import LEAST_GAIN, Case, moved_onto, needs_restoring
from training.records import select

# There are few examples, so the weights of the rank and the outcome are held small.
_DECAYS = (1e-2, 5e-3)
# Putting two trials in the wrong order costs their difference in dB, up to this.
_MOST_REGRET = 2
# The camera turns in these kinds of case.
_TURNING = ("roll", "street")


@dataclass(frozen=True)
class Example:
    """One blurred picture's trials, of which the estimator makes the first `usual` unasked."""

    features: Array
    gains: Array
    """In dB."""
    usual: int


class Verdict(nn.Module):
    """Two linear models on standardised features."""

    def __init__(self, features: Tensor) -> None:
        super().__init__()
        self.register_buffer("mean", features.mean(0))
        self.register_buffer("scale", features.std(0, correction=0) + 0.1)
        # A rare picture is judged as the most extreme of the usual ones, and not by extrapolation.
        self.register_buffer("limits", features.quantile(torch.tensor([0.02, 0.98]), 0))
        self.rank = nn.Linear(RANKING_FEATURES, 1, bias=False)
        self.outcome = nn.Linear(features.shape[1], 3)

    def logits(self, features: Tensor) -> Sequence[Tensor]:
        """Give the merit, and the logits of harm, no change and help."""
        standard = (features.clamp(*self.limits) - self.mean) / self.scale
        return self.rank((features / self.scale)[..., :RANKING_FEATURES]), self.outcome(standard)

    def forward(self, features: Tensor) -> Tensor:
        """Give the merit of one blurred picture's trials, and the probabilities of help and harm."""
        merit, outcome = self.logits(features)
        harms, _, helps = outcome.softmax(-1).split(1, -1)
        return torch.cat([merit, helps, harms], -1)


def train(examples: Sequence[Example]) -> Verdict:
    """Fit the network, and print how well it chooses."""
    network, chosen = fit(examples), []
    for each in examples:
        merits = network(torch.as_tensor(each.features))[: each.usual, 0]
        chosen.append([each.gains[merits.argmax()], each.gains.max()])
    usual, best = np.mean(chosen, 0)
    print(f"its choices gain {usual:.2f} dB, and the best of all trials {best:.2f} dB")
    return network


def fit(examples: Sequence[Example]) -> Verdict:
    """Fit the probabilities by their likelihood, and the merit by the order of each picture's trials."""
    features, gains = (
        pad_sequence([torch.tensor(getattr(each, name), dtype=torch.float32) for each in examples], True)
        for name in ("features", "gains")
    )
    counts = torch.tensor([len(each.gains) for each in examples])[:, None]
    is_trial = torch.arange(gains.shape[1]) < counts
    outcomes = (gains > LEAST_GAIN).long() + (gains > -LEAST_GAIN)
    regrets = (gains[:, :, None] - gains[:, None]).clamp(0, _MOST_REGRET)
    regrets *= is_trial[:, :, None] & is_trial[:, None]
    network = Verdict(features[is_trial])
    optimiser = torch.optim.LBFGS(network.parameters(), max_iter=300, line_search_fn="strong_wolfe")

    def loss() -> Tensor:
        optimiser.zero_grad()
        merit, outcome = network.logits(features)
        surprise = F.cross_entropy(outcome.mT, outcomes, reduction="none")
        disorder = (regrets * F.softplus(merit.mT - merit)).sum()
        total = ((is_trial / counts * surprise).sum() + disorder) / len(examples)
        for layer, decay in zip((network.rank, network.outcome), _DECAYS, strict=True):
            total = total + decay * layer.weight.square().sum()
        total.backward()
        return total

    optimiser.step(loss)
    return network


def example(case: Case) -> Example | None:
    """Run the estimator on a blurred case, add a rotation that it spared itself, and measure the gains."""
    if not needs_restoring(case.kind, case.kernel):
        return None
    selection = select(case, "auto")
    usual, frame = len(selection.trials), selection.frame
    if case.kind in _TURNING and all(each.kind != "rotation" for each in selection.trials):
        selection.try_rotation()
    if not usual:
        return None
    features = [verdict_features(frame, selection.summary, each) for each in selection.trials]
    gains = [_true_gain(case, frame, each) for each in selection.trials]
    return Example(np.array(features), np.array(gains), usual)


def _true_gain(case: Case, frame: Trials, trial: Trial) -> float:
    errors, whole = np.zeros(2), block_means(case.sharp.mean(0), frame.factor)
    for patch, layout, result in zip(frame.patches, frame.layouts, trial.results, strict=True):
        sharp = whole[layout.binned(frame.factor, (1, 1)).window]
        for number, image in enumerate((patch.encoded, result.picture[0].clip(0, 1))):
            errors[number] += np.mean((image - moved_onto(sharp, image))[12:-12, 12:-12] ** 2) + 255**-2
    return float(10 * np.log10(errors[0] / errors[1]))
