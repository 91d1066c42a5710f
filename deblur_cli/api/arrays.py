"""Between the caller's arrays and the engine's sources and blurs."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from deblur_cli.base.errors import InputError, SettingsError
from deblur_cli.base.types import Array, Shape
from deblur_cli.engine.analysis import PerPixel
from deblur_cli.image.planes import guess_axes, planes_of
from deblur_cli.image.source import Source
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.spec import BlurSpec


def source_of(image: Any, axes: str | None, mask: Any = None) -> Source:
    """Return an array as a source. `axes` may be left out for a grey or colour picture."""
    pixels = np.asarray(image)
    if pixels.dtype.kind not in "uif" or not pixels.size or pixels.ndim < 2:
        raise InputError(
            f"the image must be an array of real numbers with at least two axes, not {pixels.dtype} of "
            f"shape {pixels.shape}"
        )
    if axes is None:
        axes = guess_axes(pixels.shape)
        if axes not in ("YX", "YXS"):
            raise SettingsError(
                f"axes: an array of shape {pixels.shape} is ambiguous; "
                "name its axes, as in axes='ZYX' or 'CYX'"
            )
    source = Source(pixels, "").with_axes(str(axes))
    if mask is not None:
        source = source.with_mask(np.asarray(mask) != 0)
    if np.ma.is_masked(image):
        own = _flat_mask(Source(np.ma.getmaskarray(image), source.axes))
        source = source.with_mask(own if source.mask is None else own | source.mask)
    return source


def per_pixel_of(bounds: Sequence[Any] | None, target: Any, source: Source) -> PerPixel:
    """Return bounds and a target for each pixel, from numbers or arrays laid out like the image."""
    shape, lower, upper = source.pixels.shape, None, None
    if bounds is not None:
        lower = _broadcast(-np.inf if bounds[0] is None else bounds[0], shape, "lower")
        upper = _broadcast(np.inf if bounds[1] is None else bounds[1], shape, "upper")
        if (lower > upper).any():
            raise SettingsError(
                "bounds: the lower one exceeds the upper one at some pixels; swap or mend them"
            )
    if np.ndim(target) > len(shape):
        return PerPixel(lower, upper, np.stack([_broadcast(part, shape, "target") for part in target]))
    return PerPixel(lower, upper, None if target is None else _broadcast(target, shape, "target"))


def _flat_mask(masks: Source) -> Array:
    """Return the one mask that all planes share. A pixel is missing if any of its colours is."""
    first, *others = (plane.samples(plane.whole).any(0) for plane in planes_of(masks))
    if any((other != first).any() for other in others):
        raise InputError(
            "the array's mask differs from plane to plane; mark those pixels with NaN instead, "
            "as in image.astype(float).filled(np.nan)"
        )
    return np.asarray(first)


def _broadcast(values: Any, shape: Shape, name: str) -> Array:
    try:
        full = np.broadcast_to(np.asarray(values, float), shape)
    except (ValueError, TypeError):
        raise SettingsError(
            f"{name}: its shape {np.shape(values)} is not the image's, {shape}; make them alike"
        ) from None
    if np.isnan(full).any():
        raise SettingsError(f"{name}: it holds NaN; use numbers or ±inf")
    return full


class PsfGrid(np.ndarray):
    """A grid of kernels that remembers where they lie, since its shape cannot say."""

    layout = "centres"

    def __array_finalize__(self, parent: Any) -> None:
        self.layout = getattr(parent, "layout", "centres")

    def __reduce__(self) -> tuple[Any, ...]:
        return _grid, (np.asarray(self), self.layout)


def psf_array(blur: Blur) -> Array:
    """Return a blur's kernels as an array that `psf=` reads back as the same blur."""
    return _grid(blur.values, blur.layout) if blur.varies and blur.layout != "centres" else blur.values


def with_layout(spec: BlurSpec) -> BlurSpec:
    """Return the spec of a `PsfGrid` as a grid with its layout, and any other spec as it is."""
    grid = spec.values
    if not isinstance(grid, PsfGrid) or grid.ndim < 4:
        return spec
    cells = np.asarray(grid).reshape(-1, *[1, 1] * (grid.ndim > 4), *grid.shape[2:])
    specs = tuple(BlurSpec("psf", values=cell) for cell in cells)
    return BlurSpec("grid", {"columns": grid.shape[1], "layout": grid.layout}, cells=specs)


def _grid(values: Array, layout: str) -> PsfGrid:
    grid = values.view(PsfGrid)
    grid.layout = layout
    return grid
