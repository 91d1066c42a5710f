"""Reports in words and tables, for the terminal."""

from __future__ import annotations

import os
from collections import Counter
from collections.abc import Sequence
from functools import partial

from rich.table import Column, Table
from rich.text import Text

from deblur_cli.cli.options import printable
from deblur_cli.engine.report import (
    Estimate,
    Failure,
    Page,
    PageEstimate,
    Report,
    Restoration,
    Skipped,
    Success,
)
from deblur_cli.jobs.job import as_typed
from deblur_cli.report.records import FIGURES, Record, ranking_rows

_LEFT_ALONE = {"sharp": "sharp", "not found": "with no blur found"}
# A longer spec holds a kernel's values, and is no use to a reader.
_LONGEST_SPEC = 100
plain_table = partial(Table, title_justify="left", box=None, header_style="bold", pad_edge=False)
"""Return an empty table with these headings and no borders."""
_CLAIMS = {
    "found": "undoing it helps",
    "sharp": "the picture is sharp",
    "not found": "the picture is blurred",
}


def table(title: str, reports: Sequence[Record]) -> Table:
    """Return the table of a comparison, with a row for each method."""
    scored = any(report.get("psnr") is not None for report in reports)
    columns = [
        each for each in FIGURES if each[0] not in (("residual",) if scored else ("psnr", "isnr", "ssim"))
    ]
    figures = (Column(heading, justify="right", no_wrap=True) for _, heading, _ in columns)
    failed = any("error" in report for report in reports)
    table = plain_table("Method", *figures, *["Why not"] * failed, title=Text(printable(title)))
    for report in reports:
        cells = ["-" if report.get(key) is None else format(report[key], form) for key, _, form in columns]
        table.add_row(*map(printable, (report["label"], *cells, *[report.get("error", "")] * failed)))
    return table


def ranking_table(reports: Sequence[Report]) -> Table:
    """Return a table of estimates, sharpest first."""
    table = plain_table(
        Column("Picture", overflow="fold"), "Rating", Column("Size px", justify="right"), "Blur", "Restoring"
    )
    for row in ranking_rows(reports):
        stars, size = ("*" * row["rating"], f"{row['blur_size']:.1f}") if row["rating"] else ("", "-")
        table.add_row(printable(row["input"]), stars, size, row["blur_name"], row["restoring"])
    return table


def blur_with_origin(report: Restoration) -> str:
    """Return the blur and where it came from: as it was given, or in plain words if it was estimated."""
    if found := report.estimate:
        return f"{report.blur_name} (estimated, {found.confidence:.0%} sure)"
    origin = report.blur_source if report.blur_source == "default" else f"from the {report.blur_source}"
    return f"{_short_blur(report)} ({origin}{', simulated on the sharp input' * report.simulated})"


def _short_blur(report: Success) -> str:
    return report.blur if len(report.blur) <= _LONGEST_SPEC else report.blur_name or "a given PSF"


def one_line(report: Success | Skipped) -> str:
    """Return the line that a batch prints for one input."""
    start = f"{report.input} -> {report.output}" if report.output else report.input
    if isinstance(report, Skipped):
        return f"{start}: skipped, it exists"
    what = report.blur_name or _short_blur(report)
    if isinstance(report, Restoration):
        what = f"{report.method}, {blur_with_origin(report)}"
    psnr = getattr(report, "psnr", None)
    score = "" if psnr is None else f", PSNR {psnr:.2f} dB"
    return f"{start}: {what}, noise {report.noise:.3g}{score}, {report.seconds:.2f} s"


