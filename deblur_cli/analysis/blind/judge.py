"""Three small linear models, fitted by `training/judge.py`: which blur is best, and how sure that is."""

from __future__ import annotations

import json
import math
from collections.abc import Sequence
from functools import cache

import numpy as np
from scipy.special import expit

from deblur_cli.analysis.blind.bench import Bench, Entry
from deblur_cli.analysis.blind.kernel_fit import haziness
from deblur_cli.analysis.blind.plain import SMOOTH
from deblur_cli.base.networks import WEIGHTS
from deblur_cli.base.types import Array
from deblur_cli.psf import families, kernels

# A worse fit of the spectrum counts by its logarithm, in these units of likelihood.
_COST_UNIT = 25
# A cell is harmed if its error grows by this share of the picture's contrast.
_HARM = 0.02


def ranking_signs(entries: Sequence[Entry]) -> Array:
    """The spectrum sees zeros that the edges hide, but a free-form kernel can fit any spectrum."""
    least = min(each.cost for each in entries)
    rows = []
    for each in entries:
        excess, family = min(math.log1p((each.cost - least) / _COST_UNIT), 4), each.spec.family
        is_path, is_smooth = family == "psf", family in SMOOTH
        rows.append(
            [
                each.score,
                excess,
                is_path,
                _haze(each),
                is_smooth,
                family == "motion",
                each.is_polished,
            ]
        )
    return np.array(rows, float)


def verdict_signs(bench: Bench, ranked: Sequence[Entry]) -> Array:
    """What the critic and the spectrum make of the best blur; its width, and the one the critic sees.

    The worst and the sharpest parts betray a sharp subject before a blurred background.
    """
    best, excesses = ranked[0], ranking_signs(ranked)[:, 1]
    plain = [excess for each, excess in zip(ranked, excesses, strict=True) if each.spec.family != "psf"]
    # A true path fits the spectrum far better than any plain blur.
    lead = min(plain) - excesses[0] if plain and best.spec.family == "psf" else 0
    before, after = bench.critic.untouched, bench.critic.opinion(best.kernel, best.curve)
    changes = 10 * np.log10(after.errors / before.errors)
    harmed = np.mean(np.sqrt(after.errors) - np.sqrt(before.errors) > _HARM)
    promises = np.arcsinh(
        [before.decibels - after.decibels, -before.quantile(changes, 0.5), -before.quantile(changes, 0.9)]
    )
    widths = (
        kernels.spread(best.kernel),
        bench.critic.spread,
        np.exp(before.quantile(before.spreads, 0.1)) - 0.5,
    )
    found, seen, sharpest = (math.log(bench.factor * max(each, 0) + 0.5) for each in widths)
    fit = math.log1p(max(bench.spectrum.cost(families.none()) - best.cost, 0) / _COST_UNIT) / 2
    looks = [min(found, 0.8), min(seen, 0.8), min(sharpest, 1.2), abs(found - seen)]
    is_path, foreseen = best.spec.family == "psf", max(each.foreseen_loss for each in ranked)
    path = [is_path, _haze(best), lead, is_path * math.log1p(foreseen)]
    return np.array([1, *promises, harmed**0.5, fit, *looks, *path])


def ranks(entries: Sequence[Entry]) -> Array:
    """About the error of each one's result in dB, up to a constant."""
    return ranking_signs(entries) @ _models()["ranking"]


def is_worth_undoing(signs: Array) -> bool:
    """The picture is likely blurred, the blur is likely to help, and the critic expects no harm."""
    _, promise, *_ = signs
    return promise > 0 and min(chance("helps", signs), chance("blurred", signs)) > 0.5


def chance(question: str, signs: Array) -> float:
    """That the best blur `helps`, or that the picture is `blurred`."""
    return float(expit(signs @ _models()[question]))


def _haze(entry: Entry) -> float:
    """A failed search leaves a haze, which raises the contrast and so pleases the critic."""
    return haziness(entry.kernel) if entry.spec.family == "psf" else 0


@cache
def _models() -> dict[str, list[float]]:
    return json.loads((WEIGHTS / "judge.json").read_text())
