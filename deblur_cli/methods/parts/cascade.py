"""The cascadic multilevel solve of Morigi, Plemmons, Reichel and Sgallari (2011)."""

from __future__ import annotations

from dataclasses import dataclass

from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.methods.options import key
from deblur_cli.methods.parts.discrepancy import Discrepancy, Fit
from deblur_cli.methods.problem import Problem
from deblur_cli.operators.bases import Cosine
from deblur_cli.operators.gradient import gradient, gradient_adjoint
from deblur_cli.settings.values import either, integer, items, number, positive


def _counts(value: object) -> tuple[int, ...]:
    return tuple(map(integer(0, 10**5), items(value, "N,N,..."))) if value else ()


@dataclass(frozen=True)
class CascadeOptions(Discrepancy):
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
        return bool(self.schedule) or super().has_fixed_stop


class Schedule:
    """Runs each LSQR solve to the noise level and notes its steps, or replays noted steps."""

    def __init__(self, options: CascadeOptions) -> None:
        self.planned = options.schedule
        self.taken: list[int] = []

    @property
    def replay(self) -> dict[str, tuple[int, ...]]:
        return {"schedule": tuple(self.taken)}

    @property
    def finished(self) -> bool:
        return len(self.taken) >= len(self.planned)

    def solve(self, fit: Fit, residual: Array, free: Array | float, goal: float, limit: int) -> Array:
        if self.planned:
            goal, limit = 0, 0 if self.finished else self.planned[len(self.taken)]
        change, steps = fit.least_squares(residual, free, goal, limit)
        self.taken.append(steps)
        return change


def cascade(problem: Problem, options: CascadeOptions, schedule: Schedule, depth: int = 0) -> Array:
    fit = Fit(problem, options)
    coarser = problem.coarser() if depth + 1 < options.levels else None
    if coarser is None:
        x = fit.start(0)
    else:
        x, (rows, cols) = cascade(coarser, options, schedule, depth + 1), problem.basis.shape[-2:]
        x = ndimage.zoom(x, [1] * (x.ndim - 2) + [2, 2], order=1, mode="nearest", grid_mode=True)
        x = diffused(x[..., :rows, :cols], problem, options)
    goal = fit.goal / options.noise_ratio**depth
    return problem.project(x + schedule.solve(fit, fit.residual(x), 1.0, goal, options.lsqr_limit))


def diffused(x: Array, problem: Problem, options: CascadeOptions) -> Array:
    """Perona-Malik diffusion, with no flux across the border."""
    edge = min(2 * problem.noise, 10) if options.diffusion_edge == "auto" else float(options.diffusion_edge)
    basis = Cosine(problem.basis.shape)
    for _ in range(options.diffusion_steps):
        jumps = gradient(x, basis)
        x = x - gradient_adjoint(0.4 / len(jumps) * jumps / (1 + (jumps / edge) ** 2), basis)
    return x
