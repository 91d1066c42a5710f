"""Cascadic multilevel deconvolution (Morigi, Plemmons, Reichel and Sgallari, 2011).

LSQR runs from coarse to fine, is stopped on each level by the discrepancy principle, and is followed by
edge-preserving smoothing. `hybrid` then brings the result to the noise level within the bounds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

from deblur_cli.base.parsers import either, integer, items, number, positive
from deblur_cli.base.types import Array, trailing
from deblur_cli.image.resampling import enlarge
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, key, step_limit
from deblur_cli.methods.parts.discrepancy import Discrepancy, Fit
from deblur_cli.methods.problem import Problem, Step, Steps
from deblur_cli.operators.bases import Cosine
from deblur_cli.operators.gradient import gradient, gradient_adjoint

# Explicit diffusion is stable up to a step of ½ over the number of axes.
_DIFFUSION_STEP = 0.4
# `hybrid` has stalled if a round leaves more than this share of the residual, and warns of it if the residual
# is then this many times its goal.
_STALLED = 0.999
_FAR_FROM_GOAL = 1.01
# A step that raises the residual is halved at most this often.
_HALVINGS = 12


def _counts(value: object) -> tuple[int, ...]:
    return tuple(map(integer(0, 10**5), items(value, "N,N,..."))) if value else ()


@dataclass(frozen=True)
class CascadeOptions(Discrepancy):
    """The `--set` keys of `multilevel`."""

    levels: int = key(3, integer(1, 6), "Levels, each with half the side of the next.")
    noise_ratio: float = key(2.0, number(1, 10), "How much less noise each coarser level has.")
    lsqr_limit: int = key(100, integer(1, 10**5), "Most LSQR steps on one level.")
    diffusion_steps: int = key(5, integer(0, 1000), "Perona-Malik steps after each level.")
    diffusion_edge: float | str = key(
        "auto",
        either(positive(), "auto"),
        "Differences above this are kept as edges. auto: twice the noise, at most 10.",
    )
    schedule: tuple[int, ...] = key(
        (), _counts, "Steps of each LSQR solve in turn, instead of stopping at the noise level."
    )

    @property
    def has_fixed_stop(self) -> bool:
        """Whether a schedule or a count of iterations replaces the discrepancy principle."""
        return bool(self.schedule) or super().has_fixed_stop


class Schedule:
    """Runs each LSQR solve to the noise level and notes its steps, or replays noted steps."""

    def __init__(self, options: CascadeOptions) -> None:
        self.planned = options.schedule
        self.taken: list[int] = []

    @property
    def replay(self) -> dict[str, tuple[int, ...]]:
        """The options that make another tile take the same steps."""
        return {"schedule": tuple(self.taken)}

    @property
    def finished(self) -> bool:
        """Whether all the planned solves have been run."""
        return len(self.taken) >= len(self.planned)

    def solve(self, fit: Fit, residual: Array, free: Array | float, goal: float, limit: int) -> Array:
        """Return the least-squares change of the `free` pixels, and note how many steps it took."""
        if self.planned:
            goal, limit = 0, 0 if self.finished else self.planned[len(self.taken)]
        change, steps = fit.least_squares(residual, free, goal, limit)
        self.taken.append(steps)
        return change


def cascade(problem: Problem, options: CascadeOptions, schedule: Schedule, depth: int = 0) -> Array:
    """Solve the coarser levels first, and refine their enlarged result by LSQR. The finest is smoothed."""
    fit = Fit(problem, options)
    coarser = problem.coarser() if depth + 1 < options.levels else None
    if coarser is None:
        x = fit.start(0)
    else:
        x = enlarge(cascade(coarser, options, schedule, depth + 1))
        x = perona_malik(x[trailing(map(slice, problem.basis.shape))], problem, options)
    goal = fit.goal / options.noise_ratio**depth
    x = problem.project(x + schedule.solve(fit, fit.residual(x), 1.0, goal, options.lsqr_limit))
    return x if depth else problem.project(perona_malik(x, problem, options))


def perona_malik(x: Array, problem: Problem, options: CascadeOptions) -> Array:
    """Smooth x by Perona-Malik diffusion, with no flux across the border."""
    edge = min(2 * problem.noise, 10) if options.diffusion_edge == "auto" else float(options.diffusion_edge)
    basis = Cosine(problem.basis.shape)
    for _ in range(options.diffusion_steps):
        jumps = gradient(x, basis)
        x = x - gradient_adjoint(_DIFFUSION_STEP / len(jumps) * jumps / (1 + (jumps / edge) ** 2), basis)
    return x


def solve_multilevel(problem: Problem, options: CascadeOptions) -> Steps:
    """Yield the result of the cascade."""
    schedule = Schedule(options)
    x = cascade(problem, options, schedule)
    yield Step(x, objective=Fit(problem, options).value, replay=schedule.replay)


MULTILEVEL = Method(
    solve_multilevel,
    "LSQR from coarse to fine, stopped at the noise level",
    source="Morigi, Plemmons, Reichel and Sgallari (2011)",
    options=CascadeOptions,
    stops_early=True,
    strength_keys=("schedule",),
    slope_power=-2,
)


@dataclass(frozen=True)
class HybridOptions(CascadeOptions, Stopping):
    """The `--set` keys of `hybrid`."""

    max_iterations: int = step_limit(50)
    active_limit: int = key(30, integer(1, 10**5), "Most LSQR steps in one active-set round.")


def solve_hybrid(problem: Problem, options: HybridOptions) -> Steps:
    """Yield the multilevel result, and then active-set steps until the residual reaches the noise level."""
    fit, schedule = Fit(problem, options), Schedule(options)
    x = cascade(problem, options, schedule)
    residual = fit.residual(x)

    def step(warning: str | None = None) -> Step:
        excess = math.inf if options.schedule else fit.rms(residual) - fit.goal
        return Step(x, excess, fit.value, warning, replay=schedule.replay)

    yield step()
    while not schedule.finished if options.schedule else fit.rms(residual) > fit.goal:
        g, before = fit.adjoint(residual), fit.rms(residual)
        free = 1.0 - (((x <= problem.lower) & (g >= 0)) | ((x >= problem.upper) & (g <= 0)))
        change = schedule.solve(fit, residual, free, fit.goal, options.active_limit)
        x, residual = _descend(fit, x, residual, change)
        if not options.schedule and fit.rms(residual) > _STALLED * before:
            warning = "hybrid stalled above the noise level; the noise may be higher, so try a larger --noise"
            yield step(warning if fit.rms(residual) > _FAR_FROM_GOAL * fit.goal else None)
            return
        yield step()


def _descend(fit: Fit, x: Array, residual: Array, change: Array) -> tuple[Array, Array]:
    """Take the longest projected step that lowers the residual. Return the new x and its residual."""
    for halvings in range(_HALVINGS):
        trial = fit.problem.project(x + 0.5**halvings * change)
        if fit.rms(left := fit.residual(trial)) < fit.rms(residual):
            return trial, left
    return x, residual


HYBRID = replace(
    MULTILEVEL,
    solve=solve_hybrid,
    summary="multilevel, then active-set steps inside the bounds",
    options=HybridOptions,
)
