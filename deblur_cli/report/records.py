"""Reports as JSON and CSV, and the means of a comparison."""

from __future__ import annotations

import bisect
import contextlib
import csv
import io
import json
import math
import re
from collections.abc import Sequence
from typing import Any

from deblur_cli.engine.report import REPORT_VERSION, Report, mean_figures, plain

Record = dict[str, Any]
"""A report as JSON holds it, or a row of means."""
REPORT_SUFFIXES = (".json", ".csv", ".html")
CSV_COLUMNS = (
    "input", "output", "label", "method", "blur", "noise", "lambda", "boundary", "psnr", "psnr_input",
    "isnr", "ssim", "error_variation", "residual", "seconds", "solve_seconds", "iterations", "converged",
    "objective", "transforms", "products", "newton_steps", "cg_steps", "skipped", "warnings", "error",
)  # fmt: skip
RANKING_COLUMNS = (
    "input", "blur_size", "rating", "verdict", "blur_name", "restoring", "confidence", "blur", "noise",
    "warnings", "error",
)  # fmt: skip
# A picture loses one of its five stars at each of these RMS radii, in pixels.
_STAR_STEPS = (0.9, 1.5, 2.5, 5)
_RESTORING = {"sharp": "not needed", "found": "likely to help", "not found": "may not help"}
# Key, heading and format of the columns that people read.
FIGURES = (
    ("psnr", "PSNR dB", ".2f"),
    ("isnr", "ISNR dB", "+.2f"),
    ("ssim", "SSIM", ".4f"),
    ("residual", "Residual", ".4g"),
    ("solve_seconds", "Time s", ".3f"),
    ("iterations", "Iterations", ".4g"),
    ("objective", "Objective", ".5g"),
)


def json_text(record: Record) -> str:
    """Return JSON with one key to a line, so that a kernel does not take a line for each number."""
    lines = []
    for key, value in record.items():
        text = json.dumps(value, allow_nan=False)
        if key == "runs":
            text = "[\n" + ",\n".join(f"    {json.dumps(run, allow_nan=False)}" for run in value) + "\n  ]"
        lines.append(f"  {json.dumps(key)}: {text}")
    return "{\n" + ",\n".join(lines) + "\n}\n"


def run_record(reports: Sequence[Report], command: str) -> Record:
    """Return the JSON report of a whole run. That of one image is also the image's own report."""
    runs, rows = [report.to_json() for report in reports], means(reports)
    own = runs[0] if len(runs) == 1 else {}
    record = {"version": REPORT_VERSION, **own, "command": command, "runs": runs}
    return record | ({"means": rows} if rows else {})


def means(reports: Sequence[Report]) -> list[Record]:
    """Return each method's mean figures over the inputs. One failure spoils a mean, and is shown instead."""
    rows, records = [], [report.to_json() for report in reports]
    for label in dict.fromkeys(record["label"] for record in records if record.get("label")):
        own = [record for record in records if record.get("label") == label]
        errors = [record["error"] for record in own if "error" in record]
        figures = {"error": errors[0]} if errors else mean_figures(own)
        rows.append({"label": label, "inputs": len(own)} | plain(figures))
    return rows


def star_rating(blur_size: float) -> int:
    """Return 5 for a sharp picture, and down to 1 as the blur's RMS radius grows."""
    return 5 - bisect.bisect(_STAR_STEPS, blur_size)


def sharpest_first(reports: Sequence[Report]) -> list[Report]:
    """Sort estimates by the size of their blur. Those that have none, such as failures, come last."""
    return sorted(
        reports, key=lambda report: (report.to_json().get("blur_size", math.inf), str(report.input))
    )


def ranking_rows(reports: Sequence[Report]) -> list[Record]:
    """Return the estimates, sharpest first, with their star ratings and whether restoring should help."""
    rows = [report.to_json() for report in sharpest_first(reports)]
    for row in rows:
        row["rating"] = star_rating(row["blur_size"]) if "blur_size" in row else None
        row["restoring"] = _RESTORING.get(row.get("verdict", ""), "")
    return rows


def runs_of(record: Record) -> list[Record]:
    """Return the reports in a stored one, whether of an image or of a run."""
    runs = record.get("runs", [record])
    listed = runs if isinstance(runs, list) else []
    return [run for run in listed if isinstance(run, dict) and isinstance(run.get("input"), str)]


def csv_runs(text: str) -> list[Record]:
    """Read back the records that `csv_text` wrote, as far as a table holds them."""
    try:
        header, *rows = [*csv.reader(io.StringIO(text))] or [[]]
    except csv.Error:
        return []
    if header[:2] != list(CSV_COLUMNS[:2]):
        return []
    named = [zip(header, row, strict=False) for row in rows if row and row[0]]
    return [{key: _value(key, cell) for key, cell in row if cell} for row in named]


def csv_text(records: Sequence[Record], columns: Sequence[str] = CSV_COLUMNS) -> str:
    """Return a table with a row for each record, in which no text can run as a formula."""
    text = io.StringIO()
    writer = csv.writer(text)
    writer.writerow(columns)
    writer.writerows([_cell(row.get(key)) for key in columns] for row in records)
    return text.getvalue()


def _value(key: str, cell: str) -> Any:
    if key not in ("input", "output") and cell.startswith("-"):
        with contextlib.suppress(ValueError):
            # As text, a negative number would be taken for a formula.
            return float(cell)
    return re.sub(r"^'(?=\s*[=+@-]|[\t\r])", "", cell)


def _cell(value: Any) -> Any:
    if isinstance(value, list):
        value = " | ".join(value)
    # A spreadsheet would run text that starts like a formula.
    if isinstance(value, str) and (value.lstrip()[:1] in tuple("=+-@") or value[:1] in ("\t", "\r")):
        return "'" + value
    return value
