"""One tile's pixels."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import PerPixel
from deblur_cli.image.planes import fill_missing
from deblur_cli.operators.layout import Layout


@dataclass(frozen=True)
class Patch:
    """One tile of every frame, in the file's units."""

    layout: Layout
    values: list[Array]
    missing: list[Array | None]
    per_pixel: PerPixel = PerPixel()

    def halved(self) -> Patch | None:
        """The same with half the rows and columns, or None if that would be too small."""
        layout = self.layout
        if min(self.values[0].shape[-2:]) < 16:
            return None
        frame = (*layout.frame[:-2], *(-(-size // 2) for size in layout.frame[-2:]))
        grid = (*layout.grid[:-2], *(-(-size // 2) for size in layout.grid[-2:]))
        first = [span.start - b for span, b in zip(layout.window[-2:], layout.before[-2:], strict=True)]
        window = (
            *(slice(0, size) for size in grid[:-2]),
            *(slice(f // 2, f // 2 + size) for f, size in zip(first, grid[-2:], strict=True)),
        )
        # The margin is halved with the rest, and is then simply missing data.
        values, gaps = [], []
        for data, missing in zip(self.values, self.missing, strict=True):
            values.append(_means(layout.extend(fill_missing(data, missing))))
            gap = _means(layout.embed(np.zeros(data.shape[1:]) if missing is None else missing * 1.0, 1)) > 0
            gaps.append(gap if gap.any() else None)
        return Patch(Layout(frame, window, grid, (0,) * len(grid), layout.beyond), values, gaps)


def _means(values: Array) -> Array:
    pads = [(0, 0)] * (values.ndim - 2) + [(0, size % 2) for size in values.shape[-2:]]
    even = np.pad(values, pads, "edge")
    return (even[..., ::2, ::2] + even[..., 1::2, ::2] + even[..., ::2, 1::2] + even[..., 1::2, 1::2]) / 4
