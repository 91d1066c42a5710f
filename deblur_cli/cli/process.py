"""The process's surroundings: standard streams that may fill up or close, and signals that interrupt it."""

from __future__ import annotations

import contextlib
import io
import math
import os
import signal
import sys
import time
from collections.abc import Iterator
from typing import Any

from deblur_cli.base.errors import DeblurError, reason


class _Guarded(io.FileIO):
    """A stream that drops the rest after a failure. Else Python would try again as it exits, and complain."""

    has_failed = False

    def write(self, data: Any) -> int:
        """Write the data, and turn a failure of standard output into one clear error."""
        try:
            return len(data) if self.has_failed else super().write(data)
        except OSError as error:
            self.has_failed = True
            # With nowhere to tell of it, losing the messages is no reason to lose the work.
            if self.fileno() == 2:
                return len(data)
            way_out = (
                "let its reader take it all" if isinstance(error, BrokenPipeError) else "free some space"
            )
            raise DeblurError(
                f"cannot write to standard output: {reason(error)}; {way_out}, or send it elsewhere"
            ) from None


def guard_streams() -> None:
    """Replace the standard streams by ones whose failure is one clear error."""
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if not isinstance(stream, io.TextIOWrapper):
            continue
        stream.reconfigure(errors="backslashreplace")
        # A terminal does not fill up, and that of Windows needs its own kind of stream.
        if stream is getattr(sys, f"__{name}__") and not os.isatty(stream.fileno()):
            buffer = io.BufferedWriter(_Guarded(stream.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=True))


# A held key repeats sooner than this.
_NEW_PRESS_SECONDS = 1.0
# Windows has no such signal.
_HANGUP = getattr(signal, "SIGHUP", None)


@contextlib.contextmanager
def single_interrupts() -> Iterator[None]:
    """Turn each burst of signals into one KeyboardInterrupt, and ignore them after the block."""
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
    """Send these descriptors nowhere, since writing to a closed terminal would cut the tidying up short."""
    with open(os.devnull, "wb") as nowhere:
        for descriptor in descriptors:
            os.dup2(nowhere.fileno(), descriptor)
