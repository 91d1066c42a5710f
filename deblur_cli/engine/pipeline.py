"""The last three stages in a row. The API and the command line both come through here."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import Analysis
from deblur_cli.engine.decide import decide
from deblur_cli.engine.describe import describe
from deblur_cli.engine.render import Context, Outcome, render
from deblur_cli.engine.report import Moment, Restoration
from deblur_cli.settings.options import Settings


@dataclass(frozen=True)
class Restored:
    outcome: Outcome
    report: Restoration
    history: tuple[Moment, ...] = ()
    residual: Array | None = None
    """These two come from `traced`."""


def restored(analysis: Analysis, settings: Settings, context: Context) -> Restored:
    sink = context.allocate(analysis.source.pixels.shape, analysis.encoder(settings.depth).dtype)
    plan = decide(analysis, settings, isinstance(sink, np.ndarray), context.workers.spare_bytes)
    outcome = render(analysis, plan, context, sink=sink)
    return Restored(outcome, describe(analysis, outcome))
