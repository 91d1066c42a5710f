"""Blurs of every family compete, and the camera's curve is fitted along with the leader."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from deblur_cli.analysis.blind import judge, paths, plain
from deblur_cli.analysis.blind.bench import Bench, Entry
from deblur_cli.analysis.blind.kernel_fit import haziness
from deblur_cli.analysis.blind.streaks import Streak
from deblur_cli.base.types import Array
from deblur_cli.image.tone import SRGB, STRAIGHT, TYPICAL, Curve
from deblur_cli.psf import kernels
from deblur_cli.psf.build import family_kernel
from deblur_cli.settings.blur import BlurSpec

_PUNCHY = Curve(1.35, 0.65)
_CURVES = (SRGB, TYPICAL, _PUNCHY, Curve(2.2, 0.6), Curve(1.45, 0.2))
# Curves within about this many dB of the best one share in the result.
_CURVE_TOLERANCE = 0.08
# Polishing can make up about this many dB on the leader.
_CLOSE = 0.4
# A draft that is foreseen to lose more dB than the first is given a rival from within the second.
_POOR, _NEAR = 0.7, 1.5
# A fit of the spectrum that is clearly better than another, in units of likelihood.
_CLEAR_FIT = 60
# The critic learned on few paths of more spread than this.
_LONG = 12
_LEAST_KEPT = 0.6
# A picture whose blur looks narrower than this, and that no plain blur gains this many dB on, is sharp.
_SHARP_SPREAD, _SHARP_GAIN = 0.4, 0.4


@dataclass(frozen=True)
class Candidate:
    """In the picture's own pixels."""

    label: str
    spec: BlurSpec
    kernel: Array
    score: float = 0
    """About the error of the result in dB, relative to the picture as it is."""


