"""Why a solver stops, and what is counted."""

import numpy as np
import pytest

from deblur_cli import DeblurError, restore
from deblur_cli.methods.driver import drive
from deblur_cli.methods.method import Method
from deblur_cli.methods.options import Stopping, keys_of
from deblur_cli.methods.problem import DataTerm, Problem, Step
from deblur_cli.methods.registry import BUILT_IN, find_method
from tests.methods.matrix import Matrix
from tests.scenes import satellite

X = np.ones((1, 4))


def driven(steps, options=None, watch=None):
    problem = Problem(Matrix(np.eye(4)), DataTerm(X))
    return drive(
        Method(lambda problem, _: steps(problem), "", name="mine"), problem, options or Stopping(), watch
    )[1]


@pytest.mark.parametrize(
    ("residuals", "options", "expected"),
    [
        ([3, 2], Stopping(), ("finished", 2, True)),
        ([3, 2, 1], Stopping(tolerance=2), ("tolerance", 2, True)),
        ([0, 0, 0], Stopping(iterations=2), ("iterations", 2, True)),
        ([3, 2, 1], Stopping(max_iterations=2), ("max-iterations", 2, False)),
        ([3, np.nan, 0], Stopping(), ("not-a-number", 2, False)),
    ],
)
def test_each_stop_has_its_name(residuals, options, expected):
    effort = driven(lambda _: [Step(X, each) for each in residuals], options)
    assert (effort.stop, effort.iterations, effort.converged) == expected
    assert bool(effort.warnings) != effort.converged


@pytest.mark.parametrize(("steps", "words"), [([], "gave no result"), ([Step(X * np.inf)], "diverged")])
def test_a_solver_without_a_usable_result_is_an_error(steps, words):
    with pytest.raises(DeblurError, match=f"mine {words}"):
        driven(lambda _: steps)


def test_watching_is_not_counted():
    def steps(problem):
        for _ in range(3):
            yield Step(problem.operator.forward(X), objective=lambda x: problem.operator.forward(x).sum())

    assert driven(steps, watch=lambda _count, _seconds, step: step.objective(X)).counts["products"] == 3


@pytest.mark.parametrize(("key", "value"), [("iterations", 1), ("max-iterations", 1), ("tolerance", 1e9)])
@pytest.mark.parametrize("method", BUILT_IN)
def test_a_stopping_key_is_obeyed_or_refused(method, key, value):
    options = {"simulate": True, "noise": 1, "method": method, "set": {key: value}}
    if key in keys_of(find_method(method).options):
        assert restore(satellite(32), **options).report["stop"] == key
    else:
        with pytest.raises(DeblurError, match="has no setting"):
            restore(satellite(32), **options)
