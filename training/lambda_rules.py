"""Fit the power laws that choose λ, so that they lose the least PSNR against the best λ."""

from __future__ import annotations

import json
import math
from dataclasses import replace
from pathlib import Path

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.optimize import minimize
from scipy.signal import fftconvolve

from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.decisions.noise import data_doubt
from deblur_cli.engine.decisions.regularisation import gather_evidence
from deblur_cli.engine.tiles.patch import read_patch
from deblur_cli.engine.tiles.solve import solve_patch
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import Source
from deblur_cli.methods.parts.weight import PowerLaw
from deblur_cli.settings.options import combine, parse_layer
from training.blurs import random_blur
from training.scenes import Scenes
from training.shots import plain_shot

# Rule: a method that follows it, the number of pictures, their side, and --set keys that save time.
# tv comes first, because tv-split's μ follows it.
RULES: dict[str, tuple[str, int, int, dict[str, float]]] = {
    "tv": ("tv", 500, 156, {}),
    "wiener": ("wiener", 350, 156, {}),
    "quadratic": ("projection", 300, 156, {"cg-tolerance": 0.5}),
    "half-quadratic": ("hq", 70, 100, {"iterations": 5, "cg-tolerance": 0.3}),
    "coupling": ("tv-split", 45, 84, {"denoise-steps": 20, "max-iterations": 25}),
}
OFFSETS = np.linspace(-2.4, 2.4, 7)
NARROW = {"coupling": 0.5}
"""Far from its base, tv-split is very slow."""


def train(scenes: Scenes, folder: Path, share: float, seed: int) -> None:
    """Fit each rule to this share of its usual number of pictures, and write it to the folder."""
    path = folder / "lambda.json"
    for rule, (_, count, _, _) in RULES.items():
        rng = np.random.default_rng(seed)
        rows = [_losses(rule, scenes, rng) for _ in range(math.ceil(share * count))]
        law = _fit(rule, np.array([row[0] for row in rows]), [row[1] for row in rows])
        path.write_text(json.dumps(json.loads(path.read_text()) | {rule: law.round(4).tolist()}) + "\n")


def _fit(rule: str, features: Array, curves: list[CubicSpline]) -> Array:
    def losses(law: Array) -> Array:
        offsets = (features @ law).clip(curves[0].x[0], curves[0].x[-1])
        return np.array([curve(offset) for curve, offset in zip(curves, offsets, strict=True)]).clip(0)

    def cost(law: Array) -> float:
        return float(np.log1p(losses(law)).mean() + 0.3 / len(curves) * law[1:] @ law[1:])

    law = minimize(cost, np.zeros(features.shape[1])).x
    print(
        f"λ, {rule}: half, 9 in 10 and 97% lose under",
        np.quantile(losses(law), [0.5, 0.9, 0.97]).round(2),
        flush=True,
    )
    return law


def _losses(rule: str, scenes: Scenes, rng: np.random.Generator) -> tuple[Array, CubicSpline]:
    """One picture's features, and its loss in dB against the log of λ over the rule's base."""
    method, _, side, options = RULES[rule]
    messy, kind = rng.random() < 0.4, "photo" if rng.random() < 0.85 else None
    while abs(np.diff(scene := scenes.patch(rng, side, kind))).mean() < 0.015:
        pass
    true, stated = random_blur(rng, side / 6, rng.uniform(0.4, 1.4) * messy * (rng.random() < 0.85))
    margins = [(size // 2,) * 2 for size in true.shape]
    shot = plain_shot(
        scene, lambda each: fftconvolve(np.pad(each, margins, "symmetric"), true, "valid"), rng, messy, 1.1
    )
    data, scene = shot.data[6:-6, 6:-6], shot.sharp[6:-6, 6:-6]
    source = Source((data * 255).round().astype(np.uint8), "YX")
    # Where the noise looks white nothing betrays a wrong PSF, and the rule takes the user's word.
    kernel = stated if data_doubt(ImageStatistics(planes_of(source), 255)) > 0.3 else true
    settings = combine(parse_layer({"psf": kernel, "method": method, "set": options}))
    analysis = analyse(Inputs((source,)), settings)
    stats, recipe = analysis.leading.stats, decide(analysis, settings).leading
    evidence, law = gather_evidence(recipe.degradation, stats, stats), recipe.method.weight
    assert isinstance(law, PowerLaw)
    patch = read_patch(recipe, stats.planes, stats.planes[0].whole, analysis.per_pixel)
    offsets = OFFSETS * NARROW.get(rule, 1)
    results = [
        solve_patch(replace(recipe, lambda_=law.base(evidence) * np.exp(offset)), patch)[0]
        for offset in offsets
    ]
    errors = [10 * np.log10(np.mean((result[0] - 255 * scene) ** 2) + 1) for result in results]
    least = CubicSpline(offsets, errors)(np.linspace(offsets[0], offsets[-1], 200)).min()
    return evidence.statistics, CubicSpline(offsets, np.array(errors) - least)
