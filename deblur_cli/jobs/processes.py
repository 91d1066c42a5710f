"""Run jobs in worker processes."""

from __future__ import annotations

import multiprocessing
import os
import signal
import sys
import threading
from collections import deque
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from dataclasses import replace

from deblur_cli.base.errors import MemoryBudgetError
from deblur_cli.base.parallel import reuse_freed_memory
from deblur_cli.jobs.attempt import Finished, run_job, with_second_tries
from deblur_cli.jobs.job import Job, JobResult

_KILLED = "its worker was killed, perhaps for lack of memory; try a smaller --memory"


def in_processes(jobs: dict[int, Job], count: int) -> Finished:
    """Run the jobs in `count` worker processes, which share the memory equally."""
    return with_second_tries(jobs, lambda some, alone: _in_pool(some, 1 if alone else count))


def _in_pool(jobs: dict[int, Job], count: int) -> Finished:
    """A killed worker breaks its pool, so the jobs that wait get a new one."""
    waiting = deque(jobs.items())
    while waiting:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context(_start_method()), _start_worker)
        running: dict[Future[JobResult], int] = {}
        broken = False
        try:
            while running or (waiting and not broken):
                while waiting and not broken and len(running) < 2 * count - 1:
                    number, job = waiting.popleft()
                    running[_submit(pool, replace(job, memory=job.memory // count))] = number
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, killed = running.pop(future), future.exception() is not None
                    broken |= killed
                    yield (
                        number,
                        jobs[number].failure(_KILLED, MemoryBudgetError) if killed else future.result(),
                    )
        finally:
            for child in multiprocessing.active_children() if running else ():
                child.terminate()
            pool.shutdown(cancel_futures=True)


def _start_method() -> str:
    """A fork need not load the libraries again, but is safe only on Linux and without other threads."""
    return "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"


def _submit(pool: ProcessPoolExecutor, job: Job) -> Future[JobResult]:
    # A new worker inherits the block, so Ctrl-C cannot reach it while it is still importing.
    block = getattr(signal, "pthread_sigmask", None)
    before = block(signal.SIG_BLOCK, [signal.SIGINT]) if block else ()
    try:
        return pool.submit(run_job, job)
    except BrokenExecutor as error:
        future: Future[JobResult] = Future()
        future.set_exception(error)
        return future
    finally:
        if block:
            block(signal.SIG_SETMASK, before)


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
