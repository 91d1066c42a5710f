"""Run the four stages in a row. The API and the command line both come through here."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace

import numpy as np

from deblur_cli.base.errors import about
from deblur_cli.base.types import Array
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.decide import decide
from deblur_cli.engine.describe import describe, describe_estimate, describe_page_estimates
from deblur_cli.engine.frames import merge_frames
from deblur_cli.engine.pages import page_view, split_pages
from deblur_cli.engine.ranking import with_blur_size
from deblur_cli.engine.render import Context, Outcome, render
from deblur_cli.engine.report import Estimate, HistoryPoint, Restoration
from deblur_cli.image.source import Source
from deblur_cli.settings.options import Settings


@dataclass(frozen=True)
class Restored:
    """The pixels of a restoration, with its report."""

    outcome: Outcome
    report: Restoration
    history: tuple[HistoryPoint, ...] = ()
    residual: Array | None = None
    """This and the history come from `restore_with_history`."""


def restore_analysed(analysis: Analysis, settings: Settings, context: Context) -> Restored:
    """Decide, render and describe the restoration of an analysed picture."""
    sink = context.allocate(analysis.source.pixels.shape, analysis.encoder(settings.depth).dtype)
    plan = decide(analysis, settings, isinstance(sink, np.ndarray), context.workers.spare_bytes)
    outcome = render(analysis, plan, context, sink=sink)
    return Restored(outcome, describe(analysis, outcome))


@dataclass(frozen=True)
class RestoredPages:
    """A whole restored image, with the result of each page that was planned apart."""

    image: Source
    pages: list[Restored]
    analysis: Analysis
    """The first page's analysis. The others are not kept, so that memory does not grow."""


def restore_pages(
    inputs: Inputs,
    settings: Settings,
    context: Context,
    restore_first: Callable[[Analysis, Settings, Context], Restored] = restore_analysed,
) -> RestoredPages:
    """Run all four stages on an image, page by page where each page has a blur of its own."""
    merged = merge_frames(inputs, settings, context.part(0, 2))
    inputs, settings = merged.inputs, merged.settings
    source, pages = inputs.frames[0], split_pages(inputs, settings)
    first = analyse(pages[0], settings)
    if len(pages) == 1:
        result = restore_first(first, settings, context.part(1, 2) if merged.ranking else context)
        result = replace(result, report=merged.describe(result.report))
        return RestoredPages(result.outcome.image, [result], first)
    sink = context.allocate(source.pixels.shape, first.encoder(settings.depth).dtype)

    def into_page(index: int) -> Context:
        return replace(context.part(index, len(pages)), allocate=lambda *_: page_view(sink, index))

    results = [restore_first(first, settings, into_page(0))]
    for index, page in enumerate(pages[1:], 1):
        with about(f"page {index + 1}"):
            results.append(restore_analysed(analyse(page, settings), settings, into_page(index)))
    return RestoredPages(replace(results[0].outcome.image, pixels=sink, axes=source.axes), results, first)


def estimate_pages(pages: Iterable[Inputs], settings: Settings) -> tuple[Analysis, Estimate]:
    """Estimate the blur of each page. Return the analysis of the first blurred one, and the report of all."""
    leading, reports = None, []
    for page in (each for inputs in pages for each in split_pages(inputs, settings)):
        analysis = analyse(page, settings)
        reports.append(with_blur_size(describe_estimate(analysis, settings), analysis))
        if leading is None or (leading.has_no_blur and not analysis.has_no_blur):
            leading = analysis
    assert leading is not None
    return leading, describe_page_estimates(reports)
