"""Answers as streams of messages, where a newer request cancels the older one in its lane."""

from __future__ import annotations

import json
import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from typing import Any

from deblur_cli.engine.render import Cancelled
from deblur_cli.jobs.attempt import explained


@dataclass(frozen=True)
class Message:
    """One part of an answer: some facts, and perhaps a picture."""

    facts: dict[str, Any]
    picture: bytes = b""

    def __bytes__(self) -> bytes:
        """A line of JSON, and after it as many bytes of picture as it says."""
        return json.dumps(self.facts | {"bytes": len(self.picture)}).encode() + b"\n" + self.picture


class Lanes:
    """The requests under way. Each lane holds one, such as a tab's view or its sweep."""

    def __init__(self) -> None:
        self.latest: dict[Hashable, threading.Event] = {}
        self.running: set[threading.Event] = set()
        self.lock = threading.Lock()

    def stream(self, lane: Hashable, work: Callable[[threading.Event], Iterator[Message]]) -> Iterator[bytes]:
        """Cancel the lane's older request, and yield this one's messages. An error is the last message."""
        cancel = threading.Event()
        with self.lock:
            self.latest.get(lane, threading.Event()).set()
            self.latest[lane] = cancel
            self.running.add(cancel)
        try:
            yield from map(bytes, work(cancel))
        except Cancelled:
            yield bytes(Message({"isCancelled": True}))
        except Exception as error:
            yield bytes(Message({"error": explained(error)}))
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
