"""The automatic λ.

Criteria that trust the model, such as SURE and GCV, fail on real files, whose noise is correlated
and whose PSF is imperfect. So λ follows a power law in a few robust statistics. Its coefficients
are fitted by `training/weights.py`, on pictures that no test uses.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cache

import numpy as np

from deblur_cli.analysis.spectrum import SceneModel, periodogram, sparsity, without_lamps
from deblur_cli.analysis.survey import Survey
from deblur_cli.base.networks import WEIGHTS
from deblur_cli.base.types import Array
from deblur_cli.execute.plan import Plan
from deblur_cli.operators.padded import mean_power


@dataclass(frozen=True)
class Evidence:
    quadratic: float
    """The best λ of the gradient penalty, if the scene followed its fitted spectrum."""
    features: Array
    noise: float
    """In units of full scale."""
    contrast: float
    channels: int
    contradicts_blur: bool

    def base(self, rule: str) -> float:
        """The natural size of the rule's λ, which the fitted law then corrects."""
        quadratic = self.quadratic
        if rule == "tv":
            return quadratic * self.noise * self.channels**0.5
        return quadratic * {"half-quadratic": self.noise, "coupling": 4}.get(rule, 1)

    def weight(self, rule: str) -> float:
        return self.base(rule) * math.exp(self.features @ _rules()[rule])


def gather_evidence(plan: Plan, survey: Survey) -> Evidence:
    windows = survey.windows(max(256, 4 * max(plan.reach[-2:]))) or [
        np.zeros((1,) * len(plan.reach), np.float32)
    ]
    if survey.ceiling and not survey.instrument:
        windows = [without_lamps(window, survey.limits[1]) for window in windows]
    basis, power = periodogram(windows)
    transfers = [mean_power(basis, blur.kernels).mean(0) for blur in plan.blurs]
    model = SceneModel.fit(basis, power / (plan.noises[0].sigma / plan.full_scale) ** 2, transfers[0])
    if len(transfers) > 1:
        shares = [(plan.sigma / noise.sigma) ** 2 for noise in plan.noises]
        model = model.seen_through(basis, np.tensordot(shares, transfers, 1), 1 / shares[0])
    noise = plan.sigma / plan.full_scale
    quadratic = model.best_weight()
    # An error in the PSF acts like noise that grows with the picture's contrast.
    mismatch = math.log1p((0.03 * plan.doubt / quadratic) ** 2)
    features = [
        1,
        math.log(quadratic) + 2.5,
        model.exponent - 1.4,
        model.severity() - 3,
        sparsity(windows) - 0.4,
        plan.doubt,
        math.log(noise) + 4.6,
        mismatch,
    ]
    channels = survey.planes[0].channels
    contrast = float(np.mean(power * basis.laplacian) / len(basis.shape) / channels) ** 0.5
    # A fitted law is not to be trusted far outside the range that it was fitted on.
    tame = np.clip(features, [1, -2.5, -1.2, -3, -0.3, 0, -2.4, 0], [1, 3, 1.2, 3, 0.8, 1, 2.4, 3])
    return Evidence(quadratic, tame, noise, contrast, channels, model.is_impossible())


@cache
def _rules() -> dict[str, list[float]]:
    return json.loads((WEIGHTS / "lambda.json").read_text("utf-8"))
