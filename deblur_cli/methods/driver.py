"""Runs a solver: stopping, timing, progress, history and the NaN check all live here."""

from __future__ import annotations

import time
from collections import Counter
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.methods.problem import Problem, Step
from deblur_cli.methods.registry import Method

Watcher = Callable[[int, float, Step], None]
"""Called with the iteration, the solver's seconds so far and the step. Its own time is not counted."""


@dataclass
class Outcome:
    iterations: int = 0
    converged: bool = True
    objective: float | None = None
    seconds: float = 0
    misfit: float = 0
    counts: Counter[str] = field(default_factory=Counter)
    warnings: list[str] = field(default_factory=list)
    replay: dict[str, Any] = field(default_factory=dict)

    def add(self, other: Outcome) -> None:
        """Take in another tile or plane."""
        self.iterations = max(self.iterations, other.iterations)
        self.converged &= other.converged
        if other.objective is not None:
            self.objective = (self.objective or 0) + other.objective
        self.seconds += other.seconds
        self.misfit = max(self.misfit, other.misfit)
        self.counts += other.counts
        self.warnings += [text for text in other.warnings if text not in self.warnings]


def drive(
    method: Method, problem: Problem, options: Any, watch: Watcher | None = None
) -> tuple[Array, Outcome]:
    """A solver that runs out of steps by itself has converged, unless its last step warns."""
    outcome, exactly = Outcome(), getattr(options, "iterations", 0)
    steps, began = method.module.solve(problem, options), time.perf_counter()
    for step in steps:
        outcome.iterations += 1
        if watch:
            outcome.seconds += time.perf_counter() - began
            counts, products = problem.tally.copy(), problem.operator.products
            watch(outcome.iterations, outcome.seconds, step)
            problem.tally.subtract(problem.tally - counts)
            problem.operator.products, began = products, time.perf_counter()
        if outcome.iterations == exactly or np.isnan(step.residual):
            break
        if not exactly and step.residual <= getattr(options, "tolerance", -1):
            break
        if not exactly and outcome.iterations >= getattr(options, "max_iterations", np.inf):
            outcome.converged = False
            outcome.warnings.append(
                f"{method.name} had not converged after {outcome.iterations} iterations; "
                "--set max-iterations=N allows more"
            )
            break
    outcome.seconds += time.perf_counter() - began
    if not np.isfinite(step.x).all():
        raise InputError(f"{method.name} diverged; check the PSF and the --set values, or try --method tv")
    if step.warning:
        outcome.converged = False
        outcome.warnings.append(step.warning)
    outcome.counts = problem.tally + Counter(products=problem.operator.products)
    outcome.misfit = problem.data.last_misfit
    outcome.replay = problem.replay or {"iterations": outcome.iterations}
    outcome.objective = step.objective(step.x) if step.objective else None
    return step.x, outcome
