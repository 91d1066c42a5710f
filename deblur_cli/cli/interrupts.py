"""Ctrl-C interrupts once, however long it is held, so that the run can tidy up."""

from __future__ import annotations

import contextlib
import math
import signal
import time
from collections.abc import Iterator

# A held key repeats sooner than this.
_NEW_PRESS_SECONDS = 1.0


@contextlib.contextmanager
def single_interrupts() -> Iterator[None]:
    """For the program's whole life: afterwards, as it exits, the signals are ignored."""
    latest = -math.inf

    def interrupt(*_: object) -> None:
        nonlocal latest
        before, latest = latest, time.monotonic()
        if latest - before > _NEW_PRESS_SECONDS:
            raise KeyboardInterrupt

    # A shell starts a background job with Ctrl-C ignored, and it must stay so.
    heeded = [each for each in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(each) != signal.SIG_IGN]
    for each in heeded:
        signal.signal(each, interrupt)
    try:
        yield
    finally:
        for each in heeded:
            signal.signal(each, signal.SIG_IGN)
