"""PSNR and objective against solver time."""

from __future__ import annotations

import importlib
import io
import logging
import os
import sys
import tempfile
import warnings
from dataclasses import asdict

from deblur_cli.report.views import Scene

_PANELS = [("psnr", "PSNR (dB)", "linear"), ("objective", "Objective (each method's own)", "log")]


def _load_matplotlib() -> None:
    """Left to itself, it makes folders and a font cache under the user's home."""
    logging.getLogger("matplotlib").setLevel(logging.ERROR)
    if "matplotlib" in sys.modules or os.environ.get("MPLCONFIGDIR"):
        return
    with tempfile.TemporaryDirectory() as folder:
        # The plot uses only the bundled font, so the system's need not be listed each time.
        scratch = {"MPLCONFIGDIR": folder, "MPL_IGNORE_SYSTEM_FONTS": "1"}
        os.environ.update(scratch)
        try:
            importlib.import_module("matplotlib.figure")
        finally:
            for name in scratch:
                del os.environ[name]


def convergence_plot(scene: Scene) -> bytes:
    _load_matplotlib()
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
