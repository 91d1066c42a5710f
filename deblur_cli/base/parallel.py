"""What the machine allows, and running work side by side."""

from __future__ import annotations

import ctypes
import os
import sys
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, TypeVar

Item = TypeVar("Item")
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Workers:
    """Threads on this machine, or the workers of a Dask client."""

    count: int = 1
    client: Any = None
    spare_bytes: int | None = None
    """What each of a cluster's workers can give to a task."""

    def map(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        """Yield the results in order. Items are drawn only as workers come free, so few are in memory."""
        if self.client is not None:
            return _in_order(lambda item: self.client.submit(work, item), items, 2 * self.count)
        return map(work, items) if self.count == 1 else self._threaded(work, items)

    def _threaded(self, work: Callable[[Item], Answer], items: Iterable[Item]) -> Iterator[Answer]:
        pool = ThreadPoolExecutor(self.count)
        try:
            yield from _in_order(lambda item: pool.submit(work, item), items, self.count + 1)
        except Exception:
            # No work for a failed input runs on into the next one.
            pool.shutdown(cancel_futures=True)
            raise
        finally:
            pool.shutdown(wait=False, cancel_futures=True)


def _in_order(
    submit: Callable[[Item], Future[Answer]], items: Iterable[Item], ahead: int
) -> Iterator[Answer]:
    pending: deque[Future[Answer]] = deque()
    for item in items:
        pending.append(submit(item))
        if len(pending) >= ahead:
            yield pending.popleft().result()
    while pending:
        yield pending.popleft().result()


def reuse_freed_memory() -> None:
    """Ask glibc to keep freed blocks. Else every temporary image is mapped and zeroed afresh."""
    if sys.platform == "linux" and (tune := getattr(ctypes.CDLL(None), "mallopt", None)):
        trim_threshold, mmap_threshold = -1, -3
        tune(trim_threshold, 2**27)
        tune(mmap_threshold, 2**25)


def usable_cores() -> int:
    """Return how many cores this process may use, within its affinity and its container's quota."""
    import proclimits

    affinity = getattr(os, "sched_getaffinity", None)
    cores = len(affinity(0)) if affinity else os.cpu_count() or 1
    return max(1, round(min(cores, proclimits.get_cpu_limit() or cores)))


def usable_memory() -> int:
    """Return three quarters of the bytes that the machine, container or address space allows."""
    import proclimits
    import psutil

    caps = [psutil.virtual_memory().total]
    if budget := proclimits.get_memory_budget():
        caps.append(budget.limit)
    if hasattr(psutil, "RLIMIT_AS"):
        caps.append(psutil.Process().rlimit(psutil.RLIMIT_AS)[0])
    return int(min(cap for cap in caps if cap > 0) * 0.75)


def most_processes() -> int:
    """Return how many workers a process pool may have. Windows cannot wait on more than 61."""
    return 61 if sys.platform == "win32" else sys.maxsize
