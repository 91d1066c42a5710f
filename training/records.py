"""Search whole cases for a PSF, and record what was tried. The scorer and the prior learn from that."""

from __future__ import annotations

import pickle
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TypeVar

import numpy as np

from deblur_cli.analysis.blind.patches import GreyPatch, Pyramid, salient_pyramids
from deblur_cli.analysis.blind.scorer import NO_BLUR, PatchScorer
from deblur_cli.analysis.blind.selection import Selection
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.base.types import Array
from deblur_cli.image.planes import planes_of
from deblur_cli.image.tone import IDENTITY, Curve
from deblur_cli.settings.options import Settings
from training.blurs import Estimate
from training.cases import Case, moved_onto
from training.scorer_examples import SIDE, TRIALS, Group, crops, group

T = TypeVar("T")
# What is sharp in these must not move with the result.
_SHARP_IN_PART = (
    *("moving", "misfocus", "caption", "slant", "spine", "depth"),
    *("graphic", "screen", "sharp", "clean"),
)
# The blur in these is real but meant, so they cannot teach the scorer.
_MEANT = ("finished", "bokeh")


@dataclass(frozen=True)
class Record:
    """The scorer's examples from one case, and the PSF that was found if that is worth using."""

    groups: list[Group]
    estimate: Estimate | None


def on_cases(
    work: Callable[[Case], T], case: Callable[[int], Case], folder: Path, numbers: Iterable[int]
) -> list[T]:
    """Do some work on each numbered case. Each result is kept in the folder, and made only once."""
    folder.mkdir(parents=True, exist_ok=True)
    paths = {number: folder / f"{number}.pickle" for number in numbers}
    for number, path in paths.items():
        if not path.exists():
            path.write_bytes(pickle.dumps(work(case(number))))
    return [pickle.loads(path.read_bytes()) for path in paths.values()]


def pyramids(case: Case) -> list[Pyramid]:
    """Choose a case's patches, as the estimator would."""
    return salient_pyramids(ImageStatistics(planes_of(case.source), 255))


def select(case: Case, vary: str) -> Selection:
    """Run the estimator on a case, as it would on a photograph."""
    selection = Selection(pyramids(case), Settings(), True, vary, None)
    selection.try_candidates()
    return selection


def record(case: Case) -> Record:
    """Search a case for one PSF, and label the trials of the winner and of a few losers."""
    if case.kind in _MEANT:
        return Record([], None)
    search, rng = select(case, "no").search, np.random.default_rng(case.data.size)
    best, scorer = search.best, search.scorer(search.best.factor)
    losers = [fit for fit in search.fits if fit is not best and fit.factor <= best.factor]
    tried = [fit.binned(best.factor) for fit in (best, *(losers[n] for n in rng.permutation(len(losers))))]
    whole, groups = GreyPatch.of(case.sharp, search.curve, 0, factor=best.factor).encoded, []
    for each in scorer.patches:
        sharp, stays = whole[each.layout.window], case.kind in _SHARP_IN_PART
        groups += _groups(each, sharp, tried[: TRIALS - 1], search.curve, stays, rng)
    if case.kernel is None or case.kernel.size == 1 or best.factor > 1 or search.gain(best) < 1:
        return Record(groups, None)
    return Record(groups, Estimate(case.kernel, best.kernel, 0.7))


def _groups(
    trials: PatchScorer,
    sharp: Array,
    tried: Sequence[Array],
    curve: Curve,
    stays: bool,
    rng: np.random.Generator,
) -> list[Group]:
    given = trials.patch.encoded
    if min(given.shape) < SIDE:
        return []
    outcomes = [(NO_BLUR, IDENTITY, given, sharp)]
    for kernel in tried:
        result = trials.solve(kernel, curve, rng.uniform(0.4, 1))
        outcomes.append((kernel, curve, result, sharp if stays else moved_onto(sharp, result)))
    whole = group(trials, outcomes, None)
    order = [0, *np.resize(np.arange(1, len(outcomes)), TRIALS - 1)]
    count = min(given.size // SIDE**2, 8)
    return crops(Group(whole.planes[order], whole.moments[order], whole.width), count, rng)
