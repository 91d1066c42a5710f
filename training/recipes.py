"""The recipe of each model. Where one learns from another's work, it takes that one from OUT/weights."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property, partial
from pathlib import Path

from training import drafts, export, intent, lambda_rules, noise, prior, refiner, scorer, verdict
from training.cases import FINISHED, KINDS, case, retaken
from training.records import Record, on_cases, record
from training.restorer import train as restorer
from training.scenes import Scenes

# Cases are numbered from here for training, so that they differ from the benchmark's.
_FIRST_CASE = 1000
_RECORDS = 1000


@dataclass(frozen=True)
class Run:
    """One training. `share` is its length over the usual one, which scales the number of examples too."""

    data: Path
    out: Path
    steps: int
    share: float
    seed: int

    @property
    def weights(self) -> Path:
        """The folder that trained models are written to."""
        return self.out / "weights"

    @cached_property
    def scenes(self) -> tuple[Scenes, Scenes]:
        """The scenes for training, and those for validation."""
        share = min(10 * self.share, 1)
        return Scenes(self.data, self.out, False, share), Scenes(self.data, self.out, True, share / 10)

    def count(self, usual: int) -> int:
        """Scale a usual number of examples or steps."""
        return max(math.ceil(usual * self.share), 2)

    def records(self) -> list[Record]:
        """Give the search's work on the training cases."""
        numbers = _case_numbers(self.count(_RECORDS))
        return on_cases(record, partial(case, self.scenes[0]), self.out / "records", numbers)


def _case_numbers(count: int, skipped: Collection[str] = ()) -> list[int]:
    """Number so many training cases, leaving out some kinds."""
    wanted = (each for each in itertools.count(_FIRST_CASE) if KINDS[each % len(KINDS)] not in skipped)
    return list(itertools.islice(wanted, count))


def _noise(run: Run) -> None:
    noise.train(run.scenes[0], run.weights, run.steps, run.seed)


def _lambda(run: Run) -> None:
    lambda_rules.train(run.scenes[0], run.weights, run.share, run.seed)


def _prior(run: Run) -> None:
    estimates = [each.estimate for each in run.records() if each.estimate]
    exact = prior.train(*run.scenes, estimates, run.out / "prior.pt", run.steps, run.seed)
    rounded = prior.in_eight_bits(exact, *run.scenes, run.out / "rounded.pt", run.count(3100), run.seed)
    export.export_prior(rounded, run.weights)


def _refiner(run: Run) -> None:
    scenes, held_back = run.scenes
    learned = drafts.collected(scenes, run.out / "drafts.pickle", range(run.count(2000)))
    tested = drafts.collected(held_back, run.out / "held-back-drafts.pickle", range(run.count(200)))
    export.export_refiner(
        refiner.train(learned, tested, run.out / "refiner.pt", run.steps, run.seed), run.weights
    )


def _restorer(run: Run) -> None:
    network, examples = restorer.train(run.data, run.out / "restorer.pt", run.steps, min(10 * run.share, 1))
    export.export_restorer(network, examples, run.weights)


def _scorer(run: Run) -> None:
    own = [group for each in run.records() for group in each.groups]
    network = scorer.train(scorer.Scorer(), *run.scenes, own, run.out / "scorer.pt", run.steps, run.seed)
    export.export_scorer(network, run.weights)


def _intent(run: Run) -> None:
    # The retaken pictures stand for the finished photographs, and label their softness more finely.
    scenes, numbers = run.scenes[0], _case_numbers(run.count(900), ["finished"])
    examples = on_cases(intent.example, partial(case, scenes), run.out / "intents", numbers)
    examples += on_cases(intent.example, partial(retaken, scenes), run.out / "retaken", range(run.steps))
    export.export_intent(intent.fit(examples), run.weights)


def _verdict(run: Run) -> None:
    numbers = _case_numbers(run.steps, FINISHED)
    examples = on_cases(verdict.example, partial(case, run.scenes[0]), run.out / "verdicts", numbers)
    export.export_verdict(verdict.train([each for each in examples if each]), run.weights)


RECIPES: dict[str, Callable[[Run], None]] = {
    "noise": _noise,
    "lambda": _lambda,
    "prior": _prior,
    "refiner": _refiner,
    "restorer": _restorer,
    "scorer": _scorer,
    "intent": _intent,
    "verdict": _verdict,
}
