"""PSFs, masks and references from their files."""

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
from deblur_cli.files.document import Document
from deblur_cli.files.images import format_of, open_image
from deblur_cli.files.table import parse_table
from deblur_cli.files.text import read_text
from deblur_cli.image.planes import planes_of
from deblur_cli.psf.spec import BlurSpec

_SMALL_FILE_MEMORY = 2**31


def load_psf(path: Path) -> Array:
    """As `psf=` takes it: (Y, X), (Y, X, 3), (Z, Y, X), a grid (rows, columns, Y, X), or with channels
    (1, 1, C, [Z,] Y, X)."""
    if format_of(path) is None:
        return np.array(parse_table(read_text(path, limits.TABLE_BYTES)))
    with open_image(path, _SMALL_FILE_MEMORY) as document:
        source = document.pages[0]
        limits.check_samples(source.pixels.shape, limits.PSF_SAMPLES)
        if document.format == "npy":
            return np.asarray(source.pixels[...], float)
        planes = [plane for page in document.pages for plane in planes_of(page)]
        if len({(plane.channels, plane.shape) for plane in planes}) > 1:
            raise SettingsError("its pages differ in size; save the PSF alone")
        stack = np.stack([plane.samples(plane.whole)[: plane.channels] for plane in planes]).astype(float)
        if source.alpha == "straight":
            stack *= np.stack([plane.samples(plane.whole)[-1:] for plane in planes])
    if (stack == stack[:, :1]).all():
        stack = stack[:, :1]
    if stack.shape[1] > 1:
        return np.moveaxis(stack[0], 0, -1) if len(stack) == 1 else np.moveaxis(stack, 1, 0)[None, None]
    if source.length("C") > 1:
        channels = [
            stack[[plane.index("C") == each for plane in planes], 0] for each in range(source.length("C"))
        ]
        return np.stack([each if len(each) > 1 else each[0] for each in channels])[None, None]
    is_grid = len(source.pixels.shape) == 4 and not set("SC") & set(source.axes)
    return stack[:, 0].reshape(*source.pixels.shape[:2], *stack.shape[-2:]) if is_grid else stack[:, 0]


def voxel_size(path: Path) -> dict[str, float]:
    """Return a PSF's `pixel` and `step`, where its file states them."""
    if format_of(path) is None:
        return {}
    with open_image(path, _SMALL_FILE_MEMORY) as document:
        return {key: size for key, size in document.pages[0].facts.items() if key in ("pixel", "step")}


def for_top_down(spec: BlurSpec) -> BlurSpec:
    """A FITS PSF that states no row order has that of its image, as a stamp cut from it does."""
    if not spec.path or spec.values is None or format_of(Path(spec.path)) != "fits":
        return spec
    with open_image(Path(spec.path), _SMALL_FILE_MEMORY) as document:
        if document.row_order:
            return spec
    # The centre of an even PSF must stay on the same row of the file.
    pads = [(0, 0)] * (spec.values.ndim - 2) + [(0, 1 - spec.values.shape[-2] % 2), (0, 0)]
    return replace(spec, values=np.flip(np.pad(spec.values, pads), (0, 2) if spec.values.ndim == 4 else -2))


def load_mask(path: Path, image: Document, memory: int, role: str = "mask") -> Array:
    """Read a mask for the image: True where the file is neither black nor transparent."""
    with about(f"{role} {path}"), open_image(path, max(memory - PROGRAM_BYTES, memory // 8)) as document:
        plane = planes_of(document.pages[0])[0]
        source, bands = plane.source, list(plane.bands(2**20))
        peaks = np.max([plane.samples(band).max((1, 2)) for band in bands], 0)
        mask = np.empty(plane.shape, bool)
        for band in bands:
            samples = plane.samples(band)
            colours = samples[: plane.channels]
            # Compression leaves ripples around a painted outline.
            mask[band] = (colours > peaks[: plane.channels].max() / 2 if source.lossy else colours != 0).any(
                0
            )
            if source.alpha and peaks[-1]:
                mask[band] &= samples[-1] > 0
        return mask[::-1] if (image.row_order, document.row_order) == ("TOP-DOWN", "") else mask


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
