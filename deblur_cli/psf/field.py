"""The map of a spatially varying blur, which says which kernel holds where."""

from __future__ import annotations

import base64
import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.types import Array, Shape
from deblur_cli.image.resampling import interpolation

# The support is stored in this many steps.
_LEVELS = 15
# A label's box holds the cells with this share of its greatest support.
_SURE = 0.3


@dataclass(frozen=True)
class Field:
    """A map of equal cells that spans the frame. Label 0 is a place that is left as it is."""

    labels: Array
    support: Array
    """The chance that each cell's kernel is about right."""
    scale: int = 1
    """The blur is so wide that the picture, reduced by this factor, holds all that can be restored."""

    @classmethod
    def from_params(cls, params: Mapping[str, Any], kernel_count: int) -> Field:
        """Decode a stored field, and refuse one that is damaged."""
        shape = 2, params["rows"], params["columns"]
        try:
            packed = zlib.decompressobj().decompress(base64.b64decode(params["map"]), int(np.prod(shape)) + 1)
            labels, levels = np.frombuffer(packed, np.uint8).reshape(shape)
        except (ValueError, zlib.error):
            raise SettingsError(
                "the field's map is damaged, or has other rows and columns; copy it again from its report"
            ) from None
        if labels.max() > kernel_count:
            raise SettingsError(f"the field's map uses {labels.max()} blurs; list them all in 'cells'")
        return cls(labels, (levels / np.float32(_LEVELS)).clip(0, 1), params["scale"])

    def to_params(self) -> dict[str, Any]:
        """Encode the field for a config, with its map compressed."""
        levels = np.where(self.labels, (self.support * _LEVELS).round(), 0)
        packed = zlib.compress(np.array([self.labels, levels], np.uint8).tobytes(), 9)
        rows, columns = self.labels.shape
        return {
            "scale": self.scale,
            "rows": rows,
            "columns": columns,
            "map": base64.b64encode(packed).decode(),
        }

    @cached_property
    def areas(self) -> Array:
        """The share of the frame under each label."""
        return np.bincount(self.labels.ravel()) / self.labels.size

    @cached_property
    def supports(self) -> Array:
        """The mean support under each label."""
        return (
            np.bincount(self.labels.ravel(), self.support.ravel()) / self.labels.size / self.areas.clip(1e-9)
        )

    @property
    def leading(self) -> int:
        """The label of the blur that covers the most."""
        return int(np.r_[0, self.areas[1:]].argmax())

    def box(self, label: int, frame: Shape) -> tuple[int, ...]:
        """Return X, Y, width and height around a label's surer cells."""
        own = self.labels == label
        cells = np.argwhere(own & (self.support >= _SURE * self.support[own].max()))
        first, last = (np.array([cells.min(0), cells.max(0) + 1]) * frame // self.labels.shape)[:, ::-1]
        return (*first.tolist(), *(last - first).tolist())

    def weights(self, places: tuple[Array, Array]) -> Iterator[tuple[int, Array]]:
        """Yield each label that occurs at these rows and columns, with its weight there. They sum to 1."""
        rows, cols = (
            slice(max(int(place.min() * count) - 1, 0), max(int(place.max() * count) + 2, 1))
            for place, count in zip(places, self.labels.shape, strict=True)
        )
        for label in np.unique(self.labels[rows, cols]).tolist():
            if (weight := spread_over(self.labels == label, places)).any():
                yield label, weight


def spread_over(cells: Array, places: tuple[Array, Array]) -> Array:
    """Interpolate bilinearly between the cells' centres. Places run from 0 to 1 across the frame."""
    down, across = map(interpolation, places, cells.shape)
    # A tile touches few of the cells.
    rows, cols = down.any(0), across.any(0)
    return (down[:, rows] @ cells[np.ix_(rows, cols)] @ across[:, cols].T).astype(np.float32)
