"""Ctrl-C, SIGTERM and SIGHUP interrupt once, however often they come, so that the run can tidy up."""

from __future__ import annotations

import contextlib
import math
import os
import signal
import time
from collections.abc import Iterator

# A held key repeats sooner than this.
_NEW_PRESS_SECONDS = 1.0
# Windows has no such signal.
_HANGUP = getattr(signal, "SIGHUP", None)


@contextlib.contextmanager
def single_interrupts() -> Iterator[None]:
    """For the program's whole life: afterwards, as it exits, the signals are ignored."""
    latest = -math.inf
    terminals = [descriptor for descriptor in (1, 2) if os.isatty(descriptor)]

    def interrupt(number: int, _frame: object) -> None:
        nonlocal latest
        if number == _HANGUP:
            _leave_terminal(terminals)
        before, latest = latest, time.monotonic()
        if latest - before > _NEW_PRESS_SECONDS:
            raise KeyboardInterrupt

    # A shell starts a background job with Ctrl-C ignored, and nohup with SIGHUP ignored. They must stay so.
    heeded = [
        each
        for each in (signal.SIGINT, signal.SIGTERM, _HANGUP)
        if each and signal.getsignal(each) != signal.SIG_IGN
    ]
    for each in heeded:
        signal.signal(each, interrupt)
    try:
        yield
    finally:
        for each in heeded:
            signal.signal(each, signal.SIG_IGN)


def _leave_terminal(descriptors: list[int]) -> None:
    """Writing to a terminal that has closed would fail, and cut the tidying up short."""
    with open(os.devnull, "wb") as nowhere:
        for descriptor in descriptors:
            os.dup2(nowhere.fileno(), descriptor)
