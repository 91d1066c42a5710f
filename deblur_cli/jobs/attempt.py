"""Run one job, and turn whatever goes wrong into its report."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Generator
from dataclasses import replace

from deblur_cli.base.errors import DeblurError, MemoryBudgetError, reason, remedy
from deblur_cli.engine.render import Cancelled, Context
from deblur_cli.jobs.job import Job, JobResult
from deblur_cli.jobs.opening import open_job
from deblur_cli.jobs.ownership import claim, staging_for

Finished = Generator[tuple[int, JobResult], None, None]
"""Each job's number and result, as it finishes."""


def run_job(job: Job, context: Context | None = None) -> JobResult:
    """Run a job under the rule on replacing files. Any error but a cancel becomes its report."""
    context = context or Context()
    try:
        notices = claim(job)
        # The input is closed before the rename, since Windows cannot replace an open file.
        with staging_for(job, context) as staging, open_job(job) as opened:
            done = job.request.command.run(opened, staging, context)
        return replace(done, notices=(*notices, *done.notices))
    except Cancelled:
        raise
    except Exception as error:
        return job.failure(explained(error), type(error))


def explained(error: Exception) -> str:
    """Return one line that gives an error's cause and the way out."""
    if isinstance(error, DeblurError):
        return str(error)
    if isinstance(error, MemoryError):
        return "the memory ran out; give a smaller --memory, so that smaller tiles are used"
    if isinstance(error, OSError):
        return f"{reason(error)}; {remedy(error)}"
    if os.environ.get("DEBLUR_DEBUG"):
        raise error
    return (
        f"unexpected {type(error).__name__} ({reason(error)}); set DEBLUR_DEBUG=1 for details, and report it"
    )


def with_second_tries(jobs: dict[int, Job], run: Callable[[dict[int, Job], bool], Finished]) -> Finished:
    """Run the jobs, and then run alone each one whose share of the memory was too small."""
    again = []
    with contextlib.closing(run(jobs, False)) as finished:
        for number, done in finished:
            if done.cause is MemoryBudgetError:
                again.append(number)
            else:
                yield number, done
    for number in again:
        yield from run({number: jobs[number]}, True)
