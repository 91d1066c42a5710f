"""The point-spread functions of one frame."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Literal

import numpy as np

from deblur_cli.base.types import Array, Shape, trailing
from deblur_cli.psf.field import Field


@dataclass(frozen=True)
class Blur:
    """Kernels as (grid rows, grid columns, channels, *space), each summing to 1.

    With more than one cell the blur varies over the frame. The kernels then sit at the `centres`
    of equal cells or reach to the `corners` and are blended, or each rules its own of the `regions`.
    `sources` are as `corners`, but the place that the light comes from decides, not the one that it reaches.
    With a `field` they are one column, whose rows its labels name. The first is no blur.
    """

    kernels: Array
    layout: Literal["centres", "corners", "sources", "regions"] = "centres"
    notes: tuple[str, ...] = ()
    """What was done to a recorded PSF to make these kernels."""
    field: Field | None = None

    @classmethod
    def uniform(cls, kernel: Array) -> Blur:
        """Return the blur that has this kernel everywhere, in every channel."""
        return cls(kernel[None, None, None])

    @property
    def shape(self) -> Shape:
        """The size of each kernel."""
        return self.kernels.shape[3:]

    @property
    def varies(self) -> bool:
        """Whether the blur is spatially varying."""
        return self.kernels.shape[:2] != (1, 1)

    @property
    def is_point(self) -> bool:
        """Whether every kernel is a single pixel, so that nothing is blurred."""
        return bool(self.kernels[trailing(size // 2 for size in self.shape)].min() > 0.999)

    @property
    def typical(self) -> Array:
        """One kernel that stands for all."""
        return self.kernels[self.field.leading, 0, 0] if self.field else self.kernels.mean((0, 1, 2))

    @property
    def values(self) -> Array:
        """The kernels in the shortest form of array that is read back as the same ones.

        No array holds a field, so of that it is the leading kernel.
        """
        channels, is_flat = self.kernels.shape[2], len(self.shape) == 2
        if self.field or (channels == 1 and not self.varies):
            return self.typical
        if channels == 1 and is_flat:
            return self.kernels[:, :, 0]
        if channels == 3 < self.shape[-1] and is_flat and not self.varies:
            return np.moveaxis(self.kernels[0, 0], 0, -1)
        return self.kernels
