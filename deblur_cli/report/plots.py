"""Plots of PSNR and objective against solver time, and of the frames of a video."""

from __future__ import annotations

import importlib
import io
import logging
import os
import sys
import tempfile
import warnings
from collections.abc import Iterable, Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from deblur_cli.engine.report import Restoration
from deblur_cli.report.views import Scene

_PANELS = [("psnr", "PSNR (dB)", "linear"), ("objective", "Objective (each method's own)", "log")]
_INCHES_PER_LETTER = 0.075
_FATES = {
    "not used": "C7.",
    "used": "C0.",
    "reference": "C2*",
    "empty": "C3x",
    "cut": "C1x",
    "outlying": "C4x",
    "unreadable": "C5x",
}


def _panels(widths: Sequence[float], labels: Iterable[str]) -> Any:
    """Return a row of axes of these widths in inches, in a figure with room for a legend of these labels."""
    _load_matplotlib()
    from matplotlib.figure import Figure

    # A fitted layout would draw everything three times.
    total = sum(widths) + 0.7 + _INCHES_PER_LETTER * min(max(map(len, labels), default=0), 40)
    margins = {
        "left": 1.25 / total,
        "right": sum(widths) / total,
        "bottom": 0.13,
        "top": 0.97,
        "wspace": 0.38,
    }
    figure = Figure((total, 3.8), dpi=110)
    return figure.subplots(1, len(widths), squeeze=False, width_ratios=widths, gridspec_kw=margins)[0]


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


# A comparison shows it both as a file and on its page.
@lru_cache(1)
def convergence_plot(scene: Scene) -> bytes:
    """Return a PNG of each method's PSNR and objective against solver time."""
    steps = [step for view in scene.views for step in view.history]
    panels = [panel for panel in _PANELS if any(getattr(step, panel[0]) for step in steps)] or _PANELS[1:]
    row, lines = _panels([5] * len(panels), (view.label for view in scene.views)), {}
    for axes, (key, title, scale) in zip(row, panels, strict=True):
        axes.set(xlabel="Solver time (s)", ylabel=title)
        for number, view in enumerate(scene.views):
            points = [(max(step.seconds, 1e-4), getattr(step, key) or 0) for step in view.history]
            if points := [point for point in points if point[1] > 0]:
                style = f"C{number % 10}o{'-' if number < 10 else '--'}"
                (lines[view.label],) = axes.plot(*zip(*points, strict=True), style, markevery=[-1], ms=5)
                axes.set(xscale="log", yscale=scale)
        axes.xaxis.set(major_formatter="{x:g}", minor_formatter="")
        axes.grid(alpha=0.3)
    return _png(axes.figure, lines)


def frames_plot(report: Restoration) -> bytes:
    """Return a PNG of each frame's sharpness and shift, coloured by its fate."""
    (ranks, places), lines = _panels((6.2, 3.1), ["unreadable (1,000)"]), {}
    fates, scores = np.array(report.frame_fates), np.array(report.frame_scores)
    for fate, style in _FATES.items():
        if (chosen := np.flatnonzero(fates == fate)).size:
            (lines[f"{fate} ({chosen.size:,})"],) = ranks.plot(chosen + 1, scores[chosen], style)
            places.plot(*np.array(report.frame_shifts, float)[chosen].T, style)
    ranks.set(xlabel="Frame", ylabel="Sharpness")
    places.set(xlabel="Shift in x (px)", ylabel="Shift in y (px)")
    places.invert_yaxis()
    return _png(ranks.figure, lines)


def _png(figure: Any, lines: dict[str, Any]) -> bytes:
    """Return the figure, with a legend of these lines, as a PNG."""
    for text in figure.legend(
        lines.values(), lines, loc="center right", frameon=False, fontsize=9
    ).get_texts():
        text.set_parse_math(False)
    file = io.BytesIO()
    with warnings.catch_warnings(action="ignore"):
        figure.savefig(file, format="png")
    return file.getvalue()
