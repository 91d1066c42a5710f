"""Run jobs on a Dask cluster."""

from __future__ import annotations

import contextlib
import logging
from typing import Any

from deblur_cli.base.errors import SettingsError, about, reason
from deblur_cli.base.parallel import Workers
from deblur_cli.base.types import Progress
from deblur_cli.engine.render import Context
from deblur_cli.files.document import require
from deblur_cli.jobs.attempt import Finished, run_job
from deblur_cli.jobs.job import Job


def on_cluster(jobs: dict[int, Job], address: str, progress: Progress) -> Finished:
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
                else jobs[number].failure("the cluster could not finish it; see the workers' logs"),
            )
