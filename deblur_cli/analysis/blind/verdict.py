"""The verdict network ranks a picture's candidates, and gives the chances that each one helps or harms."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from deblur_cli.analysis.blind.kernel_fit import diffuseness
from deblur_cli.analysis.blind.trials import Trial, Trials
from deblur_cli.analysis.field.blur_map import Summary
from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array

KINDS = ("parametric", "path", "map", "rotation")
"""The kinds of candidate: one parametric or non-parametric PSF, a blur map, and a rotating camera."""
RANKING_FEATURES = 8 + len(KINDS)
"""Only so many features, the first, rank a picture's trials. With more, the fit would learn its examples."""
_MOST_UNEVEN = 0.4
# One spoilt picture weighs as much as this many improved ones.
_COST_OF_HARM = 3


class Verdict(NamedTuple):
    """What the network expects of one trial."""

    merit: float
    """A score for comparing the trials of one picture."""
    helps: float
    """The probability that the result is better than the input."""
    harms: float
    """The probability that it is worse, as any change to a finished picture is."""

    @property
    def is_worthwhile(self) -> bool:
        """Whether to restore: it probably helps, and far more probably than it harms."""
        return self.helps > max(0.5, _COST_OF_HARM * self.harms)


def predict_verdicts(features: Sequence[Array], blurred: float) -> list[Verdict]:
    """Judge one picture's trials by their `verdict_features`, and the probability that it is blurred."""
    (rows,) = run_network("verdict", features=np.stack(features))
    return [
        Verdict(merit, blurred * helps, blurred * harms + 1 - blurred)
        for merit, helps, harms in rows.tolist()
    ]


def verdict_features(frame: Trials, summary: Summary, trial: Trial) -> Array:
    """Describe a trial, and then its picture, by a few numbers."""
    unguided, is_kind = frame.unguided, np.array(KINDS) == trial.kind
    given = np.concatenate([each.encoded.ravel() for each in frame.patches])
    result = np.concatenate([each.picture.ravel() for each in trial.results])
    structure = np.concatenate([each.structure.ravel() for each in frame.cells]) ** 2 + 1e-9
    radius = np.average(unguided.cells("radius"), weights=structure)
    # A wrong guide misleads the restorer about the blur, and so about its own error.
    weights = structure * unguided.cells("input_error") + 1e-9
    alone, guided = (np.average(each.cells("radius"), weights=weights) + 0.5 for each in (unguided, trial))
    features = [
        frame.lead(trial, 2),
        frame.lead(trial, 1),
        trial.level("input_error", 1) - trial.level("error", 1),
        trial.gain,
        math.log1p(max(trial.support, 0)),
        np.average(trial.cells("uncertainty"), weights=structure) * 10,
        is_kind[:2].any() * min(summary.unevenness, _MOST_UNEVEN) * 5,
        *is_kind,
        math.log(guided / alone) * 3,
        math.log(255**2 * np.mean((result - given) ** 2) + 1) / 4,
        diffuseness(trial.kernel) * (trial.kind == "path"),
        math.log(max(unguided.gain, 0) + 0.2),
        math.log(radius * frame.factor + 0.5),
        math.log(255 * frame.patches[0].noise + 0.2),
    ]
    return np.array(features, np.float32)