class Contest:
    """`lead` is how far the file's kind favours a curve over none, in dB. With None, the curve is given."""

    def __init__(
        self, bench: Bench, spec: BlurSpec, lead: float | None, streak: Streak | None = None
    ) -> None:
        self.bench, self.lead, self.streak = bench, lead, streak
        self.runners_up: list[Entry] = []
        families = {"auto": plain.FAMILIES, "shake": ()}.get(spec.family, (spec.family,))
        self.entries = paths.streak_entries(bench, streak) if streak else plain.plain_entries(bench, families)
        if not streak and (spec.family == "shake" or (spec.family == "auto" and not self._looks_sharp())):
            best, *self.runners_up = self._paths(spec.params.get("size"))
            self.entries.append(best)
            if self._outgrows_the_critic(best):
                self.bench, self.runners_up = Bench(bench.places, 2, bench.curve), []
                self.entries = [paths.path_entry(self.bench, kernels.halved(best.kernel), best.curve)]
            lamps = paths.streak_entries(self.bench, None, self._best_score())
            self.entries += lamps
            self.runners_up += lamps[:1]
        self._rank()
        if not self._looks_sharp():
            self._refine()

    def signs(self) -> Array:
        return judge.verdict_signs(self.bench, self.entries)

    def candidates(self) -> list[Candidate]:
        """Best first, with one free-form kernel among them."""
        ranks = judge.ranks(self.entries)
        found: dict[str, Candidate] = {}
        for entry, score in zip(self.entries, ranks - ranks[0] + self.entries[0].score, strict=True):
            if entry.spec.family != "psf":
                spec = plain.enlarged(entry.spec, self.bench.factor)
                found.setdefault(
                    str(spec), Candidate(str(spec), spec, family_kernel(spec.family, spec.params), score)
                )
            elif "shake" not in found:
                kernel = paths.in_own_pixels(self.bench, entry, refine=not found)
                found["shake"] = Candidate("shake", BlurSpec("psf", values=kernel), kernel, score)
        return list(found.values())

    def _paths(self, size: int | None) -> list[Entry]:
        bench, lead = self.bench, self.lead
        curves = [bench.curve] if lead is None else [bench.curve, _PUNCHY if lead > 0 else TYPICAL]
        found, handicap = paths.path_entries(bench, curves, size, self._best_score()), max(-(lead or 0), 0)
        found = [replace(each, score=each.score + handicap * (each.curve != bench.curve)) for each in found]
        # The spectrum cannot tell a path from its mirror image, so it has no say among them.
        return sorted(found, key=lambda each: each.score + haziness(each.kernel))

    def _outgrows_the_critic(self, path: Entry) -> bool:
        """A long path that alone explains the spectrum, but loses, is judged again at half the scale."""
        is_long = self.bench.factor == 1 and kernels.spread(path.kernel) > _LONG
        return is_long and self._fits_clearly(path) and path.score > self._best_score()

    def _fits_clearly(self, path: Entry) -> bool:
        return all(path.cost < each.cost - _CLEAR_FIT for each in self.entries if each.spec.family != "psf")

    def _best_score(self) -> float:
        return min((each.score for each in self.entries), default=np.inf)

    def _looks_sharp(self) -> bool:
        return self.bench.critic.spread < _SHARP_SPREAD and self._best_score() > -_SHARP_GAIN

    def _rank(self) -> None:
        self.entries = [self.entries[index] for index in np.argsort(judge.ranks(self.entries), kind="stable")]

    def _refine(self) -> None:
        if path := None if self.streak else self._hopeful_path():
            # The curve is judged best under a kernel that is nearly right.
            draft = self._with_best_curve(self._best_draft(path))
            best = paths.polished_entry(self.bench, draft, paths.rounds_for(self.bench))
            if not _has_collapsed(best, path):
                self.entries.append(best)
            self._rank()
        if not self.entries[0].is_polished:
            self.entries[0] = self._with_best_curve(self.entries[0])

    def _best_draft(self, path: Entry) -> Entry:
        """One round on the path and, if that looks poor, on a line that fits better or on a runner-up."""
        drafts = [paths.polished_entry(self.bench, path, 1)]
        if drafts[0].foreseen_loss > _POOR:
            lines = [each for each in self.entries if each.spec.family == "motion" and each.cost < path.cost]
            near = [each for each in self.runners_up if each is not path and each.score < path.score + _NEAR]
            seeds = sorted(lines, key=lambda each: each.cost) + sorted(near, key=lambda each: each.score)
            drafts += [paths.polished_entry(self.bench, seed, 1) for seed in seeds[:1]]
        return min(drafts, key=lambda each: each.score + each.foreseen_loss)

    def _hopeful_path(self) -> Entry | None:
        """The best path, if it leads or nearly does, or if only a path explains the spectrum."""
        ranked = list(zip(self.entries, judge.ranks(self.entries), strict=True))
        # Where the bench is reduced, the blur is wide, and a narrow plain one cannot be right.
        close = _CLOSE if self.bench.factor == 1 else _NEAR
        hopeful = (
            each
            for each, rank in ranked
            if each.spec.family == "psf" and (rank < ranked[0][1] + close or self._fits_clearly(each))
        )
        return next(hopeful, None)

    def _with_best_curve(self, entry: Entry) -> Entry:
        if (lead := self.lead) is None:
            return entry
        score = partial(self.bench.critic.score, entry.kernel)
        scores = [score(curve) for curve in _CURVES]
        if lead < np.inf and (straight := score(STRAIGHT)) + lead < min(scores):
            return replace(entry, curve=STRAIGHT, score=min(straight, entry.score))
        return replace(entry, curve=_blend(_CURVES, scores), score=min(*scores, entry.score))


def _has_collapsed(polished: Entry, path: Entry) -> bool:
    """Most of the path is gone, and neither the spectrum nor the critic sees a clear gain in that."""
    has_shrunk = kernels.spread(polished.kernel) < _LEAST_KEPT * kernels.spread(path.kernel)
    return has_shrunk and polished.cost > path.cost and polished.score > path.score - _CLOSE


def _blend(curves: Sequence[Curve], scores: Sequence[float]) -> Curve:
    weights = np.exp((min(scores) - np.array(scores)) / _CURVE_TOLERANCE)
    mean = np.average([[each.gamma, each.shoulder] for each in curves], 0, weights)
    return Curve(*map(float, mean.round(2)))
