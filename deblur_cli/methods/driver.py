"""Run a solver. Stopping, timing, progress, cancelling and the check for NaN all live here."""

from __future__ import annotations

import math
import time
from collections import Counter
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, get_args

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import MethodOptions, Stopping
from deblur_cli.methods.problem import Problem, Step

Watcher = Callable[[int, float, Step], None]
"""Called with the iteration, the solver's seconds so far and the step. What it costs is not counted.
It cancels the run by raising."""
Stop = Literal["finished", "iterations", "tolerance", "max-iterations", "stalled", "not-a-number"]
"""From best to worst."""


@dataclass(frozen=True)
class SolverStats:
    """A solver's statistics: what it took, and why it stopped. Those of two tiles can be added."""

    iterations: int = 0
    stop: Stop = "finished"
    objective: float | None = None
    seconds: float = 0
    counts: Counter[str] = field(default_factory=Counter)
    warnings: tuple[str, ...] = ()
    missed_by: float = 0
    """The misfit in multiples of the noise, if the method disowns its result."""
    replay: Mapping[str, Any] = field(default_factory=dict)
    """The options that make another tile stop where this one did."""

    @property
    def converged(self) -> bool:
        """Whether the solver ended by its own rule."""
        return self.stop in ("finished", "iterations", "tolerance")

    def __add__(self, other: SolverStats) -> SolverStats:
        objectives = [each for each in (self.objective, other.objective) if each is not None]
        return SolverStats(
            max(self.iterations, other.iterations),
            max(self.stop, other.stop, key=get_args(Stop).index),
            sum(objectives) if objectives else None,
            self.seconds + other.seconds,
            self.counts + other.counts,
            tuple(dict.fromkeys(self.warnings + other.warnings)),
            max(self.missed_by, other.missed_by),
        )


def drive(
    method: Method, problem: Problem, options: MethodOptions, watch: Watcher | None = None
) -> tuple[Array, SolverStats]:
    """Run a method until a stopping rule holds. Return its scene and its statistics."""
    count, seconds, stop = 0, 0.0, None
    watched = Counter[str]()
    began = time.perf_counter()
    for count, step in enumerate(method.solve(problem, options), 1):
        if watch:
            seconds += time.perf_counter() - began
            before = _counts(problem)
            watch(count, seconds, step)
            watched += _counts(problem) - before
            began = time.perf_counter()
        if stop := _stop(options, count, step):
            break
    if not count or not np.isfinite(scene := step.scene()).all():
        fault = "diverged" if count else "gave no result"
        raise InputError(f"{method.name} {fault}; check the PSF and the --set values, or try --method tv")
    seconds += time.perf_counter() - began
    stop, counts = stop or "finished", _counts(problem) - watched
    warning = {
        "stalled": step.warning,
        "max-iterations": f"{method.name} had not converged after {count} iterations; "
        "--set max-iterations=N allows more",
        "not-a-number": f"{method.name} broke down after {count} iterations; "
        "check the PSF and the --set values",
    }.get(stop)
    objective = step.objective(scene) if step.objective else None
    replay = step.replay or {"iterations": count}
    return scene, SolverStats(
        count, stop, objective, seconds, counts, (warning,) if warning else (), step.missed_by, replay
    )


def _stop(options: MethodOptions, count: int, step: Step) -> Stop | None:
    if step.warning:
        return "stalled"
    if math.isnan(step.residual):
        return "not-a-number"
    if not isinstance(options, Stopping):
        return None
    if options.iterations:
        return "iterations" if count == options.iterations else None
    if step.residual <= options.tolerance:
        return "tolerance"
    if step.is_last:
        return "iterations"
    return "max-iterations" if count >= options.max_iterations else None


def _counts(problem: Problem) -> Counter[str]:
    return problem.tally + Counter(products=problem.operator.products)
