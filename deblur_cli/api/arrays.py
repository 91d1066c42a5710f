"""From the caller's arrays to sources."""

from __future__ import annotations

from typing import Any

import numpy as np

from deblur_cli.base.errors import InputError, SettingsError, shown
from deblur_cli.base.types import Array
from deblur_cli.image.planes import Plane, guess_axes
from deblur_cli.image.source import Source


def source_of(image: Any, axes: str | None, mask: Any = None) -> Source:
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
    axes = str(axes).upper()
    if (
        len(axes) != pixels.ndim
        or len(set(axes)) != len(axes)
        or not {"X", "Y"} <= set(axes) <= set("TCZYXSIQ")
    ):
        raise SettingsError(
            f"axes: {shown(axes)} does not fit shape {pixels.shape}; "
            "give one letter of TCZYXS for each axis, with Y and X"
        )
    if axes.endswith("YXC") and pixels.shape[-1] == 3 and "S" not in axes:
        axes = axes[:-1] + "S"
    alpha = "S" in axes and pixels.shape[axes.index("S")] in (2, 4)
    if np.ma.is_masked(image) and mask is None and pixels.ndim == 2:
        mask = image.mask
    source = Source(pixels, axes, alpha="straight" if alpha else None)
    return source if mask is None else source.masked(np.asarray(mask) != 0)


def plane_array(values: Any, plane: Plane, name: str) -> Array:
    """An array laid out like the image, or a number, as (channels, *space)."""
    source = plane.source
    try:
        full = np.broadcast_to(np.asarray(values, float), source.pixels.shape)
    except (ValueError, TypeError):
        raise SettingsError(
            f"{name}: its shape {np.shape(values)} is not the image's, {source.pixels.shape}; make them alike"
        ) from None
    if np.isnan(full).any():
        raise SettingsError(f"{name}: it holds NaN; use numbers or ±inf")
    return Plane(Source(full, source.axes), plane.space, plane.at).samples(plane.whole)[: plane.channels]
