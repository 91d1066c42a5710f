"""What a run shows: results on standard output; progress, warnings and errors on standard error."""

from __future__ import annotations

import json
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn
from rich.text import Text

from deblur_cli.cli import wording
from deblur_cli.cli.options import printable
from deblur_cli.engine.report import Estimate, Failure, Report, Restoration, Skipped, Success
from deblur_cli.report.records import means, sharpest_first


def plain_console(stderr: bool = False, quiet: bool = False) -> Console:
    """Return a console that takes no text for markup, and wraps lines only in a terminal."""
    console = Console(stderr=stderr, quiet=quiet, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


class Display:
    """The progress bar and the messages of one run, which is its `with` block."""

    def __init__(
        self, title: str, count: int, quiet: bool, as_json: bool, piped: bool, wants_scores: bool
    ) -> None:
        self.wants_scores = wants_scores
        # Estimates wait for the end of the run, to be shown sharpest first.
        self.ranked: list[Report] = []
        self.count, self.quiet, self.as_json = count, quiet, as_json
        self.errors, self.finished, self.began = plain_console(stderr=True), 0, time.perf_counter()
        self.results = plain_console(stderr=as_json or piped, quiet=quiet)
        columns: list[Any] = [
            title,
            BarColumn(),
            *[MofNCompleteColumn()] * (count > 1),
            TimeRemainingColumn(),
        ]
        self.bar = Progress(*columns, console=self.errors, transient=True, redirect_stdout=False)
        self.task = self.bar.add_task("", total=count)

    def __enter__(self) -> Display:
        self._resume()
        return self

    def __exit__(self, *_: object) -> None:
        self.bar.live.stop()
        if self.ranked:
            self._json(sharpest_first(self.ranked))
            self.results.print(wording.ranking_table(self.ranked))

    def advance(self, share: float) -> None:
        """Move the bar to this share of the current input."""
        self.bar.update(self.task, completed=self.finished + share)

    def show(self, reports: Sequence[Report], notices: Sequence[str] = ()) -> None:
        """Print the reports and the warnings of one finished input."""
        self.finished += 1
        self.advance(0)
        self.bar.live.stop()
        first = reports[0]
        is_ranked = isinstance(first, Estimate) and self.count > 1
        self._json([] if is_ranked else reports)
        match first:
            case Estimate() if is_ranked:
                self.ranked.append(first)
            case Report(label=str()):
                self._comparison(reports)
            case Failure():
                self._error(first)
            case Estimate():
                self._rows(wording.estimate_rows(first))
            case Restoration() if self.count == 1:
                self._rows(wording.restoration_rows(first, self.wants_scores))
            case Success() | Skipped():
                self._line(wording.one_line(first))
        warnings = [text for report in reports if isinstance(report, Success) for text in report.warnings]
        for text in () if self.quiet else dict.fromkeys([*warnings, *notices]):
            self._note("warning", "yellow", f"{first.input}: {text}")
        self._resume()

    def finish(self, reports: Sequence[Report]) -> None:
        """Print the summary of a batch."""
        if self.count == 1:
            return
        if rows := means(reports):
            self.results.print(wording.table(f"Mean over {self.count} inputs", rows))
        else:
            summary = wording.batch_summary(reports, time.perf_counter() - self.began, self.wants_scores)
            self.results.print(summary, style="bold", soft_wrap=True)

    def _json(self, reports: Sequence[Report]) -> None:
        for report in reports if self.as_json else ():
            print(json.dumps(report.to_json(), allow_nan=False), flush=True)

    def _comparison(self, reports: Sequence[Report]) -> None:
        self.results.print(wording.table(str(reports[0].input), [report.to_json() for report in reports]))
        if good := next((report for report in reports if isinstance(report, Restoration)), None):
            self._line(wording.comparison_facts(good))
            self._line(f"open {Path(str(good.output)).with_name('index.html')}")
        elif isinstance(reports[0], Failure):
            self._error(reports[0])

    def _rows(self, rows: Sequence[tuple[str, str]]) -> None:
        for name, text in rows:
            self.results.print(Text.assemble((f"{name:<11}", "bold"), printable(text)), soft_wrap=True)

    def _line(self, text: str) -> None:
        self.results.print(printable(text), soft_wrap=True)

    def _error(self, failure: Failure) -> None:
        self._note("error", "bold red", f"{failure.input}: {failure.error}")

    def _note(self, kind: str, style: str, text: str) -> None:
        self.errors.print(Text.assemble((f"{kind}: ", style), printable(text)), soft_wrap=True)

    def _resume(self) -> None:
        if self.errors.is_terminal and not self.quiet and self.finished < self.count:
            self.bar.start()
