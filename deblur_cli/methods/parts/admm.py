"""Options that the two linearised ADMMs share (Chan, Tao and Yuan, 2012)."""

from __future__ import annotations

from dataclasses import dataclass

from deblur_cli.base.types import Array
from deblur_cli.methods.options import Stopping, key, step_limit, stop_at
from deblur_cli.methods.parts.cg import norm
from deblur_cli.methods.parts.quadratic import Penalised
from deblur_cli.settings.values import number, positive


@dataclass(frozen=True)
class AdmmOptions(Penalised, Stopping):
    tolerance: float = stop_at(1e-4, "the relative change of x")
    max_iterations: int = step_limit(2000)
    beta: float = key(0.1, positive(), "Weight of the constraint x = y.")
    tau: float = key(1.05, number(1, 100), "The linearisation's constant, over the largest eigenvalue.")


def relative_change(new: Array, old: Array) -> float:
    return norm(new - old) / max(norm(old), 1e-30)
