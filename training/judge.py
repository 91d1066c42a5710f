"""Fit the estimator's three linear models to records of its own work on held-back pictures."""

from __future__ import annotations

import json
import pickle
from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.optimize import minimize
from scipy.special import expit, softmax

from deblur_cli.analysis.blind.judge import is_worth_undoing
from deblur_cli.base.networks import WEIGHTS
from deblur_cli.base.types import Array
from deblur_cli.psf import kernels
from training.blurs import Estimate
from training.cases import case
from training.records import Record, record
from training.scenes import Scenes

# A blur helps if undoing it gains this many dB, and a picture is blurred from this spread in pixels.
_LEAST_GAIN, _LEAST_SPREAD = 0.2, 0.8
# Which way each of the verdict's signs may count. With so few records, a free fit gets some backwards.
_WAYS = (0, 1, 1, 1, -1, 0, 1, 1, 1, -1, 0, -1, 1, -1)
_FIRST_RANKING = np.array([1, 0.6, 0.3, 1, 0, 0, -0.5])


def records(held_back: Scenes, path: Path, numbers: range) -> list[Record]:
    done: list[Record] = pickle.loads(path.read_bytes()) if path.exists() else []
    for number in numbers[len(done) :]:
        done.append(record(case(held_back, number)))
        path.write_bytes(pickle.dumps(done))
    return done


def estimates(done: Sequence[Record]) -> list[Estimate]:
    """The estimator's kernels that would be used, for the prior to train on."""
    useful = [each for each in done if each.gain > _LEAST_GAIN and _is_blurred(each)]
    return [Estimate(each.true, each.found, 0.85 if each.is_path else 0.55) for each in useful]


def train(done: Sequence[Record]) -> None:
    signs = np.array([each.verdict_signs for each in done])
    models = {
        "ranking": _ranking([each for each in done if _is_blurred(each) and each.kind != "subject"]),
        "helps": _logistic(signs, np.array([_helps(each) for each in done])),
        "blurred": _logistic(signs, np.array([_is_blurred(each) for each in done])),
    }
    (WEIGHTS / "judge.json").write_text(
        json.dumps({k: v.round(3).tolist() for k, v in models.items()}) + "\n"
    )


def assess(done: Sequence[Record]) -> None:
    """On records that the models were not fitted to."""
    models, signs = (
        json.loads((WEIGHTS / "judge.json").read_text()),
        np.array([each.verdict_signs for each in done]),
    )
    helps, blurred = (expit(signs @ models[name]) for name in ("helps", "blurred"))
    gains, acts = np.array([each.gain for each in done]), np.array(list(map(is_worth_undoing, signs)))
    confidence = np.where(acts, helps, np.maximum(blurred, 1 - blurred))
    right = np.where(
        acts, [_helps(each) for each in done], (blurred > 0.5) == [_is_blurred(each) for each in done]
    )
    for name, among in (("90% or more", confidence >= 0.9), ("under 90%", confidence < 0.9)):
        print(f"verdicts at {name}: {right[among].sum()} of {among.sum()} right")
    kinds = np.array([each.kind for each in done])
    for kind in dict.fromkeys(kinds):
        got = (gains * acts)[kinds == kind]
        restored = f"{acts[kinds == kind].sum()} of {len(got)} restored"
        print(f"{kind}: {restored}, {got.mean():+.2f} dB, least {got.min():+.2f}")


def _is_blurred(each: Record) -> bool:
    return kernels.spread(each.true) > _LEAST_SPREAD


def _helps(each: Record) -> bool:
    """Denoising alone gains a little, and is no reason to touch a sharp picture."""
    return each.gain > _LEAST_GAIN and _is_blurred(each)


def _ranking(done: Sequence[Record]) -> Array:
    """The weights under which a soft choice loses least. The critic's stays 1, so ranks are in dB."""

    def loss(free: Array) -> float:
        weights = np.r_[1, free]
        losses = [
            softmax(-6 * each.ranking_signs @ weights) @ (each.errors - each.errors.min()).clip(max=4)
            for each in done
        ]
        return float(np.sum(losses) + 2 * np.sum((weights - _FIRST_RANKING) ** 2))

    return np.r_[1, minimize(loss, _FIRST_RANKING[1:]).x]


def _logistic(signs: Array, truths: Array) -> Array:
    def loss(weights: Array) -> float:
        odds = signs @ weights
        return float(np.sum(np.logaddexp(0, odds) - truths * odds) + 0.08 * weights[1:] @ weights[1:])

    bounds = [(0 if way > 0 else None, 0 if way < 0 else None) for way in _WAYS]
    return minimize(loss, np.zeros(signs.shape[1]), bounds=bounds).x
