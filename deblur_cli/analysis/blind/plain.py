"""The best blur of each parametric family: the spectrum proposes it, and the critic corrects its width."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from deblur_cli.analysis.blind.bench import Bench, Entry
from deblur_cli.analysis.blind.parametric import Params, Proposal
from deblur_cli.base.types import Array
from deblur_cli.psf.build import family_kernel
from deblur_cli.settings.blur import BlurSpec

FAMILIES = ("defocus", "motion", "gaussian", "moffat")
SMOOTH = ("gaussian", "moffat", "airy")
_BETAS = (1.7, 4.0)
# The spectrum overrates a smooth blur, so mostly narrower ones are tried.
_SCALES, _SCALE_LIMITS = (0.68, 0.84, 1.0, 1.14), (0.5, 1.2)
# The critic and the spectrum err independently, so a width between theirs beats either.
_CRITIC_SHARE = 0.75
# The critic hardly sees a profile's wings, so the spectrum has a say in them.
_COST_IN_DECIBELS = 0.01


def plain_entries(bench: Bench, families: Sequence[str]) -> list[Entry]:
    entries, lights = [], None
    for proposal in (each for family in families for each in bench.spectrum.propose(family)):
        if proposal.family in SMOOTH:
            # Smooth blurs all expect much the same past the border, so they share one guess.
            lights = lights or bench.critic.lights(_kernel(proposal, 0.9), bench.curve)
            entries.append(_smooth_entry(bench, proposal, lights))
        else:
            entries.append(
                bench.entry(BlurSpec(proposal.family, proposal.params), _kernel(proposal), bench.curve)
            )
    return entries


def enlarged(spec: BlurSpec, factor: int) -> BlurSpec:
    params = _scaled(dict(spec.params), factor)
    if "length" in params:
        # A line's ends are one pixel closer than its length, at any scale.
        params["length"] = round(params["length"] - factor + 1, 2)
    return replace(spec, params=params)


def _smooth_entry(bench: Bench, proposal: Proposal, lights: list[Array]) -> Entry:
    def score_of(each: Proposal, scale: float) -> float:
        return bench.critic.score(_kernel(each, scale), bench.curve, lights)

    scales, scores = list(_SCALES), [score_of(proposal, scale) for scale in _SCALES]
    near = slice(0, 3) if scores[1] < scores[2] else slice(1, 4)
    bend, slope, _ = np.polyfit(scales[near], scores[near], 2)
    if bend > 0:
        scales.append(float(np.clip(-slope / (2 * bend), *_SCALE_LIMITS)))
        scores.append(score_of(proposal, scales[-1]))
    score, scale = min(zip(scores, scales, strict=True))
    others = [bench.spectrum.with_beta(proposal, beta) for beta in _BETAS if proposal.family == "moffat"]
    tried = [(score, proposal), *((score_of(each, scale), each) for each in others)]
    score, best = min(tried, key=lambda pair: pair[0] + _COST_IN_DECIBELS * pair[1].cost)
    scale **= _CRITIC_SHARE
    return Entry(
        BlurSpec(best.family, _scaled(best.params, scale)),
        _kernel(best, scale),
        bench.curve,
        score,
        best.cost,
    )


def _kernel(proposal: Proposal, scale: float = 1) -> Array:
    return family_kernel(proposal.family, _scaled(proposal.params, scale))


def _scaled(params: Params, scale: float) -> Params:
    """The first parameter of every family is its size."""
    return params | {key: round(params[key] * scale, 2) for key in list(params)[:1]}
