"""PSNR and objective against solver time."""

from __future__ import annotations

import io
import logging
import warnings
from dataclasses import asdict

from deblur_cli.report.views import Scene

_PANELS = [("psnr", "PSNR (dB)", "linear"), ("objective", "Objective (each method's own)", "log")]


def convergence_plot(scene: Scene) -> bytes:
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    from matplotlib import colormaps
    from matplotlib.figure import Figure
    from matplotlib.ticker import FormatStrFormatter, NullFormatter

    histories = [list(map(asdict, view.history)) for view in scene.views]
    known = {key for history in histories for step in history for key in step if step[key]}
    panels = [panel for panel in _PANELS if panel[0] in known] or _PANELS[1:]
    figure = Figure((4.6 * len(panels) + 1.5, 3.8), dpi=110)
    figure.subplots_adjust(
        left=0.75 / figure.get_figwidth(),
        right=1 - 1.6 / figure.get_figwidth(),
        bottom=0.14,
        top=0.96,
        wspace=0.3,
    )
    colours, lines = colormaps["tab10"], {}
    for axes, (key, title, scale) in zip(
        figure.subplots(1, len(panels), squeeze=False)[0], panels, strict=True
    ):
        for number, view in enumerate(scene.views):
            points = [
                (max(step["seconds"], 1e-4), step[key]) for step in histories[number] if (step[key] or 0) > 0
            ]
            if points:
                style = {
                    "color": colours(number % 10),
                    "linestyle": "-" if number < 10 else "--",
                    "marker": "o",
                    "markersize": 5,
                }
                lines[view.label] = axes.plot(*zip(*points, strict=True), markevery=[-1], **style)[0]
        axes.set(
            xlabel="Solver time (s)",
            ylabel=title,
            **({"xscale": "log", "yscale": scale} if axes.lines else {}),
        )
        axes.xaxis.set(major_formatter=FormatStrFormatter("%g"), minor_formatter=NullFormatter())
        axes.grid(alpha=0.3)
    for text in figure.legend(
        list(lines.values()), list(lines), loc="center right", frameon=False, fontsize=9
    ).get_texts():
        text.set_parse_math(False)
    file = io.BytesIO()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        figure.savefig(file, format="png")
    return file.getvalue()
