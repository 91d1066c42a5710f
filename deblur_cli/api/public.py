"""The four public functions. Their keywords are the command line's options."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.api.arrays import plane_array, source_of
from deblur_cli.api.comparison import compare_methods, comparison_task
from deblur_cli.api.estimation import estimate_report
from deblur_cli.api.pipeline import Context, restore_task
from deblur_cli.api.reporting import simulation_report
from deblur_cli.api.result import Result
from deblur_cli.api.task import Task, frame_settings, prepare
from deblur_cli.base.errors import SettingsError
from deblur_cli.base.parallel import Workers, usable_cores
from deblur_cli.base.types import Array
from deblur_cli.image.source import Source
from deblur_cli.methods.selection import several_methods, single_method
from deblur_cli.planning.blurs import blur_for
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.options import Layer, Settings, combine, parse_layer
from deblur_cli.settings.values import integer


def restore(image: Any, **options: Any) -> Result:
    """Restore a blurred array. The result has the input's shape and dtype, unless `depth` is given.

    Besides the options, it takes `axes`, `jobs`, arrays for `psf`, `reference` and `mask`, arrays in
    `bounds=(low, high)`, and `target`, the d of a quadratic method's penalty ‖Bx − d‖².
    With `frames=True`, `image` is a list of arrays.
    """
    call = _Call(image, options)
    settings = single_method([], call.flags)
    task = call.with_extras(
        prepare(call.sources, frame_settings(settings, len(call.sources)), call.reference)
    )
    restored = restore_task(task, call.context)
    return Result(np.asarray(restored.source.pixels), _psf(restored.blur), restored.report, _degraded(task))


def simulate(image: Any, **options: Any) -> Result:
    """Blur a sharp array and add noise."""
    call = _Call(image, options)
    task = prepare(call.sources, [replace(combine(call.flags), simulate=True).for_frame(0, 1)])
    return Result(_degraded(task), _psf(blur_for(task.settings.blur, task.source)), simulation_report(task))


def estimate(image: Any, **options: Any) -> Result:
    """Find the blur and the noise. `report["blur"]` or `psf` can be handed to `restore`."""
    call = _Call(image, options)
    task, report = estimate_report(call.sources[0], combine(call.flags))
    return Result(None, _psf(blur_for(task.settings.blur, task.source)), report)


def compare(image: Any, **options: Any) -> list[Result]:
    """One result for each of `methods`. One that failed has no image, and `error` in its report."""
    call = _Call(image, options)
    choices = several_methods([], call.flags)
    task, notes = comparison_task(
        call.sources, frame_settings(combine(call.flags), len(call.sources)), call.reference
    )
    return [
        Result(np.asarray(e.restored.source.pixels), _psf(e.restored.blur), e.report, _degraded(task))
        if e.restored
        else Result(None, None, e.report)
        for e in compare_methods(call.with_extras(task), choices, call.context, notes)
    ]


class _Call:
    """A call's keywords, sorted into arrays and settings."""

    def __init__(self, image: Any, options: dict[str, Any]) -> None:
        axes, mask, reference, jobs = (
            options.pop(name, None) for name in ("axes", "mask", "reference", "jobs")
        )
        target = options.pop("target", None)
        self.arrays = {} if target is None else {"target": target}
        bounds = options.get("bounds")
        if isinstance(bounds, Sequence) and len(bounds) == 2 and any(np.ndim(end) for end in bounds):
            ends = zip(("lower", "upper"), options.pop("bounds"), (-np.inf, np.inf), strict=True)
            self.arrays |= {name: free if end is None else end for name, end, free in ends}
            options["bounds"] = "none"
        self.flags: Layer = parse_layer(options)
        settings: Settings = combine(self.flags)
        if any(leaf.path for leaf in settings.blur.leaves()):
            raise SettingsError("psf: the API reads no files; pass the PSF as an array")
        several = settings.frames and not settings.simulate
        self.sources: list[Source] = [source_of(each, axes, mask) for each in (image if several else [image])]
        self.reference = None if reference is None else source_of(reference, axes)
        self.context = Context(Workers(usable_cores() if jobs is None else integer(1, 4096)(jobs)))

    def with_extras(self, task: Task) -> Task:
        if not self.arrays:
            return task
        planes = task.originals[0].planes
        if len(planes) > 1 or len(task.groups) > 1:
            raise SettingsError(
                "per-pixel bounds and targets fit one picture or volume; restore the planes one by one"
            )
        extras = {}
        for name, values in self.arrays.items():
            if name == "target" and np.ndim(values) > len(task.source.axes):
                extras[name] = np.stack([plane_array(part, planes[0], name) for part in values])
            else:
                extras[name] = plane_array(values, planes[0], name)
        if "lower" in extras and (extras["lower"] > extras["upper"]).any():
            raise SettingsError(
                "bounds: the lower one exceeds the upper one at some pixels; swap or mend them"
            )
        return replace(task, extras=extras)


def _psf(blur: Blur) -> Array:
    """In the layout that `psf=` takes."""
    if blur.varies:
        return blur.kernels.mean(2)
    return np.moveaxis(blur.kernels[0, 0], 0, -1) if blur.kernels.shape[2] > 1 else blur.typical


def _degraded(task: Task) -> Array | None:
    frames = [np.asarray(source.pixels) for source in task.observed]
    return None if not task.settings.simulate else frames[0] if len(frames) == 1 else np.stack(frames)
