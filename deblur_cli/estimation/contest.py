"""Candidates of every family, each refined and scored by the critic."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from deblur_cli.estimation.critic import Critic
from deblur_cli.estimation.noise import Blocks, photograph_noise
from deblur_cli.estimation.parametric import Proposal, SpectrumFit
from deblur_cli.estimation.shake import Shake
from deblur_cli.model import Array
from deblur_cli.psf import kernels
from deblur_cli.psf.build import family_kernel
from deblur_cli.settings.blur import BlurSpec

WINDOW, _USUAL_SHAKE = 384, 27
_FAMILIES = ("defocus", "motion", "gaussian", "moffat")
_SMOOTH = ("gaussian", "moffat", "airy")
_DOUBT = {"defocus": 0.3, "motion": 0.3, "box": 0.3, "psf": 0.8}
Windows = Callable[[int, int], list[Array]]
"""The most telling grey windows, given their side and how many."""


@dataclass(frozen=True)
class Candidate:
    label: str
    spec: BlurSpec
    kernel: Array
    score: float = 0
    """About the error of the result in dB, up to a constant."""

    @property
    def doubt(self) -> float:
        return _DOUBT.get(self.spec.family, 0.5)


def ranked_candidates(spec: BlurSpec, windows: Windows, short_side: int) -> list[Candidate]:
    """Best first, with no blur among them.

    A wide blur is sought in a binned picture, where it has a size that the critic knows.
    """
    fine = Contest(windows(WINDOW, 3), 1, spec.family)
    coarse = [factor for factor in (4, 2) if short_side >= 180 * factor and fine.widest > 2 * factor]
    for factor in (*coarse, 1):
        contest = fine if factor == 1 else Contest(windows(WINDOW * factor, 1), factor, spec.family)
        found = contest.parametric()
        nothing, best = found[0], min(found[1:], key=lambda each: each.score)
        if (
            nothing.score - best.score > 0.8
            and kernels.spread(best.kernel) > 3 * contest.factor
            and spec.family != "box"
        ):
            break
    if spec.family in ("auto", "shake"):
        found = found if spec.family == "auto" else found[:1]
        rival = min(each.score for each in found) if spec.family == "auto" else np.inf
        found.append(contest.shake(spec.params.get("size"), rival, fine))
    return sorted({each.label: each for each in found}.values(), key=lambda each: each.score)


class Contest:
    """At one scale. Candidates come out in the picture's own pixels."""

    def __init__(self, windows: Sequence[Array], factor: int, family: str) -> None:
        self.factor, self.windows = factor, [_binned(window, factor) for window in windows]
        blocks, least = Blocks.of(self.windows, (0, 1)), 1e-4 * float(np.ptp(windows[0])) + 1e-12
        self.white, self.noise = max(blocks.white_level(), least), max(photograph_noise(blocks)[0], least)
        self.spectrum = SpectrumFit(self.windows, min(self.white, self.noise), self.noise)
        # A real camera's blur fits no model exactly, so its trials are made gentler.
        self.critic_noise = self.noise * (2 if factor > 1 or self.noise > 2 * self.white else 1)
        self.critic = Critic(
            [_middle(window, 288) for window in self.windows[: 2 if factor == 1 else 1]],
            self.critic_noise,
            25,
        )
        families = _FAMILIES if family in ("auto", "shake") else (family,)
        self.proposals = [Proposal("none", {}, self.spectrum.cost(np.ones((1, 1))))]
        self.proposals += [proposal for each in families for proposal in self.spectrum.propose(each)]
        self.least_cost = min(proposal.cost for proposal in self.proposals)

    @cached_property
    def widest(self) -> float:
        """The largest spread among the blurs that fit the spectrum at all well."""
        limit = self.least_cost + 0.5 * (self.proposals[0].cost - self.least_cost)
        return max(
            kernels.spread(family_kernel(each.family, each.params))
            for each in self.proposals
            if each.cost <= limit
        )

    def parametric(self) -> list[Candidate]:
        """No blur, then the best of each family."""
        return [self._candidate(proposal) for proposal in self.proposals]

    def shake(self, size: int | None, rival: float, fine: Contest) -> Candidate:
        """A small kernel falls into a wrong minimum if given much room, so two sizes are tried."""
        shake, most = Shake(self.windows[0], self.noise), min(self.windows[0].shape) // 3
        size = size and max(size // self.factor, 5)
        found = [self._judged(shake.estimate(size or min(_USUAL_SHAKE, most)))]
        if not size and most > _USUAL_SHAKE:
            roomy = shake.estimate_if_wider(min(51 if most < 100 else 69, most), _USUAL_SHAKE)
            found += [] if roomy is None else [self._judged(roomy)]
        score, kernel = min(found, key=_first)
        if max(found[-1][1].shape) > 36 and kernel is not found[-1][1]:
            # The critic is unfair to kernels wider than it was trained on, so it looks again at half size.
            half = Critic([_binned(self.windows[0], 2)], self.critic_noise / 2, 41)
            gain = half.score(kernels.halved(kernel)) - half.score(kernels.halved(found[-1][1]))
            narrow, wide = (self.spectrum.cost(each) for each in (kernel, found[-1][1]))
            gain += _evidence(narrow - wide) - _evidence(wide - narrow)
            if gain > 0.3:
                return self._finished(score - gain, shake.polish(found[-1][1], 4), rival, fine)
        if score < rival + 0.5:
            polished = self._judged(shake.polish(kernel, 4))
            # The critic cannot tell kernels this alike apart, so it only vetoes.
            if polished[0] < score + 0.5:
                score, kernel = min(score, polished[0]), polished[1]
        return self._finished(score, kernel, rival, fine)

    def _finished(self, score: float, kernel: Array, rival: float, fine: Contest) -> Candidate:
        # With so many free values, a true path fits the spectrum far better than any plain blur.
        score += _evidence(self.spectrum.cost(kernel) + 100 - self.least_cost)
        if self.factor > 1:
            kernel = Shake(fine.windows[0], fine.noise).enlarge(kernel, self.factor, refine=score < rival)
        # Centred, so that the picture does not move.
        kernel = kernels.shifted(kernel, -kernels.centroid(kernel)).round(7)
        return Candidate("shake", BlurSpec("psf", values=kernel), kernel, score)

    def _judged(self, kernel: Array) -> tuple[float, Array]:
        """A free-form kernel can fit anything, so it must beat a plain one by a margin."""
        kernel = kernels.shifted(kernel, -kernels.centroid(kernel).round())
        return self.critic.score(kernel) + 0.25, kernel

    def _candidate(self, proposal: Proposal) -> Candidate:
        score, scale = (
            self._best_width(proposal) if proposal.family in _SMOOTH else (self._score(proposal, 1), 1)
        )
        params = _scaled(proposal.params, scale * self.factor)
        if "length" in params:
            # A line's ends are one pixel closer than its length, at any scale.
            params["length"] = round(params["length"] - self.factor + 1, 2)
        spec = BlurSpec(proposal.family, params)
        return Candidate(
            str(spec),
            spec,
            family_kernel(spec.family, params),
            score + _evidence(proposal.cost - self.least_cost),
        )

    def _score(self, proposal: Proposal, scale: float) -> float:
        kernel = family_kernel(proposal.family, _scaled(proposal.params, scale))
        return self.critic.score(kernel, self.margins if proposal.family in _SMOOTH else None)

    @cached_property
    def margins(self) -> Array:
        """Smooth blurs all expect much the same past the border, so they share one guess."""
        smooth = min((each for each in self.proposals if each.family in _SMOOTH), key=lambda each: each.cost)
        return self.critic.with_margins(family_kernel(smooth.family, _scaled(smooth.params, 0.9)))

    def _best_width(self, proposal: Proposal) -> tuple[float, float]:
        """The best score, and the factor for the proposal's width."""
        scales = [0.68, 0.84, 1.0, 1.14]
        scores = [self._score(proposal, scale) for scale in scales]
        near = slice(0, 3) if scores[1] < scores[2] else slice(1, 4)
        bend, slope, _ = np.polyfit(scales[near], scores[near], 2)
        if bend > 0:
            scales.append(float(np.clip(-slope / (2 * bend), 0.5, 1.2)))
            scores.append(self._score(proposal, scales[-1]))
        score, scale = min(zip(scores, scales, strict=True))
        # The critic and the spectrum err independently, so a width between theirs beats either.
        return score, scale * min(scale**-0.35, 1.06)


def _evidence(excess: float) -> float:
    """A worse fit of the spectrum, in the critic's units. It sees zeros that the edges hide."""
    return min(0.45 * float(np.log1p(max(excess, 0) / 25)), 1.6)


def _first(pair: tuple[float, object]) -> float:
    return pair[0]


def _scaled(params: dict[str, float], scale: float) -> dict[str, float]:
    """The first parameter of every family is its size."""
    return params | {key: round(params[key] * scale, 2) for key in list(params)[:1]}


def _middle(window: Array, side: int) -> Array:
    top, left = (max(0, (size - side) // 2) for size in window.shape)
    return window[top : top + side, left : left + side]


def _binned(window: Array, factor: int) -> Array:
    rows, cols = (size // factor for size in window.shape)
    return window[: factor * rows, : factor * cols].reshape(rows, factor, cols, factor).mean((1, 3))
