"""Load PSFs and masks from their files, and find references."""

from __future__ import annotations

import glob
from dataclasses import replace
from pathlib import Path

import numpy as np

from deblur_cli.base import limits
from deblur_cli.base.errors import InputError, SettingsError, about
from deblur_cli.base.types import Array
from deblur_cli.engine.decisions.budget import PROGRAM_BYTES
from deblur_cli.files import formats
from deblur_cli.files.arrays import move_axes_last
from deblur_cli.files.document import Document
from deblur_cli.files.images import format_of, open_image
from deblur_cli.files.table import parse_table
from deblur_cli.files.text import read_text
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import Source
from deblur_cli.psf.spec import BlurSpec

# A PSF is read before `--memory` is known. The largest that is allowed fits this many bytes.
_PSF_MEMORY = 2**31


def load_psf(path: Path) -> tuple[Array, dict[str, float]]:
    """Return a PSF as `psf=` takes it, and the `pixel` and `step` in µm that its file states.

    Its shape is (Y, X), (Y, X, 3), (Z, Y, X), a grid's (rows, columns, Y, X), or (1, 1, C, [Z,] Y, X).
    """
    if format_of(path) is None:
        return np.array(parse_table(read_text(path, limits.TABLE_BYTES))), {}
    with open_image(path, _PSF_MEMORY) as document:
        source = document.pages[0]
        limits.check_samples(source.pixels.shape, limits.PSF_SAMPLES)
        values = source.pixels[...].astype(float) if document.format == "npy" else _kernels(document.pages)
    return values, {key: size for key, size in source.facts.items() if key in ("pixel", "step")}


def _kernels(pages: list[Source]) -> Array:
    """Arrange the planes of a PSF's image by what its axes mean."""
    source = pages[0]
    height, width, samples = map(source.length, "YXS")
    if any([*map(page.length, "CYXS")] != [*map(source.length, "CYXS")] for page in pages):
        raise SettingsError("its pages differ in size; save the PSF alone")
    # The axes are the planes, the channels, the colours, Y and X.
    shape = (-1, source.length("C"), samples, height, width)
    stack = np.concatenate(
        [move_axes_last(page, "CSYX").pixels[...].reshape(shape) for page in pages], dtype=float
    )
    if source.alpha:
        stack = stack[:, :, :-1] * (stack[:, :, -1:] if source.alpha == "straight" else 1)
    if (stack == stack[:, :, :1]).all():
        stack = stack[:, :, :1]
    planes, channels, colours = stack.shape[:3]
    stack = stack.reshape(planes, -1, height, width)
    if channels == colours == 1:
        is_grid = len(source.axes) == 4 and not set("SC") & set(source.axes)
        return stack.reshape(*source.pixels.shape[:2], height, width) if is_grid else stack[:, 0]
    if planes > 1:
        return stack.swapaxes(0, 1)[None, None]
    return stack[None] if channels > 1 else np.moveaxis(stack[0], 0, -1)


def in_top_down_order(spec: BlurSpec) -> BlurSpec:
    """Return a PSF for a TOP-DOWN image. A FITS PSF that states no row order has its image's."""
    if not spec.path or spec.values is None or format_of(Path(spec.path)) != "fits":
        return spec
    with open_image(Path(spec.path), _PSF_MEMORY) as document:
        if document.row_order:
            return spec
    values = spec.values
    # The centre of an even PSF must stay on the same row of the file.
    pads = [(0, 0)] * (values.ndim - 2) + [(0, 1 - values.shape[-2] % 2), (0, 0)]
    return replace(spec, values=np.flip(np.pad(values, pads), (0, 2) if values.ndim == 4 else -2))


def load_mask(path: str, image: Document, memory: int, role: str = "mask") -> Array:
    """Read a mask for the image: True where the file is neither black nor transparent."""
    with (
        about(f"{role} {path}"),
        open_image(Path(path), max(memory - PROGRAM_BYTES, memory // 8)) as document,
    ):
        source = document.pages[0]
        plane = planes_of(source)[0]
        bands = list(plane.bands(2**20))
        peaks = np.max([plane.samples(band).max((1, 2)) for band in bands], 0)
        mask = np.empty(plane.shape, bool)
        for band in bands:
            samples = plane.samples(band)
            colours = samples[: plane.channels]
            # Compression leaves ripples around a painted outline.
            mask[band] = np.any(colours > peaks[: plane.channels].max() / 2 if source.lossy else colours, 0)
            if source.alpha and peaks[-1]:
                mask[band] &= samples[-1] > 0
        return mask[::-1] if image.row_order == "TOP-DOWN" and document.row_order == "" else mask


def reference_for(reference: Path, name: Path) -> Path:
    """Return the reference itself, or in a folder the file of the same name, whatever its format."""
    if not reference.is_dir() or formats.by_suffix(reference) == "zarr":
        return reference
    for candidate in (reference / name, reference / name.name):
        if candidate.exists():
            return candidate
        named = candidate.parent.glob(glob.escape(name.stem) + ".*")
        alike = [path for path in named if path.stem == name.stem and formats.by_suffix(path)]
        if len(alike) == 1:
            return alike[0]
    raise InputError(f"{reference} has no reference named {name.name}; add it, or leave out --reference")
