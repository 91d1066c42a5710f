"""Answers as streams of messages, where a newer request cancels the older one in its lane."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Hashable, Iterator
from typing import Any

from deblur_cli.engine.render import Cancelled
from deblur_cli.jobs.attempt import explain


def message(picture: bytes = b"", **facts: Any) -> bytes:
    """Return one part of an answer: a line of JSON, and after it as many bytes of picture as it says."""
    return json.dumps(facts | {"bytes": len(picture)}).encode() + b"\n" + picture


class Lanes:
    """The requests under way. Each lane holds one, such as a tab's view or its sweep."""

    def __init__(self) -> None:
        self.latest: dict[Hashable, threading.Event] = {}
        self.running: set[threading.Event] = set()
        self.lock = threading.Lock()

    def stream(self, lane: Hashable, work: Callable[[threading.Event], Iterator[bytes]]) -> Iterator[bytes]:
        """Cancel the lane's older request, and yield this one's messages. An error is the last message."""
        cancel = threading.Event()
        with self.lock:
            self.latest.get(lane, threading.Event()).set()
            self.latest[lane] = cancel
            self.running.add(cancel)
        try:
            yield from work(cancel)
        except Cancelled:
            yield message(isCancelled=True)
        except Exception as error:
            yield message(error=explain(error))
        finally:
            # If the page has gone, so has the need for the pieces still in work.
            cancel.set()
            with self.lock:
                self.running.remove(cancel)

    def cancel_all(self) -> None:
        """Cancel every request that is under way."""
        with self.lock:
            for cancel in self.running:
                cancel.set()
