"""Convert restored values to the output's sample type, and count what that costs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import Source

_DEPTHS = {"8": np.uint8, "16": np.uint16, "float": np.float32}
# A value that was already this close to the top of its type has lost nothing by being held there.
_NEARLY_WHITE = 0.98


@dataclass
class Encoder:
    """Converts results to the output's sample type, and counts what is clipped on the way."""

    dtype: np.dtype[Any]
    factor: float = 1
    """Output units for each of the input's."""
    white: float | None = None
    alpha_factor: float | None = None
    clipped: int = 0
    """How many values were too large or too small for the type."""
    blanked: int = 0
    """How many values were not finite, which an integer type cannot hold."""
    flux_in: float = 0
    flux_out: float = 0

    @classmethod
    def to(cls, depth: str, source: Source, full_scale: float) -> Encoder:
        """Return the encoder for a `--depth`. Floats keep the input's units; integers keep white white."""
        old = source.pixels.dtype.newbyteorder("=")
        is_kept = depth == "auto" or (old == _DEPTHS[depth] and source.white is None)
        if is_kept or (depth == "float" and old.kind == "f"):
            return cls(old, white=source.white)
        new: np.dtype[Any] = np.dtype(_DEPTHS[depth])
        top = 1 if depth == "float" else np.iinfo(new).max
        alpha_factor = top / (source.nominal_white or 1) if source.alpha else None
        if depth == "float":
            return cls(new, 1, source.nominal_white, alpha_factor)
        return cls(new, top / full_scale, None, alpha_factor)

    @property
    def top(self) -> float:
        """The greatest value of an integer output."""
        return self.white or np.iinfo(self.dtype).max

    def encode(self, samples: Array) -> Array:
        """Convert samples, given as (colours and alpha, *space), rounding and clipping them to the type."""
        if samples.dtype == self.dtype and self.factor == 1:
            return samples
        scaled = samples.astype(np.result_type(samples, self.dtype, np.float32))
        if self.alpha_factor:
            scaled[-1] *= self.alpha_factor / self.factor
        if self.factor != 1:
            scaled *= self.factor
        if self.dtype.kind == "f":
            return scaled.astype(self.dtype, copy=False)
        low, high = np.iinfo(self.dtype).min, self.top
        np.rint(scaled, out=scaled)
        if not (low <= scaled.min() and scaled.max() <= high):
            self.blanked += int(np.sum(~np.isfinite(scaled)))
            self.clipped += int(np.count_nonzero((scaled < low) | (scaled > high)))
            scaled = np.nan_to_num(scaled).clip(low, high if high < 2**53 else np.nextafter(high, 0))
        return scaled.astype(self.dtype)

    def account(self, before: Array, after: Array, missing: Array | None, pedestal: float = 0) -> None:
        """Add a tile's flux before and after restoring, without its missing pixels, to the totals."""
        if missing is not None:
            before, after = before[:, ~missing], after[:, ~missing]
        self.flux_in += float(before.sum(-1).sum(dtype=float)) + pedestal * before.size
        self.flux_out += float(after.sum(-1).sum(dtype=float)) + pedestal * after.size
        if self.dtype.kind != "f" and after.size:
            top = self.top / self.factor - pedestal
            if after.max() >= top * (1 - 1e-6):
                # Held at the top by the bounds, which clips just as surely.
                held = (abs(after - top) <= 1e-6 * top) & (before < _NEARLY_WHITE * top)
                self.clipped += int(np.count_nonzero(held))


def convert_depth(source: Source, encoder: Encoder) -> Source:
    """Convert a whole picture to the encoder's sample type."""
    pixels = np.empty(source.pixels.shape, encoder.dtype)
    for plane in planes_of(source):
        plane.write(pixels, plane.whole, encoder.encode(plane.samples(plane.whole)))
    return replace(source, pixels=pixels, white=encoder.white)
