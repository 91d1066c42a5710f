"""Saving is running the command's own job, so the two cannot differ."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

from deblur_cli.base.errors import InputError
from deblur_cli.base.parallel import Workers
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure, Success
from deblur_cli.files.atomic import Staging
from deblur_cli.jobs.attempt import run_job
from deblur_cli.report.views import encoded
from deblur_cli.web.choices import Choices
from deblur_cli.web.lanes import Message
from deblur_cli.web.tuning import Tuning, job_for

_TICK_SECONDS = 0.2


class Saving:
    """One at a time. It goes on if the page is closed."""

    def __init__(self, tuning: Tuning) -> None:
        self.tuning, self.share, self.cancel = tuning, 0.0, threading.Event()
        self.thread, self.is_running = ThreadPoolExecutor(1), threading.Lock()

    def save(self, choices: Choices) -> Iterator[Message]:
        if not self.is_running.acquire(blocking=False):
            raise InputError("a save is still running; wait for it, or cancel it")
        self.share, self.cancel = 0.0, threading.Event()
        future: Future[Message] = self.thread.submit(self._run, choices)
        while not wait([future], _TICK_SECONDS).done:
            yield Message({"progress": self.share})
        yield future.result()

    def stop(self) -> None:
        """Returns once nothing is left half written."""
        self.cancel.set()
        self.thread.shutdown()

    def _run(self, choices: Choices) -> Message:
        with contextlib.ExitStack() as always, contextlib.ExitStack() as unless_saved:
            always.callback(self.is_running.release)
            if choices.strokes and not choices.mask_path.exists():
                with Staging() as staging:
                    staging.write(choices.mask_path, encoded(choices.mask(self.tuning.document.pages[0])))
                unless_saved.callback(choices.mask_path.unlink)
            context = Context(Workers(self.tuning.cores), self._advance, cancel=self.cancel)
            done = run_job(job_for(choices), context)
            (report,) = done.reports
            if isinstance(report, Failure):
                raise InputError(report.error)
            assert isinstance(report, Success)
            unless_saved.pop_all()
        return Message({"saved": report.output, "warnings": [*report.warnings, *done.notices]})

    def _advance(self, share: float) -> None:
        self.share = share