def restoration_rows(report: Restoration, wants_scores: bool) -> list[tuple[str, str]]:
    """Return the summary of one restoration, as rows of a heading and a text."""
    weight = "" if report.lambda_ is None else f", lambda {report.lambda_:.3g}"
    model = report.settings["noise"]
    iterations = f"{report.iterations} iteration{'s' * (report.iterations != 1)}"
    rows = [
        ("Restored", f"{report.input} -> {report.output}"),
        *([("Original", report.original)] if report.original else []),
        ("Blur", blur_with_origin(report)),
        ("Noise", _noise(report) + (f" ({model})" if isinstance(model, str) else "")),
        ("Method", f"{report.method} ({report.method_reason}){weight}, {iterations}"),
    ]
    rows += _page_rows(report)
    if fates := report.frame_fates:
        used, best = fates.count("used") + 1, fates.index("reference")
        name = (
            report.frames[best] if report.frames and len(report.frames) == len(fates) else f"frame {best + 1}"
        )
        rows.append(("Frames", f"{used:,} of {len(fates):,} used, lined up with {name}"))
    if stars := report.stars:
        after = f" before, {stars.fwhm:.2f} px after" if stars.fwhm else ""
        rows.append(("Stars", f"{stars.count} measured; FWHM {stars.fwhm_input:.2f} px{after}"))
    if area := report.area:
        left = f"; {area.sharp_pixels:,} lack the blur and were left" * bool(area.sharp_pixels)
        rows.append(("Part", f"{area.pixels:,} pixels within {','.join(map(str, area.box))}{left}"))
    if report.psnr is None and wants_scores:
        rows.append(("PSNR", "needs the sharp image: add --reference SHARP, or --simulate on a sharp input"))
    elif report.psnr is not None:
        similarity = "" if report.ssim is None else f", SSIM {report.ssim:.4f}"
        gain = f"(input {report.psnr_input:.2f} dB, {report.isnr:+.2f})"
        rows.append(("PSNR", f"{report.psnr:.2f} dB {gain}{similarity}"))
    if report.aligned and report.aligned.psnr_aligned is not None:
        (x, y), psnr = report.aligned.shift, report.aligned.psnr_aligned
        rows.append(("Aligned", f"{psnr:.2f} dB after a shift of x {x:+.2f}, y {y:+.2f}"))
    rows.append(("Time", f"{report.seconds:.2f} s (solver {report.solve_seconds:.2f} s)"))
    source = report.original or str(report.input)
    if report.psnr is None and os.path.isfile(source) and not (report.frames or report.frame_fates):
        rows.append(("Adjust", as_typed(["deblur", "tune", source])))
    return rows


def estimate_rows(report: Estimate) -> list[tuple[str, str]]:
    """Return the summary of one estimate, as rows of a heading and a text."""
    spec = f" ({report.blur})" if ":" in report.blur and len(report.blur) <= _LONGEST_SPEC else ""
    rows = [("Blur", f"{report.blur_name}{spec}"), ("Noise", _noise(report))]
    if found := report.estimate:
        rows.append(("Confidence", f"{found.confidence:.0%} that {_CLAIMS[str(found.verdict)]}"))
        rows += [("Runner-up", f"{each.blur} ({each.score:+.2f})") for each in found.candidates[1:5]]
    rows += _page_rows(report)
    return rows + [("Wrote", path) for path in (report.output, report.map, report.sheet) if path]


def comparison_facts(report: Restoration) -> str:
    """Return the line under a comparison's table, about the blur and noise that all rows share."""
    before = "for a PSNR, add --reference SHARP or --simulate"
    if report.psnr_input is not None:
        before = f"input {report.psnr_input:.2f} dB"
    draws = f"; mean of {report.draws} draws" * (report.draws != 1)
    return f"blur {blur_with_origin(report)}; noise {report.noise:.3g}; {before}{draws}"


def batch_summary(reports: Sequence[Report], seconds: float, wants_scores: bool) -> str:
    """Return one line that counts what became of the inputs."""
    done, skipped, failed = (
        sum(isinstance(each, kind) for each in reports) for kind in (Success, Skipped, Failure)
    )
    restorations = [report for report in reports if isinstance(report, Restoration)]
    verdicts = Counter(report.estimate.verdict for report in restorations if report.estimate)
    summary = f"{done} done, {skipped} skipped, {failed} failed in {seconds:.1f} s"
    if alone := [f"{verdicts[key]} {text}" for key, text in _LEFT_ALONE.items() if verdicts[key]]:
        summary += f"; {verdicts.total() - verdicts['found']} left alone ({', '.join(alone)})"
    if wants_scores and restorations and not any(report.psnr for report in restorations):
        summary += "; for a PSNR, add --reference FOLDER or --simulate"
    return summary


def _page_rows(report: Restoration | Estimate) -> list[tuple[str, str]]:
    pages: Sequence[Page | PageEstimate] = report.pages or ()
    return [
        (f"Page {number}", f"{page.blur!s:.80} ({page.verdict}, confidence {page.confidence:.0%})")
        for number, page in enumerate(pages, 1)
        if page.verdict
    ]


def _noise(report: Success) -> str:
    return f"{report.noise:.3g} of full scale {report.full_scale:g}"
