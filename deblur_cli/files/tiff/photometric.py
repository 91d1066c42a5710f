"""TIFF's palettes, negatives, inks, Lab and depths under 8 bits, as plain grey or RGB."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.source import Source
from deblur_cli.image.tone import SRGB

MIN_IS_WHITE, GREY, RGB, PALETTE, CMYK, _YCBCR, LAB, ICC_LAB = 0, 1, 2, 3, 5, 6, 8, 9
JPEG = (6, 7)
# From XYZ under Lab's D50 white, by Bradford's adaptation.
_TO_SRGB = np.array([[3.1339, -1.6169, -0.4906], [-0.9788, 1.9161, 0.0335], [0.0719, -0.2290, 1.4052]])


def lookup_table(page: Any) -> Array | None:
    """Return a microscope's false colours, if the palette is that. Its indices are then measurements."""
    table = page.colormap
    if table is None or page.samplesperpixel > 1 or not (page.parent.is_imagej or page.parent.is_ome):
        return None
    is_ramp = abs(np.diff(table.astype(int))).mean() < table.max() / 16
    return table if is_ramp and page.bitspersample >= 8 else None


def developed(source: Source, page: Any, notes: list[str]) -> Source:
    """Return a page's pixels as plain grey or RGB, whatever its photometric interpretation."""
    kind, place = page.photometric, source.axes.find("S")
    if kind == PALETTE and lookup_table(page) is not None:
        return source
    pixels = np.asarray(source.pixels)
    pixels = np.moveaxis(pixels, place, -1) if place >= 0 else pixels[..., None]
    if kind == PALETTE:
        pixels = _from_palette(pixels, page)
        return replace(source, pixels=pixels, axes=source.axes.replace("S", "") + "S", white=None)
    if page.bitspersample < 8:
        pixels = (pixels * (255 / (2**page.bitspersample - 1))).round().astype(np.uint8)
    white, count = replace(source, pixels=pixels).nominal_white or 1, pixels.shape[-1]
    if kind == MIN_IS_WHITE:
        pixels = _joined(white - pixels[..., :1], pixels[..., 1:])
    elif kind == CMYK and count - len(page.extrasamples) == 4:
        # Premultiplied inks are shares of the opacity, and so are the colours that they leave.
        full = pixels[..., 4:5].astype(np.float32) if page.extrasamples[:1] == (1,) else np.float32(white)
        left = full - pixels[..., :4]
        pixels = _joined(left[..., :3] * left[..., 3:] / np.maximum(full, 1e-9), pixels[..., 4:])
        notes.append("CMYK was converted to RGB, without a profile")
    elif kind in (LAB, ICC_LAB) and count >= 3 and pixels.dtype.kind == "u":
        pixels = _joined(_from_lab(pixels[..., :3], kind, white) * white, pixels[..., 3:])
        notes.append("Lab was converted to sRGB, which clips the most vivid colours")
    elif kind not in (GREY, RGB) and not (kind == _YCBCR and page.compression in JPEG):
        raise InputError(f"its colours are stored as {getattr(kind, 'name', kind)}; save it as RGB or grey")
    return replace(source, pixels=np.moveaxis(pixels, -1, place) if place >= 0 else pixels[..., 0])


def _joined(colours: Array, extra: Array) -> Array:
    whole = np.rint(colours) if colours.dtype.kind == "f" and extra.dtype.kind != "f" else colours
    return np.concatenate([whole.astype(extra.dtype), extra], -1)


def _from_palette(pixels: Array, page: Any) -> Array:
    colours = page.colormap.T
    # Palettes have 16 bits, but nearly always hold 8.
    is_shifted = np.all((colours % 257 == 0) | (colours % 256 == 0)) or page.bitspersample <= 8
    colours = colours >> 8 if is_shifted and colours.max() > 255 else colours
    dtype: np.dtype[Any] = np.dtype(np.uint8 if colours.max() < 256 else np.uint16)
    extra = pixels[..., 1:] * (np.iinfo(dtype).max / (2**page.bitspersample - 1))
    return np.concatenate(
        [colours.astype(dtype)[pixels[..., 0].astype(int)], extra.round().astype(dtype)], -1
    )


def _from_lab(pixels: Array, kind: int, white: float) -> Array:
    from skimage.color import lab2xyz

    unit = (white + 1) / 256
    opponents = pixels[..., 1:] / unit
    opponents = (opponents + 128) % 256 - 128 if kind == LAB else opponents - 128
    lab = np.concatenate([pixels[..., :1] * (100 / white), opponents], -1)
    # Past this yellow, no real colour is left.
    lab[..., 2] = np.minimum(lab[..., 2], (lab[..., 0] + 16) * (200 / 116) - 1e-6)
    return SRGB.to_encoded((lab2xyz(lab, illuminant="D50") @ _TO_SRGB.T).clip(0, 1))
