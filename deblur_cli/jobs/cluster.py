"""Run jobs on a Dask cluster."""

from __future__ import annotations

import contextlib
import logging
import os
import queue
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any

from deblur_cli.base.errors import SettingsError, about, reason
from deblur_cli.base.parallel import Workers, usable_memory
from deblur_cli.base.parsers import number
from deblur_cli.base.types import Progress
from deblur_cli.engine.decisions.budget import PROGRAM_BYTES
from deblur_cli.engine.render import Context
from deblur_cli.files.document import require
from deblur_cli.jobs.attempt import Finished, run_job, with_second_tries
from deblur_cli.jobs.job import Job, JobResult

_WAIT_VARIABLE, _WAIT_SECONDS = "DEBLUR_CLUSTER_WAIT", 20


def on_cluster(jobs: dict[int, Job], address: str, progress: Progress) -> Finished:
    """Run jobs on a Dask cluster: several files go by path, and a single file sends its tiles."""
    with about("--scheduler", SettingsError):
        distributed = require("distributed", "cluster", "a cluster")
    with about(_WAIT_VARIABLE):
        patience = number(0)(os.environ.get(_WAIT_VARIABLE, _WAIT_SECONDS))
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
        cluster = _Cluster(client, address, patience)
        if len(jobs) != 1:
            yield from with_second_tries(jobs, cluster.by_path)
            return
        # A cluster that grows with its work starts no worker until it has a task.
        cluster.submit(os.getpid).result()
        spare = min(client.run(_spare_bytes).values(), default=None)
        workers = Workers(max(1, sum(client.nthreads().values())), cluster, spare)
        yield from ((index, run_job(job, Context(workers, progress))) for index, job in jobs.items())


@dataclass(frozen=True)
class _Cluster:
    """A client that does not wait for ever on a cluster with no workers."""

    client: Any
    address: str
    patience: float

    def submit(self, work: Callable[..., Any], *arguments: Any) -> Any:
        """Submit a task, and return an object with a `result()`, as `Workers` expects."""
        future, finished = self.client.submit(work, *arguments, pure=False), queue.SimpleQueue[Any]()
        future.add_done_callback(finished.put)
        return SimpleNamespace(future=future, result=lambda: self.next_of(finished).result())

    def by_path(self, jobs: dict[int, Job], alone: bool) -> Finished:
        """Send the jobs to the workers, which read and write the files themselves."""
        finished, numbers = queue.SimpleQueue[Any](), {}
        for index, job in jobs.items():
            future = self.client.submit(_run_on_worker, job.anywhere(), alone, pure=False)
            future.add_done_callback(finished.put)
            numbers[future] = index
        for _ in numbers:
            future = self.next_of(finished)
            index = numbers[future]
            lost = jobs[index].failure("the cluster could not finish it; see the workers' logs")
            yield index, future.result() if future.status == "finished" else lost

    def next_of(self, finished: queue.SimpleQueue[Any]) -> Any:
        """Wait for the next finished future, unless the cluster stays without workers."""
        staffed = time.monotonic()
        while True:
            with contextlib.suppress(queue.Empty):
                return finished.get(timeout=0.5)
            if self.client.nthreads():
                staffed = time.monotonic()
            elif time.monotonic() - staffed > self.patience:
                raise SettingsError(
                    f"--scheduler {self.address}: the cluster has had no workers for {self.patience:g} s; "
                    f"start some, or set {_WAIT_VARIABLE} to more seconds"
                )


def _run_on_worker(job: Job, alone: bool) -> JobResult:
    from distributed import get_worker

    own, asked = PROGRAM_BYTES + _spare_bytes(get_worker(), alone), job.request.settings.memory
    return run_job(replace(job, memory=own if isinstance(asked, str) else min(own, asked)))


def _spare_bytes(dask_worker: Any, alone: bool = False) -> int:
    """For one task. Dask pauses a worker at 80% of its limit."""
    limit = dask_worker.memory_manager.memory_limit
    allowed = min(usable_memory(), int(0.75 * limit)) if limit else usable_memory()
    return int((allowed - PROGRAM_BYTES) // (1 if alone else dask_worker.state.nthreads))
