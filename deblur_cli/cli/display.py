"""What a run shows: results on standard output; progress, warnings and errors on standard error."""

from __future__ import annotations

import json
import time
from collections import Counter
from collections.abc import Sequence
from pathlib import Path

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeRemainingColumn
from rich.table import Table
from rich.text import Text

from deblur_cli.cli.options import printable
from deblur_cli.report.records import FIGURES, Report, means

_LEFT_ALONE = {"sharp": "sharp", "not found": "with no blur found"}
_CLAIMS = {
    "found": "undoing it helps",
    "sharp": "the picture is sharp",
    "not found": "the picture is blurred",
}


def plain_console(stderr: bool = False, quiet: bool = False) -> Console:
    """Users' text is never markup, and is not wrapped to a terminal that is not there."""
    console = Console(stderr=stderr, quiet=quiet, markup=False, emoji=False, highlight=False)
    if not console.is_terminal:
        console.width = 200
    return console


class Display:
    def __init__(self, command: str, count: int, quiet: bool, as_json: bool, piped: bool) -> None:
        self.command, self.count, self.quiet, self.as_json = command, count, quiet, as_json
        self.errors, self.finished, self.began = plain_console(stderr=True), 0, time.perf_counter()
        self.results = plain_console(stderr=as_json or piped, quiet=quiet)
        columns = (
            TextColumn(command),
            BarColumn(),
            *[MofNCompleteColumn()] * (count > 1),
            TimeRemainingColumn(),
        )
        self.bar = Progress(
            *columns,
            console=self.errors,
            transient=True,
            redirect_stdout=False,
            disable=quiet or not self.errors.is_terminal,
        )
        self.task = self.bar.add_task("", total=count)

    def __enter__(self) -> Display:
        self._resume()
        return self

    def __exit__(self, *_: object) -> None:
        self._pause()

    def advance(self, share: float) -> None:
        self.bar.update(self.task, completed=self.finished + share)

    def show(self, reports: Sequence[Report]) -> None:
        self.finished += 1
        self.advance(0)
        self._pause()
        first = reports[0]
        if self.as_json:
            print("\n".join(json.dumps(report, allow_nan=False) for report in reports), flush=True)
        if "label" in first:
            self._comparison(reports)
        elif "error" in first:
            self._note("error", "bold red", f"{first['input']}: {first['error']}")
        elif self.count > 1 or self.command == "simulate" or first.get("skipped"):
            self.results.print(printable(_one_line(first)), soft_wrap=True)
        else:
            for name, text in _estimate_rows(first) if self.command == "estimate" else _restore_rows(first):
                self.results.print(Text.assemble((f"{name:<11}", "bold"), printable(text)), soft_wrap=True)
        for text in dict.fromkeys(
            text for report in reports for text in report.get("warnings", ()) if not self.quiet
        ):
            self._note("warning", "yellow", f"{first['input']}: {text}")
        self._resume()

    def finish(self, reports: Sequence[Report]) -> None:
        self._pause()
        if self.count == 1:
            return
        if self.command == "compare":
            self.results.print(_table(f"Mean over {self.count} inputs", means(reports)))
            return
        failed, skipped = (sum(key in report for report in reports) for key in ("error", "skipped"))
        verdicts = Counter(report.get("estimate", {}).get("verdict") for report in reports)
        alone = [f"{verdicts[key]} {text}" for key, text in _LEFT_ALONE.items() if verdicts[key]]
        summary = (
            f"{len(reports) - failed - skipped} done, {skipped} skipped, {failed} failed in "
            f"{time.perf_counter() - self.began:.1f} s"
        )
        if alone:
            summary += f"; {sum(verdicts[key] for key in _LEFT_ALONE)} left alone ({', '.join(alone)})"
        if (
            self.command == "restore"
            and failed + skipped < len(reports)
            and not any(each.get("psnr") for each in reports)
        ):
            summary += "; for a PSNR, add --reference FOLDER or --simulate"
        self.results.print(summary, style="bold", soft_wrap=True)

    def _comparison(self, reports: Sequence[Report]) -> None:
        good = next((report for report in reports if "error" not in report), None)
        self.results.print(_table(reports[0]["input"], reports))
        if good is None:
            self._note("error", "bold red", f"{reports[0]['input']}: {reports[0]['error']}")
            return
        before = (
            "for a PSNR, add --reference SHARP or --simulate"
            if good["psnr_input"] is None
            else f"input {good['psnr_input']:.2f} dB"
        )
        draws = f"; mean of {good['draws']} draws" * (good["draws"] > 1)
        self.results.print(
            printable(f"blur {_blur(good)}; noise {good['noise']:.3g}; {before}{draws}"), soft_wrap=True
        )
        self.results.print(printable(f"open {Path(good['output']).with_name('index.html')}"), soft_wrap=True)

    def _note(self, kind: str, style: str, text: str) -> None:
        self.errors.print(Text.assemble((f"{kind}: ", style), printable(text)), soft_wrap=True)

    def _pause(self) -> None:
        if not self.bar.disable:
            self.bar.stop()

    def _resume(self) -> None:
        if not self.bar.disable and self.finished < self.count:
            self.bar.start()


