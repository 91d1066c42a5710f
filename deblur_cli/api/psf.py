"""The PSF that a result carries, in a form that `psf=` takes back."""

from __future__ import annotations

from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.blur import BlurSpec


class PsfGrid(np.ndarray):
    """A grid of kernels that remembers where they lie, since its shape cannot say."""

    layout = "centres"

    def __array_finalize__(self, parent: Any) -> None:
        self.layout = getattr(parent, "layout", "centres")

    def __reduce__(self) -> tuple[Any, ...]:
        return _grid, (np.asarray(self), self.layout)


def psf_array(blur: Blur) -> Array:
    return _grid(blur.values, blur.layout) if blur.varies and blur.layout != "centres" else blur.values


def with_layout(spec: BlurSpec) -> BlurSpec:
    """The spec of a `PsfGrid` as a grid with its layout; any other spec as it is."""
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
