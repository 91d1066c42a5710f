"""What the four working commands share: plan the jobs, run them, and tell of it."""

from __future__ import annotations

import contextlib
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import click

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.parallel import reuse_freed_memory
from deblur_cli.cli.display import Display
from deblur_cli.cli.options import cores_allowed, setting_flags
from deblur_cli.engine.decisions.budget import allowed_bytes
from deblur_cli.files.atomic import STANDARD
from deblur_cli.jobs.batch import run_batch
from deblur_cli.jobs.job import Command, JobResult, Request, as_typed
from deblur_cli.jobs.planning import jobs_for
from deblur_cli.jobs.run_report import write_report
from deblur_cli.settings.options import parse_layer


def run_command(command: Command, inputs: Sequence[str], given: dict[str, Any]) -> int:
    """Run a command on its inputs with click's keywords, and return the exit status."""
    reuse_freed_memory()
    words = ["deblur", *(click.get_current_context().obj or ())]
    request = Request(
        command,
        flags=parse_layer(setting_flags(given), prefix="--"),
        config_name=given["config"],
        sidecars=given.get("sidecar", False),
        reports=not given.get("no_report"),
        overwrite=given.get("overwrite", False),
        skip_existing=given.get("skip_existing", False),
        command_line=as_typed(words),
    )
    cores = cores_allowed(given)
    report = Path(given["report"]) if given.get("report") else None
    jobs = jobs_for(request, inputs, given["output"], given.get("recursive", False), report)
    piped = any(job.output == STANDARD for job in jobs)
    if piped and given["as_json"]:
        raise SettingsError(
            "--json and the image cannot share standard output; give -o FILE, or use --report"
        )
    memory = allowed_bytes(jobs[0].request.settings)

    # Whoever names a method or asks for a report is measuring, and wants to know how to get a PSNR.
    wants_scores = bool(report) or jobs[0].request.settings.method != "auto"
    display = Display(command.name, len(jobs), given["quiet"], given["as_json"], piped, wants_scores)
    results: dict[int, JobResult] = {}
    batch = contextlib.closing(run_batch(jobs, cores, memory, display.advance, given.get("scheduler")))
    try:
        with display, batch as finished:
            for number, done in finished:
                results[number] = done
                display.show(done.reports, done.notices)
        display.finish([each for number in sorted(results) for each in results[number].reports])
    finally:
        # However the run ends, what it finished is reported.
        for path in (*command.summaries(jobs, given["output"]), report):
            if path and results:
                write_report(path, jobs, results)
    # Some options prove wrong only once a picture is open, such as a --set key that `auto`'s choice lacks.
    if all(done.cause is SettingsError for done in results.values()):
        return SettingsError.exit_status
    return int(any(done.failed for done in results.values()))
