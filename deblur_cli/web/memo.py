"""Answers that are kept for the next request."""

from __future__ import annotations

import threading
from collections.abc import Callable, Hashable
from typing import Generic, TypeVar

Answer = TypeVar("Answer")


class Memo(Generic[Answer]):
    """The latest few, by a key that leaves out what does not change the answer."""

    def __init__(self, most: int) -> None:
        self.most, self.lock = most, threading.Lock()
        self.answers: dict[Hashable, Answer] = {}

    def __contains__(self, key: Hashable) -> bool:
        return key in self.answers

    def get(self, key: Hashable, work: Callable[[], Answer]) -> Answer:
        if (answer := self.answers.get(key)) is None:
            answer = work()
        with self.lock:
            self.answers.pop(key, None)
            self.answers[key] = answer
            if len(self.answers) > self.most:
                del self.answers[next(iter(self.answers))]
        return answer
