"""Run jobs: one after another, in worker processes, or on a cluster."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

from deblur_cli.base.parallel import Workers, most_processes
from deblur_cli.base.types import Progress
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Skipped
from deblur_cli.files.atomic import STANDARD, sweep
from deblur_cli.jobs.attempt import Finished, run_job
from deblur_cli.jobs.cluster import on_cluster
from deblur_cli.jobs.job import Job, JobResult
from deblur_cli.jobs.ownership import why_skipped
from deblur_cli.jobs.processes import in_processes

_MEMORY_PER_PROCESS = 900_000_000


def run_batch(
    jobs: Sequence[Job], cores: int, memory: int, progress: Progress, scheduler: str | None = None
) -> Finished:
    """Yield each job's number and result as it finishes. Either files run side by side, or tiles do."""
    pending = {}
    for number, job in enumerate(jobs):
        if job.request.skip_existing and (skipped := _skipped(job)):
            yield number, skipped
        else:
            pending[number] = replace(job, memory=memory)
    processes = min(cores, len(pending), memory // _MEMORY_PER_PROCESS, most_processes())
    can_share = all(job.request.command.runs_side_by_side and STANDARD not in job.inputs for job in jobs)
    context = Context(Workers(cores), progress)
    try:
        if scheduler:
            yield from on_cluster(pending, scheduler, progress)
        elif processes > 1 and can_share:
            yield from in_processes(pending, processes)
        else:
            for number, job in pending.items():
                yield number, run_job(job, context)
    finally:
        # The program cannot exit until the tiles in other threads stop.
        context.cancel.set()
        for folder in {job.output.parent for job in jobs}:
            sweep(folder)


def _skipped(job: Job) -> JobResult | None:
    try:
        notices = why_skipped(job)
    except OSError:
        # Running it will report what cannot be read.
        return None
    report = Skipped(input=str(job.inputs[0]), output=str(job.output))
    return None if notices is None else JobResult([report], notices=tuple(notices))
