"""Run the estimator on whole cases, and record what it tried. The scorer and the verdict learn from that."""

from __future__ import annotations

import pickle
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from deblur_cli.analysis.blind.patches import GreyPatch, salient_pyramids
from deblur_cli.analysis.blind.scorer import NO_BLUR, PatchScorer, Scorer
from deblur_cli.analysis.blind.search import Search
from deblur_cli.analysis.blind.selection import Selection
from deblur_cli.analysis.blind.verdict import Trial
from deblur_cli.analysis.field.blur_map import Summary
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.base.types import Array
from deblur_cli.image.planes import planes_of
from deblur_cli.image.tone import IDENTITY, Curve
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.options import Settings
from training.cases import Case, case, moved_onto, needs_restoring
from training.scenes import Scenes
from training.scorer_examples import SIDE, TRIALS, Group, crops, group

# What is sharp in these must not move with the result.
_SHARP_IN_PART = (
    *("moving", "misfocus", "caption", "slant", "spine", "depth"),
    *("graphic", "screen", "sharp", "clean"),
)
# The blur in these is real but meant, so they can teach the verdict but not the scorer.
_MEANT = ("finished", "bokeh")
# The camera turns in these.
_TURNING = ("roll", "street")


@dataclass(frozen=True)
class Record:
    """The trials on one case's frame, and the sharp patch that goes with each of the scorer's."""

    kind: str
    kernel: Array | None
    scorer: Scorer
    trials: list[Trial]
    usual: int
    """So many of the trials are made unasked. The others show what the estimator's shortcuts cost."""
    summary: Summary
    sharp: list[Array]
    groups: list[Group]


def records(scenes: Scenes, folder: Path, numbers: Sequence[int]) -> Iterator[Record]:
    """Yield the record of each numbered case. Each is kept in the folder, and made only once."""
    folder.mkdir(parents=True, exist_ok=True)
    for number in numbers:
        path = folder / f"{number}.pickle"
        if not path.exists():
            path.write_bytes(pickle.dumps(_record(case(scenes, number), np.random.default_rng(number))))
        yield pickle.loads(path.read_bytes())


def _record(case: Case, rng: np.random.Generator) -> Record:
    search = Search(
        salient_pyramids(ImageStatistics(planes_of(case.source), 255)), Settings(), is_photograph=True
    )
    selection = Selection(search, "auto", None)
    scorer, usual, kinds = selection.scorer, len(selection.trials), {each.kind for each in selection.trials}
    if needs_restoring(case.kind, case.kernel) and "map" not in kinds:
        selection.try_map()
    if case.kind in _TURNING and "rotation" not in kinds:
        selection.try_rotation()
    whole = GreyPatch.of(case.sharp, search.curve, 0, factor=scorer.factor).encoded
    sharp = [whole[each.layout.window] for each in scorer.patches]
    tried = [(each.blur, each.curve) for each in selection.trials]
    losers = [fit for fit in search.fits if fit is not search.best and fit.factor <= scorer.factor]
    tried += [
        (Blur.uniform(losers[n].binned(scorer.factor)), losers[n].curve) for n in rng.permutation(len(losers))
    ]
    groups = []
    if tried and case.kind not in _MEANT:
        for trials, truth in list(zip(scorer.patches, sharp, strict=True))[:2]:
            groups += _groups(trials, truth, tried[: TRIALS - 1], case.kind in _SHARP_IN_PART, rng)
    return Record(
        case.kind, case.kernel, scorer, [*selection.trials], usual, selection.summary, sharp, groups
    )


def _groups(
    trials: PatchScorer,
    sharp: Array,
    tried: Sequence[tuple[Blur, Curve]],
    stays: bool,
    rng: np.random.Generator,
) -> list[Group]:
    given = trials.patch.encoded
    if min(given.shape) < SIDE:
        return []
    outcomes = [(NO_BLUR, IDENTITY, given, sharp)]
    for blur, curve in tried:
        result = trials.solve(blur, curve, rng.uniform(0.4, 1))
        outcomes.append((blur, curve, result, sharp if stays else moved_onto(sharp, result)))
    whole = group(trials, outcomes, None)
    order = [0, *np.resize(np.arange(1, len(outcomes)), TRIALS - 1)]
    count = min(given.size // SIDE**2, 8)
    return crops(Group(whole.planes[order], whole.moments[order], whole.width), count, rng)