def _table(title: str, reports: Sequence[Report]) -> Table:
    scored = any(report.get("psnr") is not None for report in reports)
    columns = [
        column
        for column in FIGURES
        if (column[0] != "residual" if scored else column[0] not in ("psnr", "isnr", "ssim"))
    ]
    failed = any("error" in report for report in reports)
    table = Table(
        "Method",
        title=Text(printable(title)),
        title_justify="left",
        box=None,
        header_style="bold",
        pad_edge=False,
    )
    for _, heading, _ in columns:
        table.add_column(heading, justify="right", no_wrap=True)
    if failed:
        table.add_column("Why not")
    for report in reports:
        cells = ["-" if report.get(key) is None else format(report[key], form) for key, _, form in columns]
        table.add_row(
            *(
                Text(printable(cell))
                for cell in (report["label"], *cells, *[report.get("error", "")] * failed)
            )
        )
    return table


def _blur(report: Report) -> str:
    text = report["blur"] if len(report["blur"]) <= 100 else report["blur"][:97] + "..."
    origin = report["blur_source"]
    if origin == "estimated":
        origin += {"sharp": " sharp", "not found": " blurred, cause not found"}.get(
            report["estimate"]["verdict"], ""
        )
        origin += f", confidence {report['estimate']['confidence']:.0%}"
    elif origin != "default":
        origin = f"from the {origin}"
    return f"{text} ({origin}{', simulated on the sharp input' if report['simulated'] else ''})"


def _one_line(report: Report) -> str:
    start = report["input"] + (f" -> {report['output']}" if report["output"] else "")
    if report.get("skipped"):
        return f"{start}: skipped, it exists"
    parts = [
        report.get("method"),
        _blur(report) if "blur_source" in report else report["blur"][:100],
        f"noise {report['noise']:.3g}",
    ]
    parts += [
        None if report.get("psnr") is None else f"PSNR {report['psnr']:.2f} dB",
        f"{report['seconds']:.2f} s",
    ]
    return f"{start}: {', '.join(filter(None, parts))}"


def _restore_rows(report: Report) -> list[tuple[str, str]]:
    weight = "" if report["lambda"] is None else f", lambda {report['lambda']:.3g}"
    model = report["settings"]["noise"]
    rows = [
        ("Restored", f"{report['input']} -> {report['output']}"),
        ("Blur", _blur(report)),
        (
            "Noise",
            f"{report['noise']:.3g} of full scale {report['full_scale']:g}"
            + (f" ({model})" if isinstance(model, str) else ""),
        ),
        (
            "Method",
            f"{report['method']} ({report['method_reason']}){weight}, {report['iterations']} "
            f"iteration{'s' * (report['iterations'] != 1)}",
        ),
    ]
    if report["psnr"] is None:
        rows.append(("PSNR", "needs the sharp image: add --reference SHARP, or --simulate on a sharp input"))
    else:
        similarity = "" if report["ssim"] is None else f", SSIM {report['ssim']:.4f}"
        rows.append(
            (
                "PSNR",
                f"{report['psnr']:.2f} dB (input {report['psnr_input']:.2f} dB, "
                f"{report['isnr']:+.2f}){similarity}",
            )
        )
    if report.get("psnr_aligned") is not None:
        rows.append(
            (
                "Aligned",
                f"{report['psnr_aligned']:.2f} dB after a shift of x {report['shift'][0]:+.2f}, y "
                f"{report['shift'][1]:+.2f}",
            )
        )
    return [*rows, ("Time", f"{report['seconds']:.2f} s (solver {report['solve_seconds']:.2f} s)")]


def _estimate_rows(report: Report) -> list[tuple[str, str]]:
    rows = [
        ("Blur", report["blur"]),
        ("Noise", f"{report['noise']:.3g} of full scale {report['full_scale']:g}"),
    ]
    if "confidence" in report:
        rows.append(("Confidence", f"{report['confidence']:.0%} that {_CLAIMS[report['verdict']]}"))
        rows += [
            ("Runner-up", f"{each['blur']} ({each['score']:+.2f})") for each in report["candidates"][1:5]
        ]
    return rows + [("Wrote", report[key]) for key in ("output", "sheet") if report.get(key)]
