"""Run a batch of jobs: one after another, in worker processes, or on a cluster."""

from __future__ import annotations

import contextlib
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import partial

from deblur_cli.base.errors import MemoryBudgetError
from deblur_cli.base.parallel import Workers, most_processes
from deblur_cli.base.types import Progress
from deblur_cli.engine.render import Context
from deblur_cli.files.atomic import STANDARD, sweep
from deblur_cli.jobs.attempt import run_job
from deblur_cli.jobs.executors import Finished, connect, in_processes
from deblur_cli.jobs.job import Job
from deblur_cli.jobs.ownership import skip_if_done

# A worker process is started only if this many bytes can be spared for it.
_MEMORY_PER_PROCESS = 900_000_000


def run_batch(
    jobs: Sequence[Job], cores: int, memory: int, progress: Progress, scheduler: str | None = None
) -> Finished:
    """Yield each job's number and result as it finishes. Either files run side by side, or tiles do."""
    pending = {}
    for number, job in enumerate(jobs):
        if job.request.skip_existing and (skipped := skip_if_done(job)):
            yield number, skipped
        else:
            pending[number] = replace(job, memory=memory)
    processes = min(cores, len(pending), memory // _MEMORY_PER_PROCESS, most_processes())
    can_share = all(job.request.command.runs_side_by_side and STANDARD not in job.inputs for job in jobs)
    with contextlib.ExitStack() as cleanup:
        for folder in {job.output.parent for job in jobs}:
            cleanup.callback(sweep, folder)
        cluster = cleanup.enter_context(connect(scheduler)) if scheduler else None
        if cluster and len(pending) != 1:
            yield from _with_second_tries(cluster.run, pending)
        elif processes > 1 and can_share:
            yield from _with_second_tries(partial(in_processes, processes), pending)
        else:
            context = Context(cluster.tile_workers() if cluster else Workers(cores), progress)
            # The program cannot exit until the tiles in other threads stop.
            cleanup.callback(context.cancel.set)
            for number, job in pending.items():
                yield number, run_job(job, context)


def _with_second_tries(run: Callable[[dict[int, Job], bool], Finished], jobs: dict[int, Job]) -> Finished:
    """Run the jobs side by side, and then alone each one whose share of the memory was too small."""
    again = []
    with contextlib.closing(run(jobs, False)) as finished:
        for number, done in finished:
            if done.cause is MemoryBudgetError:
                again.append(number)
            else:
                yield number, done
    for number in again:
        yield from run({number: jobs[number]}, True)
