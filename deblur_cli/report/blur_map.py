"""A blur drawn over its picture: a tint for how wide it is, and its kernel at many places."""

from __future__ import annotations

import math

import numpy as np
from PIL import Image, ImageDraw

from deblur_cli.base.types import Array, Shape
from deblur_cli.engine.analysis import Analysis
from deblur_cli.image.resampling import interpolation
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.field import spread_over
from deblur_cli.report.views import encode_image, kernel_picture, overview

_LONG_SIDE = 1200
_CAPTION_HEIGHT = 30
# This many kernels are drawn along the longer side. Each is enlarged up to so many times, to fill this share.
_GLYPHS = 14
_MOST_ZOOM = 4
_GLYPH_SHARE = 0.55
# From the narrowest blur to the widest, in an order that the colour-blind see too.
_TINTS = np.array([(70, 50, 200), (40, 160, 190), (110, 205, 90), (255, 225, 40)])
# From an unsure place to a sure one.
_OPACITIES = (60, 150)


def blur_map(analysis: Analysis, blur: Blur) -> bytes:
    """Return a PNG of the blur over the picture in grey, with a key below it."""
    plane = analysis.leading.stats.planes[0]
    overlay = blur_overlay(blur, plane.shape, _LONG_SIDE)
    picture = overview(plane, analysis.full_scale, analysis.is_measurement, _LONG_SIDE)
    sheet = Image.new("RGB", (_LONG_SIDE, overlay.height + _CAPTION_HEIGHT), "white")
    sheet.paste(picture.convert("L").resize(overlay.size))
    sheet.paste(overlay, mask=overlay)
    ImageDraw.Draw(sheet).text((8, overlay.height + 6), overlay.info["key"], "black", font_size=15)
    return encode_image(sheet, compress_level=3)


def blur_overlay(blur: Blur, frame: Shape, long_side: int) -> Image.Image:
    """Return a transparent picture to lay over a frame, with its key in words under `info["key"]`."""
    flat = blur.kernels.reshape(*blur.kernels.shape[:2], -1, *blur.shape[-2:]).mean(2).clip(0)
    # This is a disk's diameter, and about a line's length.
    widths = 4 * np.array([list(map(kernels.major_sigma, row)) for row in flat])
    widest, scale = widths.max(), long_side / max(frame[-2:])
    shape = np.multiply(frame[-2:], scale).round().clip(1)
    rows, cols = ((np.arange(side) + 0.5) / side for side in shape)
    opacity = np.full(widths.shape, _OPACITIES[0] * (widest > 0))
    if field := blur.field:
        widths, opacity = (
            widths[field.labels, 0],
            np.interp(field.support, (0, 1), _OPACITIES) * (field.labels > 0),
        )
    level = spread_over(widths / max(widest, 1), (rows, cols))
    tint = [np.interp(level, np.linspace(0, 1, len(each)), each) for each in _TINTS.T]
    overlay = Image.fromarray(np.dstack([*tint, spread_over(opacity, (rows, cols))]).astype(np.uint8))
    zoom = int(np.clip(_GLYPH_SHARE * long_side / scale / _GLYPHS / max(widest, 1), 1, _MOST_ZOOM))
    counts = (shape * _GLYPHS / long_side).round().clip(1).astype(int)
    for place in (np.indices(counts).reshape(2, -1).T + 0.5) / counts:
        kernel = _kernel_at(blur, flat, place)
        if kernel.max() < 1:
            glyph = Image.fromarray(kernel_picture(kernel))
            glyph = glyph.resize([math.ceil(glyph.width * zoom * scale)] * 2, Image.Resampling.BILINEAR)
            corner = ((place * shape)[::-1] - glyph.width / 2).astype(int)
            overlay.paste("black", tuple(corner + 1), glyph)
            overlay.paste("white", tuple(corner), glyph)
    overlay.info["key"] = _key(blur, widest, zoom)
    return overlay


def _kernel_at(blur: Blur, flat: Array, place: Array) -> Array:
    if blur.field:
        return flat[blur.field.labels[*(place * blur.field.labels.shape).astype(int)], 0]
    down, across = (interpolation(place[[axis]], flat.shape[axis], blur.layout)[0] for axis in (0, 1))
    return np.einsum("i,j,ijkl->kl", down, across, flat)


def _key(blur: Blur, widest: float, zoom: int) -> str:
    if not widest:
        return "No blur is undone."
    text = f"White: the kernel{f', enlarged {zoom} times' * (zoom > 1)}. "
    if not blur.varies:
        return text + f"It is about {widest:.0f} pixels wide everywhere."
    text += f"Tint: its width, from blue (none) to yellow ({widest:.0f} pixels)."
    return text + " Faint: unsure. Grey: left as it is." * bool(blur.field)
