"""The verdict network ranks a picture's candidates, and gives the chance that each one helps."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from deblur_cli.analysis.blind.kernel_fit import diffuseness
from deblur_cli.analysis.blind.scorer import Assessment, Scorer
from deblur_cli.analysis.field.blur_map import Summary
from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.image.tone import Curve
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur

KINDS = ("parametric", "path", "map", "rotation")
"""The kinds of candidate: one parametric or non-parametric PSF, a blur map, and a rotating camera."""
# Paper is what lies within this share of white of the picture's upper quartile.
_PAPER_TOLERANCE = 0.03
# One spoilt picture weighs as much as this many improved ones.
_COST_OF_HARM = 3
# The residual is not known this near to a patch's borders.
_RIM = 16


@dataclass(frozen=True, eq=False)
class Trial:
    """The frame, restored under one candidate. `blur` is in the scorer's binned pixels."""

    kind: str
    blur: Blur
    curve: Curve
    assessment: Assessment


class Verdict(NamedTuple):
    """What the network expects of one trial."""

    merit: float
    """A score for comparing the trials of one picture."""
    helps: float
    """The probability that the result is better than the input."""
    harms: float
    """The probability that it is worse, as any change to a finished picture is."""
    blurred: float
    """The probability that the picture has blur that was not meant."""

    @property
    def is_worthwhile(self) -> bool:
        """Whether to restore: it probably helps, and far more probably than it harms."""
        return self.helps > max(0.5, _COST_OF_HARM * self.harms)


def predict_verdicts(features: Sequence[Array]) -> list[Verdict]:
    """Run the network on the `verdict_features` of all of one picture's trials."""
    return [Verdict(*each) for each in run_network("verdict", features=np.stack(features))[0].tolist()]


def verdict_features(scorer: Scorer, summary: Summary, trial: Trial) -> Array:
    """Describe a trial, and then its picture, by a few numbers. The first is the scorer's own merit."""
    assessment, kernel = trial.assessment, trial.blur.typical
    is_kind = np.array(KINDS) == trial.kind
    grey = scorer.patches[0].patch.encoded
    features = [
        assessment.merit,
        math.log(assessment.gain + 0.1),
        assessment.kept,
        assessment.kept * (trial.kind == "map"),
        math.log(255**2 * np.mean(assessment.weights**2 * assessment.change) + 1) / 4,
        math.log(kernels.major_sigma(kernel) * scorer.factor + 0.5) / 2,
        diffuseness(kernel) * (trial.kind == "path"),
        *is_kind,
        *is_kind * math.log1p(assessment.gain),
        *np.log(np.array([scorer.width, scorer.least_width]) * scorer.factor + 0.5),
        np.mean(abs(grey - np.quantile(grey, 0.75)) < _PAPER_TOLERANCE),
        *summary,
        *_misfit_and_contrast(scorer, trial),
    ]
    return np.array(features, np.float32)


def _misfit_and_contrast(scorer: Scorer, trial: Trial) -> Array:
    """Give the logs of the residual over the noise, and of the result's contrast over the input's.

    A wrong PSF can draw crisp false edges that the scorer believes, but it raises one of these.
    """
    ratios = []
    for each, (result, _) in zip(scorer.patches, trial.assessment.results, strict=True):
        residual = each.residual(trial.blur, trial.curve, result)[_RIM:-_RIM, _RIM:-_RIM]
        ratios.append([abs(residual).mean() / each.noise, result.std() / (each.patch.encoded.std() + 1e-6)])
    return np.log(np.add(ratios, 1e-3)).mean(0)
