"""The automatic regularisation weight λ.

Criteria that trust the model, such as SURE and GCV, fail on real files, whose noise is correlated
and whose PSF is imperfect. So λ follows a power law in a few robust statistics. Its coefficients
are fitted by `training/lambda_rules.py`.
"""

from __future__ import annotations

import json
import math
from dataclasses import dataclass
from functools import cache

from deblur_cli.base.networks import WEIGHTS
from deblur_cli.methods.method import Evidence


@dataclass(frozen=True)
class PowerLaw:
    """The rule for one kind of penalty's regularisation weight. Call it with the picture's statistics."""

    name: str
    factor: float = 1
    noise_power: int = 0
    channel_power: float = 0

    def base(self, evidence: Evidence) -> float:
        """Return the natural size of this penalty's λ, which the fitted law then corrects."""
        units = evidence.noise**self.noise_power * evidence.channels**self.channel_power
        return evidence.quadratic * self.factor * units

    def __call__(self, evidence: Evidence) -> float:
        """Return the automatic λ."""
        return self.base(evidence) * math.exp(evidence.statistics @ _coefficients()[self.name])


TV = PowerLaw("tv", noise_power=1, channel_power=0.5)
WIENER = PowerLaw("wiener")
QUADRATIC = PowerLaw("quadratic")
HALF_QUADRATIC = PowerLaw("half-quadratic", noise_power=1)
COUPLING = PowerLaw("coupling", factor=4)


@cache
def _coefficients() -> dict[str, list[float]]:
    return json.loads((WEIGHTS / "lambda.json").read_text("utf-8"))
