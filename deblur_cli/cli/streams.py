"""Standard streams that may fill up or be closed, whichever library is writing to them."""

from __future__ import annotations

import io
import os
import sys
from typing import Any

from deblur_cli.base.errors import DeblurError, reason


class _Guarded(io.FileIO):
    """After a failure, the rest is dropped. Else Python would try again as it exits, and complain."""

    has_failed = False

    def write(self, data: Any) -> int:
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
    for name in ("stdout", "stderr"):
        stream = getattr(sys, name)
        if not isinstance(stream, io.TextIOWrapper):
            continue
        stream.reconfigure(errors="backslashreplace")
        # A terminal does not fill up, and that of Windows needs its own kind of stream.
        if stream is getattr(sys, f"__{name}__") and not os.isatty(stream.fileno()):
            buffer = io.BufferedWriter(_Guarded(stream.fileno(), "w", closefd=False))
            setattr(sys, name, io.TextIOWrapper(buffer, stream.encoding, stream.errors, line_buffering=True))
