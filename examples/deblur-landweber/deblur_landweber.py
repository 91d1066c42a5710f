"""Landweber's iteration (1951): gradient descent on ½‖Ax − b‖², stopped at the noise level."""

from collections.abc import Iterator
from dataclasses import dataclass

from deblur_cli.plugin import Method, Problem, Step, Stopping, key, number


@dataclass(frozen=True)
class Options(Stopping):
    step: float = key(1.8, number(0.01, 1.99), "Step length, in units of 1/‖A‖².")


def solve(problem: Problem, options: Options) -> Iterator[Step]:
    blur, data, x = problem.operator, problem.data, problem.project(problem.observed)
    length = options.step / blur.power.max() / (1 if data.weights is None else data.weights.max())
    while True:
        prediction = blur.forward(x)
        yield Step(x, residual=data.misfit(prediction) - problem.noise)
        x = problem.project(x + length * blur.adjoint(data.weigh(data.residual(prediction))))


METHOD = Method(solve, "Gradient descent, stopped at the noise level", options=Options, stops_early=True)
