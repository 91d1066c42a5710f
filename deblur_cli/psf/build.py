"""Build the kernels that a blur spec describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError, SettingsError
from deblur_cli.base.types import Array, Shape
from deblur_cli.psf import families, kernels, recorded
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.field import Field
from deblur_cli.psf.microscope import microscope
from deblur_cli.psf.spec import BlurSpec

OIL_INDEX = 1.515
"""The refractive index of immersion oil, which an aperture of 1 or more is taken to have."""
# A blur that changes towards the corners is sampled on a grid of this side.
_CORNER_GRID = 9
# Pixels whose sides differ by a smaller share are square.
_SQUARE_TOLERANCE = 0.01
# A PSF that is cropped to less than this share of its light gets a note.
_NOTED_SHARE = 0.9


def build_blur(spec: BlurSpec, facts: Mapping[str, float] | None = None, frame: Shape | None = None) -> Blur:
    """Return the spec's kernels, trimmed and scaled to sum 1.

    `facts` come from the image's header, and `frame` is its slices, rows and columns.
    """
    blur = _untrimmed(spec, facts or {}, frame)
    ndim = len(blur.shape)
    reaching = recorded.within_reach(blur.kernels, frame) if ndim == 3 and frame else blur.kernels
    tight = kernels.normalise(kernels.trim(reaching, ndim), ndim)
    if max(tight.shape) > limits.PSF_SIDE:
        raise SettingsError(
            f"the PSF is {max(tight.shape)} pixels wide, over the limit of {limits.PSF_SIDE}; crop it"
        )
    kept = float(abs(reaching).sum() / abs(blur.kernels).sum())
    if spec.family == "psf" and kept < _NOTED_SHARE:
        sides = "×".join(map(str, tight.shape[:2:-1]))
        blur = replace(
            blur, notes=(*blur.notes, f"the PSF was cropped to {sides}, with {kept:.0%} of its light")
        )
    return replace(blur, kernels=tight)


def _untrimmed(spec: BlurSpec, facts: Mapping[str, float], frame: Shape | None) -> Blur:
    if spec.family == "channels":
        return _join_channels([build_blur(cell, facts, frame) for cell in spec.cells])
    if spec.cells:
        # A grid's kernels may be off centre on purpose, as under distortion, so they are taken as given.
        cells = [
            _from_values(cell.values) if cell.family == "psf" else build_blur(cell, facts, frame)
            for cell in spec.cells
        ]
        if spec.family == "field":
            return _field(spec, cells)
        return _grid(cells, spec.params["columns"], spec.params["layout"])
    if spec.family == "psf":
        blur = _from_values(spec.values)
        if blur.varies or "measured" in spec.params:
            return blur
        zoom = recorded.zoom_between(spec.params, facts, len(blur.shape))
        stack, notes = recorded.prepare(blur.kernels[0, 0], zoom)
        return Blur(stack[None, None], notes=notes)
    if spec.is_optical:
        return _optics(spec, facts, frame[0] if frame else 0)
    if "corner" in spec.params:
        return _towards_corners(spec, frame[2] / frame[1] if frame else 1)
    return Blur.uniform(family_kernel(spec.family, spec.params))


def of_channels(blurs: Sequence[Blur]) -> Blur:
    """Join the blurs of the channels into one, with a kernel for each unless all are equal."""
    if all(np.array_equal(blur.kernels, blurs[0].kernels) for blur in blurs):
        return blurs[0]
    return _join_channels(blurs)


def family_kernel(family: str, params: Mapping[str, float]) -> Array:
    """Return a parametric family's kernel. `sigma-z` extends it along Z by a Gaussian."""
    lateral = {key: value for key, value in params.items() if key not in ("corner", "sigma-z")}
    kernel = families.FAMILIES[family].formula(**lateral)
    if "sigma-z" in params:
        axial = families.gaussian(params["sigma-z"]).sum(1)
        if axial.size * kernel.size > limits.PSF_SAMPLES:
            raise SettingsError("the 3-D PSF is too large; lower sigma or sigma-z")
        return axial[:, None, None] * kernel
    return kernel


