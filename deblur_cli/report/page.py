"""One self-contained HTML page for a run or a comparison."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Sequence
from html import unescape
from pathlib import Path

import jinja2

from deblur_cli.base.types import Array
from deblur_cli.engine.report import Report
from deblur_cli.report.plots import convergence_plot, frames_plot
from deblur_cli.report.records import CSV_COLUMNS, FIGURES, Record, runs_of
from deblur_cli.report.views import Card, Scene, encode_image


def html_page(
    scenes: Sequence[Scene], reports: Sequence[Report], command: str, cards: Sequence[Card] = ()
) -> str:
    """Return the page of a restoration, a batch or a comparison."""
    records = [report.to_json() for report in reports]
    return _template("page.html").render(
        records=records,
        runs=json.dumps(list(map(_kept, records))),
        cards=cards,
        inputs=list(dict.fromkeys(record["input"] for record in records)),
        figures=[each for each in FIGURES if any(record.get(each[0]) is not None for record in records)],
        scenes=scenes,
        plot=_plot,
        frames_plot=lambda report: _data(frames_plot(report), "png"),
        command=command,
    )


def ranking_page(rows: Sequence[Record], command: str, cards: Sequence[Card]) -> str:
    """Return a contact sheet of the pictures, in the order of the rows."""
    by_input = {card.report.input: card for card in cards}
    return _template("ranking.html").render(rows=rows, cards=by_input, command=command)


def _template(name: str) -> jinja2.Template:
    templates = jinja2.Environment(loader=jinja2.PackageLoader(__package__, ""), autoescape=True)
    templates.filters |= {"uri": _uri, "format": format, "name": lambda path: Path(path).name}
    return templates.get_template(name)


def page_runs(page: str) -> list[Record]:
    """Return the figures that an HTML report keeps for a run that resumes."""
    found = re.search('<meta name="runs" content="([^"]*)">', page)
    try:
        return runs_of({"runs": json.loads(unescape(found[1]))}) if found else []
    except ValueError:
        return []


def _kept(record: Record) -> Record:
    """Return what the table shows of a record, for a run that resumes."""
    kept = {key: record[key] for key in (*CSV_COLUMNS, "blur_name") if key in record}
    return kept | ({"estimate": record["estimate"] | {"candidates": []}} if "estimate" in record else {})


def _plot(scene: Scene) -> str | None:
    has_points = any(step.psnr or step.objective for view in scene.views for step in view.history)
    return _data(convergence_plot(scene), "png") if has_points else None


def _uri(picture: Array, is_thumbnail: bool = False) -> str:
    if is_thumbnail:
        return _data(encode_image(picture, "jpeg", quality=80), "jpeg")
    if picture.size <= 100_000:
        return _data(encode_image(picture), "png")
    return _data(encode_image(picture, "jpeg", quality=93, subsampling=0), "jpeg")


def _data(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
