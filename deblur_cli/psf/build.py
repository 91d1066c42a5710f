"""Build the kernels that a blur spec describes."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError, SettingsError
from deblur_cli.base.types import Array, Shape
from deblur_cli.psf import families, kernels, recorded
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.field import Field
from deblur_cli.psf.microscope import microscope
from deblur_cli.psf.spec import PARAMETERS, USUAL, BlurSpec

OIL_INDEX = 1.515
"""The refractive index of immersion oil, which an aperture of 1 or more is taken to have."""
# A blur that changes towards the corners is sampled on a grid of this side.
_CORNER_GRID = 9
# Pixels whose sides differ by a smaller share are square.
_SQUARE_TOLERANCE = 0.01


def build_blur(spec: BlurSpec, facts: Mapping[str, float] | None = None, frame: Shape | None = None) -> Blur:
    """Return the spec's kernels, trimmed and scaled to sum 1.

    `facts` come from the image's header, and `frame` is its slices, rows and columns.
    """
    facts, aspect = facts or {}, frame[2] / frame[1] if frame else 1
    if spec.family == "field":
        blur = _field(spec, [_as_given(cell, facts, frame) for cell in (BlurSpec("none"), *spec.cells)])
    elif spec.family == "grid":
        blur = _grouped(spec, [_as_given(cell, facts, frame) for cell in spec.cells])
    elif spec.cells:
        blur = _grouped(spec, [build_blur(cell, facts, frame) for cell in spec.cells])
    elif spec.family == "psf":
        blur = _from_values(kernels.as_psf(spec.values))
        if not blur.varies and "measured" not in spec.params:
            zoom = recorded.zoom_between(spec.params, facts, len(blur.shape))
            stack, notes = recorded.prepare(blur.kernels[0, 0], zoom)
            blur = Blur(stack[None, None], notes=tuple(notes))
    elif spec.is_optical:
        blur = _optics(spec, facts, frame[0] if frame else 0)
    elif "corner" in spec.params:
        blur = _towards_corners(spec, aspect)
    else:
        blur = Blur.uniform(family_kernel(spec.family, spec.params))
    ndim = len(blur.shape)
    reaching = recorded.within_reach(blur.kernels, frame) if ndim == 3 and frame else blur.kernels
    tight = kernels.normalise(kernels.trim(reaching, ndim), ndim)
    if max(tight.shape) > limits.PSF_SIDE:
        raise SettingsError(
            f"the PSF is {max(tight.shape)} pixels wide, over the limit of {limits.PSF_SIDE}; crop it"
        )
    kept = float(abs(reaching).sum() / abs(blur.kernels).sum())
    if spec.family == "psf" and kept < 0.9:
        sides = "×".join(map(str, tight.shape[:2:-1]))
        blur = replace(
            blur, notes=(*blur.notes, f"the PSF was cropped to {sides}, with {kept:.0%} of its light")
        )
    return replace(blur, kernels=tight)


def _as_given(cell: BlurSpec, facts: Mapping[str, float], frame: Shape | None) -> Blur:
    """A grid's kernels may be off centre on purpose, as under distortion."""
    if cell.family != "psf":
        return build_blur(cell, facts, frame)
    blur = _from_values(kernels.as_psf(cell.values))
    return replace(
        blur, kernels=kernels.normalise(kernels.trim(blur.kernels, len(blur.shape)), len(blur.shape))
    )


def of_channels(blurs: Sequence[Blur]) -> Blur:
    """Join the blurs of the channels into one, with a kernel for each unless all are equal."""
    if all(np.array_equal(blur.kernels, blurs[0].kernels) for blur in blurs):
        return blurs[0]
    return _grouped(BlurSpec("channels"), list(blurs))


def family_kernel(family: str, params: Mapping[str, float]) -> Array:
    """Return a parametric family's kernel. `sigma-z` extends it along Z by a Gaussian."""
    lateral = {key: value for key, value in params.items() if key not in ("corner", "sigma-z")}
    kernel = families.FAMILIES[family](**lateral)
    if "sigma-z" in params:
        axial = families.gaussian(params["sigma-z"]).sum(1)
        if axial.size * kernel.size > limits.PSF_SAMPLES:
            raise SettingsError("the 3-D PSF is too large; lower sigma or sigma-z")
        return axial[:, None, None] * kernel
    return kernel


def _from_values(values: Array) -> Blur:
    """(Y, X), (Y, X, 3) for a PSF per colour, (Z, Y, X), (rows, columns, Y, X) for a grid, or in full
    (rows, columns, channels, [Z,] Y, X)."""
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
    optics = {key: known[key] for key in PARAMETERS[spec.family] if key in known}
    kernel = microscope(**optics, confocal=spec.family == "confocal", slices=slices)
    aspect = facts["pixel"] / facts["pixel_y"] if {"pixel", "pixel_y"} <= facts.keys() else 1
    if abs(aspect - 1) >= _SQUARE_TOLERANCE:
        kernel = recorded.resample(kernel, (1, aspect, 1))
    assumed = ", ".join(f"{key}={given[key]}" for key in given if prefers_file and key not in facts)
    note = f"the file does not state all its optics, so {assumed} were assumed; --blur sets them"
    return Blur(kernel[None, None, None], notes=(note,) if assumed else ())


def _towards_corners(spec: BlurSpec, aspect: float) -> Blur:
    """The main parameter runs linearly with the distance from the centre to the corners."""
    main, axis = next(iter(USUAL[spec.family])), np.linspace(-1, 1, _CORNER_GRID)
    distance = np.hypot(axis[:, None], axis * aspect) / np.hypot(1, aspect)
    sizes = spec.params[main] + distance.ravel() * (spec.params["corner"] - spec.params[main])
    cells = [Blur.uniform(family_kernel(spec.family, {**spec.params, main: size})) for size in sizes]
    return _grouped(BlurSpec("grid", {"columns": _CORNER_GRID, "layout": "corners"}), cells)


def _field(spec: BlurSpec, cells: list[Blur]) -> Blur:
    if any(cell.kernels.shape[:-2] != (1, 1, 1) for cell in cells):
        raise SettingsError("a field cannot hold these cells; give each cell one plain 2-D blur")
    column = _grouped(BlurSpec("grid", {"columns": 1, "layout": "centres"}), cells)
    return replace(column, field=Field.from_params(spec.params, len(spec.cells)))


def _grouped(spec: BlurSpec, cells: list[Blur]) -> Blur:
    if len({len(cell.shape) for cell in cells}) > 1:
        raise SettingsError(f"the {spec.family} cells mix 2-D and 3-D blurs; give one kind")
    shape = tuple(map(max, zip(*(cell.shape for cell in cells), strict=True)))
    try:
        stack = np.stack(np.broadcast_arrays(*(kernels.crop_or_pad(cell.kernels, shape) for cell in cells)))
    except ValueError:
        raise SettingsError(
            f"the {spec.family} cells differ in their grids or channels; make them alike"
        ) from None
    if spec.family == "grid" and stack.shape[1:3] == (1, 1):
        return Blur(stack.reshape(-1, spec.params["columns"], *stack.shape[3:]), spec.params["layout"])
    if spec.family == "channels" and stack.shape[3] == 1:
        layout, notes = max(cells, key=lambda cell: cell.varies).layout, [cell.notes for cell in cells]
        return Blur(np.moveaxis(stack[:, :, :, 0], 0, 2), layout, sum(notes, ()))
    raise SettingsError(f"{spec.family} cannot hold these cells; give each cell one plain blur")
