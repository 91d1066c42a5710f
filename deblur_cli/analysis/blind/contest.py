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
from deblur_cli.psf.build import family_kernel
from deblur_cli.settings.blur import BlurSpec

_PUNCHY = Curve(1.35, 0.65)
_CURVES = (SRGB, TYPICAL, _PUNCHY, Curve(2.2, 0.6), Curve(1.45, 0.2))
# Curves within about this many dB of the best one share in the result.
_CURVE_TOLERANCE = 0.08
# A kernel can hardly be told from its own refinement, so only one that ranks this much worse is refused.
_VETO = 0.3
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
        families = {"auto": plain.FAMILIES, "shake": ()}.get(spec.family, (spec.family,))
        self.entries = paths.streak_entries(bench, streak) if streak else plain.plain_entries(bench, families)
        if not streak and (spec.family == "shake" or (spec.family == "auto" and not self._looks_sharp())):
            curves = [bench.curve] if lead is None else [bench.curve, _PUNCHY if lead > 0 else TYPICAL]
            found = paths.path_entries(bench, curves, spec.params.get("size"), self._best_score())
            handicap = max(-(lead or 0), 0)
            found = [replace(e, score=e.score + handicap * (e.curve != bench.curve)) for e in found]
            # The spectrum cannot tell a path from its mirror image, so it has no say among them.
            self.entries.append(min(found, key=lambda each: each.score + haziness(each.kernel)))
            self.entries += paths.streak_entries(bench, None, self._best_score())
        self._rank()
        if not self._looks_sharp():
            self._refine_leader()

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

    def _best_score(self) -> float:
        return min((each.score for each in self.entries), default=np.inf)

    def _looks_sharp(self) -> bool:
        return self.bench.critic.spread < _SHARP_SPREAD and self._best_score() > -_SHARP_GAIN

    def _rank(self) -> None:
        self.entries = [self.entries[index] for index in np.argsort(judge.ranks(self.entries), kind="stable")]

    def _refine_leader(self) -> None:
        first, bench = self.entries[0], self.bench
        best = first if self.lead is None else self._with_best_curve(first, self.lead)
        if best.spec.family == "psf" and not self.streak:
            shake = bench.shake(best.curve)
            if best.curve != first.curve:
                best = self._unless_vetoed(best, shake.descend(best.kernel, 0, 0))
            best = self._unless_vetoed(best, shake.polish(best.kernel))
        self.entries[0] = best
        self._rank()

    def _unless_vetoed(self, old: Entry, kernel: Array) -> Entry:
        new = paths.path_entry(self.bench, kernel, old.curve)
        *_, before, after = judge.ranks([*self.entries, old, new])
        return replace(new, score=min(old.score, new.score)) if after < before + _VETO else old

    def _with_best_curve(self, entry: Entry, lead: float) -> Entry:
        score = partial(self.bench.critic.score, entry.kernel)
        scores = [score(curve) for curve in _CURVES]
        if lead < np.inf and (straight := score(STRAIGHT)) + lead < min(scores):
            return replace(entry, curve=STRAIGHT, score=min(straight, entry.score))
        return replace(entry, curve=_blend(_CURVES, scores), score=min(*scores, entry.score))


def _blend(curves: Sequence[Curve], scores: Sequence[float]) -> Curve:
    weights = np.exp((min(scores) - np.array(scores)) / _CURVE_TOLERANCE)
    mean = np.average([[each.gamma, each.shoulder] for each in curves], 0, weights)
    return Curve(*map(float, mean.round(2)))
