"""Run another package's method so that, if it raises, exits or prints, it spoils only itself."""

from __future__ import annotations

import contextlib
import ctypes
import os
import sys
import threading
from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from deblur_cli.base.errors import DeblurError, InputError, reason
from deblur_cli.methods.method import Method
from deblur_cli.methods.problem import Problem, Step, Steps


class _Diversion:
    """Sends standard output to standard error while any thread is inside a plug-in."""

    def __init__(self) -> None:
        self.lock = threading.Lock()
        self.callers = 0
        self.undo = contextlib.ExitStack()

    def __enter__(self) -> None:
        with self.lock:
            self.callers += 1
            if self.callers > 1:
                return
            self.undo.enter_context(contextlib.redirect_stdout(sys.stderr))
            # Compiled code and child processes write to the descriptor itself, unless it is closed.
            with contextlib.suppress(OSError):
                original = os.dup(1)
                self.undo.callback(os.close, original)
                self.undo.callback(os.dup2, original, 1)
                os.dup2(2, 1)
            if os.name == "posix":
                self.undo.callback(ctypes.CDLL(None).fflush, None)

    def __exit__(self, *_: object) -> None:
        with self.lock:
            self.callers -= 1
            if not self.callers:
                self.undo.close()


STDOUT_TO_STDERR = _Diversion()


def isolate(method: Method) -> Method:
    """Return the method with each of its functions guarded. It can still be sent to other processes."""
    return replace(
        method,
        solve=partial(_solve, method.name, method.solve),
        weight=method.weight and partial(_call, method.name, method.weight),
        tune=method.tune and partial(_call, method.name, method.tune),
    )


@contextlib.contextmanager
def _guard(name: str) -> Iterator[None]:
    try:
        with STDOUT_TO_STDERR:
            yield
    except (DeblurError, MemoryError):
        raise
    except (Exception, SystemExit) as error:
        raise InputError(
            f"the plug-in {name} failed ({type(error).__name__}: {reason(error)}); "
            "report it to its authors, or try another --method"
        ) from error


def _call(name: str, function: Callable[..., Any], *arguments: Any) -> Any:
    with _guard(name):
        return function(*arguments)


def _solve(name: str, solve: Callable[[Problem, Any], Steps], problem: Problem, options: Any) -> Steps:
    with _guard(name):
        steps = iter(solve(problem, options))
    try:
        while step := _call(name, _next_step, steps, problem):
            yield replace(step, objective=step.objective and partial(_call, name, step.objective))
    finally:
        if isinstance(steps, Generator):
            _call(name, steps.close)


def _next_step(steps: Steps, problem: Problem) -> Step | None:
    for step in steps:
        if not isinstance(step, Step) or np.shape(step.x) != problem.observed.shape:
            raise TypeError("solve must yield a Step whose x has the shape of problem.observed")
        return step
    return None
