"""Run jobs side by side, in worker processes or on a Dask cluster.

Both take the jobs by their numbers, and `alone`, which gives a job all of a worker's memory.
"""

from __future__ import annotations

import contextlib
import logging
import multiprocessing
import os
import signal
import sys
import threading
import time
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

from deblur_cli.base.errors import MemoryBudgetError, SettingsError, about, reason
from deblur_cli.base.parallel import Workers, reuse_freed_memory, usable_memory
from deblur_cli.base.parsers import number
from deblur_cli.engine.decisions.budget import PROGRAM_BYTES
from deblur_cli.files.document import require
from deblur_cli.jobs.attempt import run_job
from deblur_cli.jobs.job import Job, JobResult

Finished = Generator[tuple[int, JobResult], None, None]
"""Each job's number and result, as it finishes."""
_KILLED = "its worker was killed, perhaps for lack of memory; try a smaller --memory"
_LOST = "the cluster could not finish it; see the workers' logs"
_WAIT_VARIABLE, _WAIT_SECONDS = "DEBLUR_CLUSTER_WAIT", 20
# How long a scheduler may take to answer, and how often it is asked whether it has workers.
_CONNECT_SECONDS, _POLL_SECONDS = 10, 0.5
# Dask pauses a worker at 80% of its memory limit.
_USABLE_SHARE = 0.75


def in_processes(count: int, jobs: dict[int, Job], alone: bool) -> Finished:
    """Run the jobs in `count` worker processes, which share the memory equally."""
    count, waiting = 1 if alone else count, deque(jobs)
    # A killed worker fails every job that its pool holds. So a pool is given few, and the rest get a new one.
    while waiting:
        # A fork need not load the libraries again, but is safe only on Linux and without other threads.
        method = "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"
        pool = ProcessPoolExecutor(count, multiprocessing.get_context(method), _start_worker)
        running: dict[Future, int] = {}
        try:
            while True:
                with contextlib.suppress(BrokenExecutor), _ctrl_c_blocked():
                    # One job is ready for each worker that is about to finish.
                    while waiting and len(running) < 2 * count - 1:
                        job = jobs[waiting[0]]
                        future = pool.submit(_run_in_process, replace(job, memory=job.memory // count))
                        running[future] = waiting.popleft()
                if not running:
                    break
                for future in wait(running, None, FIRST_COMPLETED).done:
                    index = running.pop(future)
                    yield (
                        index,
                        jobs[index].failure(_KILLED, MemoryBudgetError)
                        if future.exception()
                        else future.result(),
                    )
        finally:
            for child in multiprocessing.active_children() if running else ():
                child.terminate()
            pool.shutdown(cancel_futures=True)


def _run_in_process(job: Job) -> JobResult:
    """Run a job in a worker. SIGTERM ends it at once, except while it holds locks and renames its files."""
    terminated = threading.Event()
    try:
        return run_job(job, None, lambda: signal.signal(signal.SIGTERM, lambda *_: terminated.set()))
    finally:
        signal.signal(signal.SIGTERM, signal.SIG_DFL)
        if terminated.is_set():
            os._exit(1)


@contextlib.contextmanager
def _ctrl_c_blocked() -> Iterator[None]:
    """A new worker inherits the block, so Ctrl-C cannot reach it while it is still importing."""
    with contextlib.ExitStack() as stack:
        if block := getattr(signal, "pthread_sigmask", None):
            stack.callback(block, signal.SIG_SETMASK, block(signal.SIG_BLOCK, [signal.SIGINT]))
        yield


def _start_worker() -> None:
    """The parent handles Ctrl-C and a closed terminal, and no worker outlives it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)
    reuse_freed_memory()

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


@contextlib.contextmanager
def connect(address: str) -> Iterator[Cluster]:
    """Connect to the Dask scheduler at this address, for the length of the block."""
    with about("--scheduler", SettingsError):
        distributed = require("distributed", "cluster", "a cluster")
    with about(_WAIT_VARIABLE):
        patience = number(0)(os.environ.get(_WAIT_VARIABLE, _WAIT_SECONDS))
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        # A client that fails on a malformed address prints a traceback when it is collected.
        distributed.comm.get_address_host_port(address)
        client = distributed.Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingsError(
            f"--scheduler {address}: {reason(error)}; check the address, and that the scheduler runs"
        ) from None
    with contextlib.closing(client):
        yield Cluster(client, client.get_executor(pure=False), address, patience)


@dataclass(frozen=True)
class Cluster:
    """A Dask client that waits only `patience` seconds on a cluster with no workers."""

    client: Any
    executor: Any
    address: str
    patience: float

    def run(self, jobs: dict[int, Job], alone: bool) -> Finished:
        """Send the jobs to the workers, which read and write the files themselves."""
        running = {
            self.executor.submit(_run_on_cluster, job.with_absolute_paths(), alone): index
            for index, job in jobs.items()
        }
        while running:
            for future in self._first_done(running):
                index = running.pop(future)
                yield (
                    index,
                    jobs[index].failure(_LOST)
                    if future.cancelled() or future.exception()
                    else future.result(),
                )

    def tile_workers(self) -> Workers:
        """Return the workers for one image, which stays on this machine while its tiles travel."""
        # A cluster that grows with its work starts no worker until it has a task.
        self.submit(os.getpid).result()
        spare = min(self.client.run(_spare_bytes).values(), default=None)
        return Workers(max(1, sum(self.client.nthreads().values())), self, spare)

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Submit a task, and return an object with a `result()`, as `Workers` expects."""
        future = self.executor.submit(work, *arguments)
        return SimpleNamespace(result=lambda: self._first_done([future]).pop().result())

    def _first_done(self, futures: Iterable[Future]) -> set[Future]:
        had_workers = time.monotonic()
        while not (done := wait(futures, _POLL_SECONDS, FIRST_COMPLETED).done):
            if self.client.nthreads():
                had_workers = time.monotonic()
            elif time.monotonic() - had_workers > self.patience:
                raise SettingsError(
                    f"--scheduler {self.address}: the cluster has had no workers for {self.patience:g} s; "
                    f"start some, or set {_WAIT_VARIABLE} to more seconds"
                )
        return done


def _run_on_cluster(job: Job, alone: bool) -> JobResult:
    from distributed import get_worker

    own, asked = PROGRAM_BYTES + _spare_bytes(get_worker(), alone), job.request.settings.memory
    return run_job(replace(job, memory=own if isinstance(asked, str) else min(own, asked)))


def _spare_bytes(dask_worker: Any, alone: bool = False) -> int:
    """Return the memory that one of a worker's tasks may take."""
    limit = dask_worker.memory_manager.memory_limit
    allowed = min(usable_memory(), _USABLE_SHARE * limit) if limit else usable_memory()
    return int((allowed - PROGRAM_BYTES) // (1 if alone else dask_worker.state.nthreads))
