"""Restore a picture and note its residual, with the PSNR and the objective along the way."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from deblur_cli.base.types import Array, trailing
from deblur_cli.engine.analysis import Analysis
from deblur_cli.engine.pipeline import Restored, restore_analysed
from deblur_cli.engine.render import Context, Outcome
from deblur_cli.engine.report import HistoryPoint
from deblur_cli.engine.tiles.solve import Snapshot
from deblur_cli.evaluate.metrics import psnr_of
from deblur_cli.evaluate.simulate import blur_plane
from deblur_cli.image.planes import planes_of, spread_windows
from deblur_cli.settings.options import Settings

# Each noted iteration is this many times as late as the one before.
_SPACING = 1.15
# A larger plane than this has no history, which would need copies of it.
_MOST_FOLLOWED = 2**25
# A larger one than this has its residual taken on a window of this side in the middle.
_MOST_REBLURRED = 2**22
_WINDOW_SIDE = 1024


def restore_with_history(analysis: Analysis, settings: Settings, context: Context) -> Restored:
    """Restore a picture, and record the solver's history step by step."""
    history: list[HistoryPoint] = []
    plane, reference, truth = analysis.channels[0].original.planes[0], analysis.reference, None
    is_followed = len(analysis.channels) == 1 and math.prod(plane.shape) <= _MOST_FOLLOWED
    if reference and is_followed:
        truth = replace(plane, source=reference.source).read(plane.whole)[0] / reference.white

    def observe(count: int, seconds: float, snapshot: Snapshot) -> None:
        if count == 1:
            # A fallback starts afresh.
            history.clear()
        if is_followed and (not history or count >= _SPACING * history[-1].iteration):
            pixels, objective = snapshot()
            psnr = (
                None
                if truth is None
                else psnr_of(float(np.mean((pixels / analysis.full_scale - truth) ** 2)))
            )
            history.append(HistoryPoint(count, seconds, psnr, objective))

    result = restore_analysed(analysis, settings, replace(context, observe=observe))
    report, residual = result.report, _residual(analysis, result.outcome)
    if not history or history[-1].iteration != report.iterations:
        history.append(HistoryPoint(report.iterations, report.solve_seconds, report.psnr, report.objective))
    report = replace(report, residual=float(np.sqrt(np.mean(residual**2))))
    return Restored(result.outcome, report, tuple(history), residual)


def _residual(analysis: Analysis, outcome: Outcome) -> Array:
    """Return the data less the result blurred again, on the first plane, without an unknown rim."""
    degradation = outcome.plan.recipes[0].degradation
    blur = degradation.blur
    ours, theirs = (
        planes_of(each, len(blur.shape) == 3)[0] for each in (outcome.image, analysis.observed[0])
    )
    window = ours.whole
    if math.prod(ours.shape) > _MOST_REBLURRED and not blur.varies:
        window = spread_windows(ours.shape, _WINDOW_SIDE, 1)[0]
        ours, theirs = ours.crop(window), theirs.crop(window)
    data, missing = theirs.read(theirs.whole)
    expected = blur_plane(ours, blur, degradation.boundary, degradation.curve, outcome.white)[0]
    residual = (data - expected * (analysis.full_scale / outcome.white)).astype(np.float32)
    if missing is not None:
        residual[:, missing] = 0
    if roi := outcome.plan.recipes[0].roi:
        residual *= ~roi.unused(window)
    if degradation.boundary != "unknown":
        return residual
    rims = (min(width // 2, (size - 1) // 4) for width, size in zip(blur.shape, ours.shape, strict=True))
    return residual[trailing(slice(rim, size - rim) for rim, size in zip(rims, ours.shape, strict=True))]
