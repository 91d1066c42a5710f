"""One self-contained HTML page for a run or a comparison."""

from __future__ import annotations

import base64
import json
import re
from collections.abc import Sequence
from html import escape, unescape
from pathlib import Path

from deblur_cli.base.types import Array
from deblur_cli.engine.report import Report
from deblur_cli.report.plots import convergence_plot
from deblur_cli.report.records import CSV_COLUMNS, FIGURES, Record, runs_of
from deblur_cli.report.views import Scene, View, encoded

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'unsafe-inline'"


def html_page(scenes: Sequence[Scene], reports: Sequence[Report], command: str) -> str:
    records = [report.to_json() for report in reports]
    rows = [{key: record[key] for key in CSV_COLUMNS if key in record} for record in records]
    inputs = list(dict.fromkeys(str(record["input"]) for record in records))
    title = escape(Path(inputs[0]).name if len(inputs) == 1 else f"{len(inputs)} images")
    style, script = (Path(__file__).with_name(name).read_text("utf-8") for name in ("page.css", "page.js"))
    note = (
        f"<p>Previews are shown for {len(scenes)} of the {len(inputs)} images.</p>"
        if len(scenes) < len(inputs)
        else ""
    )
    return f"""<!doctype html>
<html lang="en"><head><meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="{_POLICY}">
<meta name="runs" content="{escape(json.dumps(rows))}">
<title>deblur: {title}</title><style>{style}</style></head>
<body><h1>{title}</h1>
{_table(records, len(inputs) > 1)}{note}
{"".join(_section(scene, len(inputs) > 1, len(scenes) <= 8) for scene in scenes)}
<h2>Repeat this run</h2><pre>{escape(command)}</pre>
<script>{script}</script></body></html>
"""


def page_runs(page: str) -> list[Record]:
    """The figures that a page keeps for a run that resumes."""
    found = re.search('<meta name="runs" content="([^"]*)">', page)
    try:
        return runs_of({"runs": json.loads(unescape(found[1]))}) if found else []
    except ValueError:
        return []


def _table(reports: Sequence[Record], several: bool) -> str:
    figures = [column for column in FIGURES if any(report.get(column[0]) is not None for report in reports)]
    headings = ["Image"] * several + ["Method", *(heading for _, heading, _ in figures), "Notes"]
    rows = []
    for report in reports:
        names = [report["input"]] * several + [report.get("label") or report.get("method", "")]
        cells = [f"<td>{escape(str(name))}</td>" for name in names]
        for key, _, form in figures:
            cells.append(
                "<td></td>"
                if report.get(key) is None
                else f'<td data-value="{report[key]}">{report[key]:{form}}</td>'
            )
        notes = report.get("error") or (
            "skipped" if report.get("skipped") else "; ".join(report.get("warnings", ()))
        )
        rows.append(f'<tr>{"".join(cells)}<td class="notes">{escape(notes)}</td></tr>')
    head = "".join(f"<th><button>{heading}</button></th>" for heading in headings)
    body = "".join(rows)
    return f'<div class="scroll"><table><thead><tr>{head}</tr></thead><tbody>{body}</tbody></table></div>'


def _section(scene: Scene, named: bool, detailed: bool) -> str:
    if not scene.results:
        return ""
    views, report = [view for view, _, _ in scene.results], scene.results[0][1]
    facts = f"Blur: {report.blur[:120]} ({report.blur_source}). Noise: {report.noise:.3g}."
    facts += " The blur and noise were simulated." * report.simulated
    facts += " A part is shown, at full size." * scene.is_crop
    panels = [_panel(view.label, picture, own.psnr) for view, own, picture in scene.results]
    if scene.reference is not None and len(views) > 1:
        panels.append(_panel("reference", scene.reference, None))
    extras = [_figure("PSF (square root)", scene.psf, "psf")] if scene.psf is not None else []
    extras += [_residual(view) for view in views if detailed]
    plotted = detailed and any(step.psnr or step.objective for view in views for step in view.history)
    return f"""<section><h2>{escape(str(report.input)) if named else "Before and after"}</h2>
<p>{escape(facts)}</p>
<div class="controls"><label>Input <input class="split" type="range" min="0" max="100"
value="{50 if len(views) == 1 else 25}" aria-label="Divider between input and result"> Result</label>
<label>Zoom <input class="zoom" type="range" min="1" max="12" step="0.1" value="1"></label>
<span>Drag a picture to pan, or its divider to compare.</span></div>
<img class="input" hidden alt="" src="{_uri(scene.before)}">
<div class="panels">{"".join(panels)}</div>
<div class="extras">{"".join(extras)}</div>
{_plot(scene) if plotted else ""}
</section>"""


def _plot(scene: Scene) -> str:
    source = _data(convergence_plot(scene), "png")
    return f'<img class="plot" alt="PSNR and objective against time" src="{source}">'


def _panel(label: str, picture: Array, psnr: float | None) -> str:
    caption = escape(label) + ("" if psnr is None else f" <span>{psnr:.2f} dB</span>")
    return (
        f'<figure><div class="viewer" style="aspect-ratio:{picture.shape[1]}/{picture.shape[0]}">'
        f'<img alt="{escape(label)}" src="{_uri(picture)}"><div class="before"></div>'
        f'<div class="divider"></div></div><figcaption>{caption}</figcaption></figure>'
    )


def _residual(view: View) -> str:
    return (
        "" if view.residual is None else _figure(f"Residual of {view.label} (±4σ)", view.residual, "residual")
    )


def _figure(caption: str, picture: Array, kind: str) -> str:
    image = f'<img alt="" src="{_uri(picture)}">'
    return f'<figure class="{kind}">{image}<figcaption>{escape(caption)}</figcaption></figure>'


def _uri(picture: Array) -> str:
    if picture.size <= 100_000:
        return _data(encoded(picture), "png")
    return _data(encoded(picture, "jpeg", quality=93, subsampling=0), "jpeg")


def _data(content: bytes, kind: str) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"
