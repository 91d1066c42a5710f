"""The four public functions. Their keywords are the command line's options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.api.arrays import per_pixel_of, source_of
from deblur_cli.api.psf import psf_array, with_layout
from deblur_cli.api.result import Result
from deblur_cli.base.errors import SettingsError
from deblur_cli.base.parallel import Workers, usable_cores
from deblur_cli.engine.analyse import analyse
from deblur_cli.engine.analysis import Analysis, Inputs
from deblur_cli.engine.comparison import Comparison
from deblur_cli.engine.conflicts import reconcile
from deblur_cli.engine.decisions.blurs import analysed_blur
from deblur_cli.engine.describe import describe_pages, describe_simulation, is_left_alone
from deblur_cli.engine.pipeline import Restored, estimate_pages, restore_pages
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Failure
from deblur_cli.engine.selection import several_methods, single_method
from deblur_cli.settings.options import Layer, combine, parse_layer
from deblur_cli.settings.values import integer


def restore(image: Any, **options: Any) -> Result:
    """Restore a blurred array. The result has the input's shape and dtype, unless `depth` is given.

    Besides the options, it takes `axes`, `jobs`, arrays for `psf`, `reference`, `mask` and `only`,
    arrays in `bounds=(low, high)`, and `target`, the d of a quadratic method's penalty ‖Bx − d‖².
    With `frames=True`, `image` is a list of arrays.
    """
    call = _Call(image, options, one_method=True)
    settings = single_method([], call.flags)
    whole = restore_pages(call.inputs, settings, call.context)
    leading = min(whole.pages, key=lambda page: is_left_alone(page.report))
    report = describe_pages([page.report for page in whole.pages], settings)
    return _result(whole.analysis, Restored(replace(leading.outcome, image=whole.image), report))


def simulate(image: Any, **options: Any) -> Result:
    """Blur a sharp array and add noise."""
    call = _Call(image, options)
    settings = combine(call.flags).for_simulating()
    analysis = analyse(Inputs(call.inputs.frames[:1]), settings)
    report = describe_simulation(analysis, settings).to_json()
    return Result(np.asarray(analysis.observed[0].pixels), psf_array(analysed_blur(analysis)), report)


def estimate(image: Any, **options: Any) -> Result:
    """Find the blur and the noise. `report["blur"]` or `psf` can be handed to `restore`."""
    call = _Call(image, options)
    settings = combine(call.flags).for_estimating()
    analysis, report = estimate_pages([Inputs(call.inputs.frames[:1], only=call.inputs.only)], settings)
    return Result(None, psf_array(analysed_blur(analysis)), report.to_json())


def compare(image: Any, **options: Any) -> list[Result]:
    """One result for each of `methods`. One that failed has no image, and `error` in its report."""
    call = _Call(image, options)
    choices = several_methods([], call.flags)
    comparison = Comparison.of(call.inputs, combine(call.flags))
    return [_result(comparison.draws[0], row) for row in comparison.rows(choices, call.context)]


class _Call:
    """A call's keywords, sorted into inputs and settings."""

    def __init__(self, image: Any, options: dict[str, Any], one_method: bool = False) -> None:
        axes, mask, reference, jobs, target = (
            options.pop(name, None) for name in ("axes", "mask", "reference", "jobs", "target")
        )
        if any(map(str.isdigit, str(axes))):
            raise SettingsError("axes: the API takes one letter for each axis; reshape the array to part one")
        only = np.asarray(options.pop("only")) != 0 if np.ndim(options.get("only", ())) > 1 else None
        bounds = options.get("bounds")
        if isinstance(bounds, Sequence) and len(bounds) == 2 and any(np.ndim(end) for end in bounds):
            options["bounds"] = "none"
        else:
            bounds = None
        self.flags: Layer = parse_layer(options)
        settings = combine(self.flags)
        if any(leaf.path for leaf in settings.blur.leaves()):
            raise SettingsError("psf: the API reads no files; pass the PSF as an array")
        if isinstance(settings.only, str):
            raise SettingsError("only: the API reads no files; pass a box, or the mask as an array")
        self.flags["blur"] = settings.blur.with_leaves(with_layout)
        # Only a report's settings name the program, and they are as good as a stored config.
        if "program" in options:
            (self.flags,), _ = reconcile([self.flags], {}, one_method)
        else:
            reconcile([], self.flags | ({} if reference is None else {"reference": "array"}), one_method)
        several = settings.frames and not settings.simulate
        frames = tuple(source_of(each, axes, mask) for each in (image if several else [image]))
        sharp = None if reference is None else source_of(reference, axes)
        self.inputs = Inputs(frames, sharp, per_pixel_of(bounds, target, frames[0]), only)
        self.context = Context(Workers(usable_cores() if jobs is None else integer(1, 4096)(jobs)))


def _result(analysis: Analysis, row: Restored | Failure) -> Result:
    if isinstance(row, Failure):
        return Result(None, None, row.to_json())
    degraded = None
    if row.report.simulated:
        frames = [np.asarray(source.pixels) for source in analysis.observed]
        degraded = frames[0] if len(frames) == 1 else np.stack(frames)
    return Result(
        np.asarray(row.outcome.image.pixels), psf_array(row.outcome.plan.blur), row.report.to_json(), degraded
    )
