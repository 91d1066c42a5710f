"""Split a document into its pages, or an animation into its frames, where each has a blur of its own."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.analysis.statistics import full_scale_of
from deblur_cli.base.types import Shape
from deblur_cli.engine.analysis import Inputs
from deblur_cli.evaluate.metrics import check_comparable
from deblur_cli.image.source import Sink, Source
from deblur_cli.settings.options import Settings

# Pages, an unnamed axis and time. Depth and channels belong to one specimen, which has one PSF.
_PAGE_AXES = "IQT"


def is_split(inputs: Inputs, settings: Settings) -> bool:
    """Return whether the image is a run of separate pictures whose blurs are to be estimated.

    The planes of an instrument's stack share one estimate, so that they can be compared.
    """
    source = inputs.frames[0]
    has_pages = source.axes[0] in _PAGE_AXES and set(source.axes[1:]) <= set("YXS")
    is_document = has_pages and source.pixels.shape[0] > 1 and not source.measurement
    # Scans and animations have 8 bits. More are a detector's time-lapse or stack.
    is_document = is_document and not (source.is_deep and "S" not in source.axes)
    is_estimated = settings.blur.needs_estimate and settings.blur.family != "beads"
    return is_document and is_estimated and not (settings.simulate or settings.frames or inputs.per_pixel)


def split_pages(inputs: Inputs, settings: Settings) -> list[Inputs]:
    """Return the inputs of each page where `is_split` holds, and else the inputs as they are."""
    if not is_split(inputs, settings):
        return [inputs]
    source, reference = inputs.frames[0], inputs.reference
    if reference:
        check_comparable(source, reference)
    full_scale = full_scale_of(source, settings)
    return [
        replace(
            inputs,
            frames=(page_of(source, index),),
            reference=reference and page_of(reference, index),
            full_scale=full_scale,
        )
        for index in range(source.pixels.shape[0])
    ]


def page_of(source: Source, index: int) -> Source:
    """Return one picture along the first axis. Its pixels are a view, and none is read."""
    return replace(source, pixels=page_view(source.pixels, index), axes=source.axes[1:])


def page_view(stack: Any, index: int) -> Sink:
    """Return a view of one index along the first axis of an array, in memory or on disk."""
    return stack[index] if isinstance(stack, np.ndarray) else _PageOnDisk(stack, index)


@dataclass(frozen=True)
class _PageOnDisk:
    stack: Sink
    index: int

    @property
    def shape(self) -> Shape:
        return self.stack.shape[1:]

    @property
    def dtype(self) -> np.dtype[Any]:
        return self.stack.dtype

    def __getitem__(self, key: Any) -> Any:
        return self.stack[self.index, *np.index_exp[key]]

    def __setitem__(self, key: Any, values: Any) -> None:
        self.stack[self.index, *np.index_exp[key]] = values
