"""Convert TIFF's palettes, negatives, inks, Lab and depths under 8 bits to plain grey or RGB."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import imagecodecs
import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.arrays import move_axes_last
from deblur_cli.image.source import Source

MIN_IS_WHITE, GREY, RGB, PALETTE, CMYK, _YCBCR, LAB, ICC_LAB = 0, 1, 2, 3, 5, 6, 8, 9
JPEG = (6, 7)
"""The codes of the old and the new JPEG compression."""
PREMULTIPLIED = 1
"""The code of an extra sample that is alpha, by which the colours have been multiplied."""
# False colours change by less than this share of their range from one index to the next, on average.
_MOST_STEP = 1 / 16


def lookup_table(page: Any) -> Array | None:
    """Return a microscope's false colours, if the palette is that. Its indices are then measurements."""
    table = page.colormap
    if table is None or page.samplesperpixel > 1 or not (page.parent.is_imagej or page.parent.is_ome):
        return None
    is_ramp = abs(np.diff(table.astype(int))).mean() < table.max() * _MOST_STEP
    return table if is_ramp and page.bitspersample >= 8 else None


def to_grey_or_rgb(source: Source, page: Any, notes: list[str]) -> Source:
    """Return a page's pixels as plain grey or RGB, whatever its photometric interpretation."""
    kind, bits = page.photometric, page.bitspersample
    if kind == PALETTE and lookup_table(page) is not None:
        return source
    source, has_samples = move_axes_last(source, "S"), "S" in source.axes
    pixels = source.pixels[...] if has_samples else source.pixels[..., None]
    if kind == PALETTE:
        axes = source.axes.removesuffix("S") + "S"
        return replace(source, pixels=_from_palette(pixels, page.colormap.T, bits), axes=axes, white=None)
    if bits < 8:
        pixels = (pixels * (255 / (2**bits - 1))).round().astype(np.uint8)
    white, count = replace(source, pixels=pixels).nominal_white or 1, pixels.shape[-1]
    if kind == MIN_IS_WHITE:
        pixels = _concatenate(white - pixels[..., :1], pixels[..., 1:])
    elif kind == CMYK and count - len(page.extrasamples) == 4:
        # Premultiplied inks are shares of the opacity, and so are the colours that they leave.
        full = np.float32(pixels[..., 4:5] if page.extrasamples[:1] == (PREMULTIPLIED,) else white)
        left = full - pixels[..., :4]
        pixels = _concatenate(left[..., :3] * left[..., 3:] / np.maximum(full, 1e-9), pixels[..., 4:])
        notes.append("CMYK was converted to RGB, without a profile")
    elif kind in (LAB, ICC_LAB) and count >= 3 and pixels.dtype.kind == "u":
        pixels = _concatenate(_from_lab(pixels[..., :3], kind, white) * white, pixels[..., 3:])
        notes.append("Lab was converted to sRGB, which clips the most vivid colours")
    elif kind not in (GREY, RGB) and not (kind == _YCBCR and page.compression in JPEG):
        raise InputError(f"its colours are stored as {getattr(kind, 'name', kind)}; save it as RGB or grey")
    return replace(source, pixels=pixels if has_samples else pixels[..., 0])


def _concatenate(colours: Array, extra: Array) -> Array:
    """Return the colours in the type of the extra samples, followed by those."""
    is_rounded = colours.dtype.kind == "f" and extra.dtype.kind != "f"
    return np.concatenate([(colours.round() if is_rounded else colours).astype(extra.dtype), extra], -1)


def _from_palette(pixels: Array, colours: Array, bits: int) -> Array:
    # Palettes have 16 bits, but nearly always hold 8.
    if colours.max() > 255 and (bits <= 8 or np.all((colours % 257 == 0) | (colours % 256 == 0))):
        colours = colours >> 8
    dtype = np.min_scalar_type(colours.max())
    extra = pixels[..., 1:] * (np.iinfo(dtype).max / (2**bits - 1))
    return _concatenate(colours[pixels[..., 0].astype(int)], extra.round().astype(dtype))


def _from_lab(pixels: Array, kind: int, white: float) -> Array:
    """Return sRGB from 0 to 1. CIELab stores a and b as signed numbers, and ICCLab with an offset."""
    opponents = pixels[..., 1:] * (256 / (white + 1)) + (128 if kind == LAB else 0)
    lab = np.concatenate([pixels[..., :1] * (100 / white), opponents % 256 - 128], -1)
    profiles = imagecodecs.cms_profile("lab4"), imagecodecs.cms_profile("srgb")
    return imagecodecs.cms_transform(lab, *profiles, colorspace="lab", outcolorspace="rgb").clip(0, 1)
