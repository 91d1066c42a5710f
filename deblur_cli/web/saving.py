"""Saving is running the command's own job, so the two cannot differ."""

from __future__ import annotations

import contextlib
import threading
from collections.abc import Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait

from deblur_cli.base.errors import InputError, OutputExistsError
from deblur_cli.base.parallel import Workers
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure, Success
from deblur_cli.files.atomic import Staging
from deblur_cli.jobs.attempt import run_job
from deblur_cli.report.views import encode_image
from deblur_cli.web.choices import Choices
from deblur_cli.web.lanes import message
from deblur_cli.web.tuning import Tuning, job_for

_TICK_SECONDS = 0.2


class Saving:
    """The page's saves, one at a time. A save goes on if the page is closed."""

    def __init__(self, tuning: Tuning) -> None:
        self.tuning, self.share, self.cancel = tuning, 0.0, threading.Event()
        self.thread, self.is_running = ThreadPoolExecutor(1), threading.Lock()
        self.latest: Future[bytes] | None = None

    def save(self, choices: Choices) -> Iterator[bytes]:
        """Start a save, and yield its progress and then its outcome."""
        if not self.is_running.acquire(blocking=False):
            raise InputError("a save is still running; wait for it, or cancel it")
        self.share, self.cancel = 0.0, threading.Event()
        self.latest = self.thread.submit(self._run, choices)
        yield from self._follow(self.latest)

    def rejoin(self) -> Iterator[bytes]:
        """Yield the progress and the outcome of a save that is under way, for a page that was opened anew."""
        if self.latest and not self.latest.done():
            yield from self._follow(self.latest)

    def stop(self) -> None:
        """Cancel any save, and return once nothing is left half written."""
        self.cancel.set()
        self.thread.shutdown()

    def _follow(self, future: Future[bytes]) -> Iterator[bytes]:
        while not future.done():
            yield message(progress=self.share)
            wait([future], _TICK_SECONDS)
        yield future.result()

    def _run(self, choices: Choices) -> bytes:
        with contextlib.ExitStack() as always, contextlib.ExitStack() as unless_saved:
            always.callback(self.is_running.release)
            self.tuning.check_unchanged()
            if choices.strokes and not choices.mask_path.exists():
                with Staging() as staging:
                    staging.write(
                        choices.mask_path, encode_image(choices.mask(self.tuning.document.pages[0]))
                    )
                unless_saved.callback(choices.mask_path.unlink)
            context = Context(Workers(self.tuning.cores), self._advance, cancel=self.cancel)
            done = run_job(job_for(choices), context)
            (report,) = done.reports
            if isinstance(report, Failure) and done.cause is OutputExistsError:
                return message(taken=report.error.removesuffix(OutputExistsError.way_out))
            if isinstance(report, Failure):
                raise InputError(report.error)
            assert isinstance(report, Success)
            unless_saved.pop_all()
        return message(saved=report.output, warnings=[*report.warnings, *done.notices])

    def _advance(self, share: float) -> None:
        self.share = share
