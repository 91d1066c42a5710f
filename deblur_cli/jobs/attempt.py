"""Run one job, and turn whatever goes wrong into its report."""

from __future__ import annotations

import os
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from deblur_cli.base.errors import DeblurError, reason, remedy
from deblur_cli.engine.render import Cancelled, Context
from deblur_cli.files.atomic import Staging
from deblur_cli.jobs import ownership
from deblur_cli.jobs.job import Job, JobResult
from deblur_cli.jobs.opening import open_job


def run_job(
    job: Job, context: Context | None = None, before_renaming: Callable[[], object] = lambda: None
) -> JobResult:
    """Run a job under the rule on replacing files. Any error but a cancel becomes its report."""
    context = context or Context()
    try:
        notices = ownership.claim(job)
        # The input is closed before the rename, since Windows cannot replace an open file.
        with (
            Staging(partial(ownership.approve, job), context.raise_if_cancelled) as staging,
            open_job(job) as opened,
        ):
            done = job.request.command.run(opened, staging, context)
            before_renaming()
        return replace(done, notices=(*notices, *done.notices))
    except Cancelled:
        raise
    except Exception as error:
        return job.failure(explain(error), type(error))


def explain(error: Exception) -> str:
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
