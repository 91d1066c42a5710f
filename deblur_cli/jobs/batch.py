"""Run jobs: one after another, in worker processes, or on a Dask cluster."""

from __future__ import annotations

import contextlib
import importlib
import itertools
import logging
import multiprocessing
import os
import signal
import sys
import threading
from collections.abc import Generator, Sequence
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, ProcessPoolExecutor, wait
from dataclasses import replace
from typing import Any

from deblur_cli.api.pipeline import Context
from deblur_cli.api.reporting import REPORT_VERSION
from deblur_cli.base.errors import DeblurError, MemoryBudgetError, SettingsError, about, reason
from deblur_cli.base.parallel import Workers, reuse_freed_memory
from deblur_cli.base.types import Progress
from deblur_cli.files.atomic import STANDARD, sweep
from deblur_cli.files.document import require
from deblur_cli.jobs.job import Done, Job
from deblur_cli.jobs.outputs import check_replaceable, is_finished

_MEMORY_PER_PROCESS = 900_000_000
Finished = Generator[tuple[int, Done], None, None]


def run_job(job: Job, context: Context | None = None) -> Done:
    """A failure becomes a report, so that the other inputs go on."""
    try:
        check_replaceable(job)
        return importlib.import_module(f"deblur_cli.jobs.{job.request.command}").run(
            job, context or Context()
        )
    except DeblurError as error:
        return replace(_failed(job, str(error)), wants_more_memory=isinstance(error, MemoryBudgetError))
    except MemoryError:
        return _failed(job, "the memory ran out; give a smaller --memory, so that smaller tiles are used")
    except OSError as error:
        return _failed(job, f"{reason(error)}; check the free space, also in the temporary folder")
    except Exception as error:
        if os.environ.get("DEBLUR_DEBUG"):
            raise
        return _failed(
            job,
            f"unexpected {type(error).__name__} ({reason(error)}); "
            "set DEBLUR_DEBUG=1 for details, and report it",
        )


def run_batch(
    jobs: Sequence[Job], cores: int, memory: int, progress: Progress, scheduler: str | None = None
) -> Finished:
    """Each job's number and result, as it finishes. Files run side by side, or else tiles do."""
    pending = {}
    for number, job in enumerate(jobs):
        if job.request.skip_existing and is_finished(job):
            yield (
                number,
                Done(
                    [
                        {
                            "version": REPORT_VERSION,
                            "input": str(job.inputs[0]),
                            "output": str(job.output),
                            "skipped": True,
                        }
                    ]
                ),
            )
        else:
            pending[number] = replace(job, memory=memory)
    processes = min(cores, len(pending), memory // _MEMORY_PER_PROCESS)
    try:
        if scheduler:
            yield from _on_cluster(pending, scheduler, progress)
        elif processes > 1 and all(
            job.request.command != "compare" and STANDARD not in job.inputs for job in jobs
        ):
            again: dict[int, Job] = {}
            yield from _in_processes(pending, processes, again)
            yield from _in_processes(again, 1, None)
        else:
            for number, job in pending.items():
                yield number, run_job(job, Context(Workers(cores), progress))
    finally:
        for folder in {job.output.parent for job in jobs if job.output}:
            sweep(folder)


def _failed(job: Job, message: str) -> Done:
    return Done([{"version": REPORT_VERSION, "input": str(job.inputs[0]), "error": message}])


def _in_processes(jobs: dict[int, Job], count: int, again: dict[int, Job] | None) -> Finished:
    """Jobs whose worker was killed, or whose share of memory was too small, go into `again`."""
    waiting = iter(jobs.items())
    for first in waiting:
        pool = ProcessPoolExecutor(count, multiprocessing.get_context(_start_method()), _start_worker)
        running: dict[Future[Done], int] = {}
        queue, broken = itertools.chain([first], waiting), False
        try:
            while True:
                for number, job in itertools.islice(queue, 0 if broken else 2 * count - 1 - len(running)):
                    running[_submit(pool, replace(job, memory=job.memory // count))] = number
                if not running:
                    break
                for future in wait(running, return_when=FIRST_COMPLETED).done:
                    number, killed = running.pop(future), future.exception() is not None
                    broken |= killed
                    done = (
                        _failed(
                            jobs[number],
                            "its worker was killed, perhaps for lack of memory; try a smaller --memory",
                        )
                        if killed
                        else future.result()
                    )
                    if again is not None and (killed or done.wants_more_memory):
                        again[number] = jobs[number]
                    else:
                        yield number, done
        finally:
            for child in multiprocessing.active_children() if running else ():
                child.terminate()
            pool.shutdown(cancel_futures=True)


def _start_method() -> str:
    """A fork need not load the libraries again, but is safe only on Linux and without other threads."""
    return "fork" if sys.platform == "linux" and threading.active_count() == 1 else "spawn"


def _submit(pool: ProcessPoolExecutor, job: Job) -> Future[Done]:
    # A new worker inherits the block, so Ctrl-C cannot reach it while it is still importing.
    block = getattr(signal, "pthread_sigmask", None)
    before = block(signal.SIG_BLOCK, [signal.SIGINT]) if block else ()
    try:
        return pool.submit(run_job, job)
    except BrokenExecutor as error:
        future: Future[Done] = Future()
        future.set_exception(error)
        return future
    finally:
        if block:
            block(signal.SIG_SETMASK, before)


def _start_worker() -> None:
    """The parent handles Ctrl-C, and no worker outlives it."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal.signal(signal.SIGTERM, signal.SIG_DFL)
    reuse_freed_memory()

    def follow_parent() -> None:
        if parent := multiprocessing.parent_process():
            parent.join()
            os._exit(1)

    threading.Thread(target=follow_parent, daemon=True).start()


def _on_cluster(jobs: dict[int, Job], address: str, progress: Progress) -> Finished:
    """Several files go to the workers by path; a single file stays here and sends them its tiles."""
    with about("--scheduler", SettingsError):
        distributed = require("distributed", "cluster", "a cluster")
    for name in ("distributed", "distributed.client"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    try:
        # A client that fails on a malformed address prints a traceback when it is collected.
        distributed.comm.get_address_host_port(address)
        client: Any = distributed.Client(address, timeout=10, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingsError(
            f"--scheduler {address}: {reason(error)}; check the address, and that the scheduler runs"
        ) from None
    with contextlib.closing(client):
        if len(jobs) == 1:
            workers = Workers(max(1, sum(client.nthreads().values())), client)
            yield from ((number, run_job(job, Context(workers, progress))) for number, job in jobs.items())
            return
        futures = {client.submit(run_job, job.anywhere(), pure=False): number for number, job in jobs.items()}
        for future in distributed.as_completed(futures, loop=client.loop):
            number = futures[future]
            yield (
                number,
                future.result()
                if future.status == "finished"
                else _failed(jobs[number], "the cluster could not finish it; see the workers' logs"),
            )
