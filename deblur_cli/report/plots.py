"""Plots of PSNR and objective against solver time, and of the frames of a video."""

from __future__ import annotations

import importlib
import io
import logging
import os
import sys
import tempfile
import warnings
from typing import Any

import numpy as np

from deblur_cli.engine.report import Restoration
from deblur_cli.report.views import Scene

_PANELS = [("psnr", "PSNR (dB)", "linear"), ("objective", "Objective (each method's own)", "log")]
_FATES = {
    "not used": "C7.",
    "used": "C0.",
    "reference": "C2*",
    "empty": "C3x",
    "cut": "C1x",
    "outlying": "C4x",
    "unreadable": "C5x",
}


def _figure(width: float) -> Any:
    """Return an empty figure of this width in inches."""
    _load_matplotlib()
    from matplotlib.figure import Figure

    return Figure((width, 3.8), dpi=110, layout="constrained")


def _load_matplotlib() -> None:
    """Import Matplotlib without letting it make folders and a font cache under the user's home."""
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
    """Return a PNG of each method's PSNR and objective against solver time."""
    steps = [step for view in scene.views for step in view.history]
    panels = [panel for panel in _PANELS if any(getattr(step, panel[0]) for step in steps)] or _PANELS[1:]
    figure, lines = _figure(4.6 * len(panels) + 1.5), {}
    for place, (key, title, scale) in enumerate(panels, 1):
        axes = figure.add_subplot(1, len(panels), place, xlabel="Solver time (s)", ylabel=title)
        for number, view in enumerate(scene.views):
            points = [(max(step.seconds, 1e-4), getattr(step, key) or 0) for step in view.history]
            if points := [point for point in points if point[1] > 0]:
                style = f"C{number % 10}o{'-' if number < 10 else '--'}"
                (lines[view.label],) = axes.plot(*zip(*points, strict=True), style, markevery=[-1], ms=5)
                axes.set(xscale="log", yscale=scale)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
        axes.grid(alpha=0.3)
    legend = figure.legend(lines.values(), lines, loc="outside right center", frameon=False, fontsize=9)
    for text in legend.get_texts():
        text.set_parse_math(False)
    return _png(figure)


def frames_plot(report: Restoration) -> bytes:
    """Return a PNG of each frame's sharpness and shift, coloured by its fate."""
    figure = _figure(10.7)
    ranks, places = figure.subplots(1, 2, width_ratios=(2, 1))
    fates, scores = np.array(report.frame_fates), np.array(report.frame_scores)
    for fate, style in _FATES.items():
        if (chosen := np.flatnonzero(fates == fate)).size:
            ranks.plot(chosen + 1, scores[chosen], style, label=f"{fate} ({chosen.size:,})")
            places.plot(*np.array(report.frame_shifts, float)[chosen].T, style)
    ranks.set(xlabel="Frame", ylabel="Sharpness")
    places.set(xlabel="Shift in x (px)", ylabel="Shift in y (px)")
    places.invert_yaxis()
    figure.legend(loc="outside right center", frameon=False, fontsize=9)
    return _png(figure)


def _png(figure: Any) -> bytes:
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(file, format="png")
    return file.getvalue()
