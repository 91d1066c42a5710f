"""Run one job, and turn whatever goes wrong into its report."""

from __future__ import annotations

import contextlib
import os
from collections.abc import Callable, Generator
from dataclasses import replace

from deblur_cli.base.errors import DeblurError, MemoryBudgetError, reason
from deblur_cli.engine.render import Context
from deblur_cli.jobs.job import Job, JobResult
from deblur_cli.jobs.ownership import claim

Finished = Generator[tuple[int, JobResult], None, None]
"""Each job's number and result, as it finishes."""


def run_job(job: Job, context: Context | None = None) -> JobResult:
    try:
        notices = claim(job)
        done = job.request.command.run(job, context or Context())
        return replace(done, notices=(*notices, *done.notices))
    except DeblurError as error:
        return job.failure(str(error), type(error))
    except MemoryError:
        return job.failure("the memory ran out; give a smaller --memory, so that smaller tiles are used")
    except OSError as error:
        return job.failure(f"{reason(error)}; check the free space, also in the temporary folder")
    except Exception as error:
        if os.environ.get("DEBLUR_DEBUG"):
            raise
        cause = f"unexpected {type(error).__name__} ({reason(error)})"
        return job.failure(f"{cause}; set DEBLUR_DEBUG=1 for details, and report it")


def with_second_tries(jobs: dict[int, Job], run: Callable[[dict[int, Job], bool], Finished]) -> Finished:
    """Jobs whose share of the memory was too small are run again, each alone."""
    again = []
    with contextlib.closing(run(jobs, False)) as finished:
        for number, done in finished:
            if done.cause is MemoryBudgetError:
                again.append(number)
            else:
                yield number, done
    for number in again:
        yield from run({number: jobs[number]}, True)