def _from_values(given: Any) -> Blur:
    """Read an array of kernels by its shape.

    That is (Y, X), (Y, X, 3) for colours, (Z, Y, X), (rows, columns, Y, X) for a grid, or in full
    (rows, columns, channels, [Z,] Y, X).
    """
    values = kernels.as_psf(given)
    if values.ndim == 3 and values.shape[-1] == 3 < values.shape[1] and len(values) > 1:
        return Blur(np.moveaxis(values, -1, 0)[None, None])
    if values.ndim == 4:
        return Blur(values[:, :, None])
    if values.ndim > 6:
        raise SettingsError(f"the PSF has {values.ndim} axes; give 2, 3 for a volume, or 4 for a grid")
    if values.ndim > 4:
        return Blur(values)
    return Blur.uniform(np.atleast_2d(values[0] if values.ndim == 3 and len(values) == 1 else values))


def _optics(spec: BlurSpec, facts: Mapping[str, float], slices: int) -> Blur:
    """Compute a microscope's PSF from the spec and the file's header. The spec wins unless `prefer=file`."""
    given = dict(spec.params)
    prefers_file = given.pop("prefer", "spec") == "file"
    known = {**given, **facts} if prefers_file else {**facts, **given}
    if missing := [key for key in ("na", "wavelength", "pixel", "step") if key not in known]:
        raise InputError(
            f"{spec.family} needs {', '.join(missing)}, which the file does not state; add them as in "
            f"{spec.family}:na=1.4,wavelength=520,index=1.515,pixel=0.065,step=0.2 (nm and µm)"
        )
    known.setdefault("index", 1.0 if known["na"] < 1 else OIL_INDEX)
    optics = {key: known[key] for key in spec.kind.parameters if key in known}
    kernel = microscope(**optics, confocal=spec.family == "confocal", slices=slices)
    aspect = facts["pixel"] / facts["pixel_y"] if {"pixel", "pixel_y"} <= facts.keys() else 1
    if abs(aspect - 1) >= _SQUARE_TOLERANCE:
        kernel = recorded.resample(kernel, (1, aspect, 1))
    assumed = ", ".join(f"{key}={given[key]}" for key in given if prefers_file and key not in facts)
    note = f"the file does not state all its optics, so {assumed} were assumed; --blur sets them"
    return Blur(kernel[None, None, None], notes=(note,) if assumed else ())


def _towards_corners(spec: BlurSpec, aspect: float) -> Blur:
    """Return a grid whose size runs linearly with the distance from the centre to the corners."""
    main, axis = spec.kind.size_key, np.linspace(-1, 1, _CORNER_GRID)
    distance = np.hypot(axis[:, None], axis * aspect) / np.hypot(1, aspect)
    sizes = spec.params[main] + distance.ravel() * (spec.params["corner"] - spec.params[main])
    cells = [Blur.uniform(family_kernel(spec.family, {**spec.params, main: size})) for size in sizes]
    return _grid(cells, _CORNER_GRID, "corners")


def _field(spec: BlurSpec, cells: list[Blur]) -> Blur:
    if any(cell.kernels.shape[:-2] != (1, 1, 1) for cell in cells):
        raise SettingsError("a field cannot hold these cells; give each cell one plain 2-D blur")
    column = _grid([Blur.uniform(families.none()), *cells], 1, "centres")
    return replace(column, field=Field.from_params(spec.params, len(cells)))


def _grid(cells: Sequence[Blur], columns: int, layout: Any) -> Blur:
    stack = _stack(cells, "grid", single=(0, 1))
    return Blur(stack.reshape(-1, columns, *stack.shape[1:]), layout)


def _join_channels(cells: Sequence[Blur]) -> Blur:
    layout, notes = max(cells, key=lambda cell: cell.varies).layout, [cell.notes for cell in cells]
    return Blur(np.moveaxis(_stack(cells, "channels", single=2), 0, 2), layout, sum(notes, ()))


def _stack(cells: Sequence[Blur], group: str, single: int | Shape) -> Array:
    """Stack the cells' kernels at one size, less the axes along which each must have a `single` one."""
    if len({len(cell.shape) for cell in cells}) > 1:
        raise SettingsError(f"the {group} cells mix 2-D and 3-D blurs; give one kind")
    shape = tuple(np.max([cell.shape for cell in cells], 0))
    try:
        padded = (kernels.crop_or_pad(cell.kernels, shape).squeeze(single) for cell in cells)
        return np.stack(np.broadcast_arrays(*padded))
    except ValueError:
        raise SettingsError(
            f"{group} cannot hold these cells; give each one plain blur, with alike grids and channels"
        ) from None
