"""A blur drawn over its picture: a tint for how wide it is, and its kernel at many places."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from PIL import Image, ImageDraw

from deblur_cli.base.types import Array, Shape
from deblur_cli.engine.analysis import Analysis
from deblur_cli.image.resampling import bin_source, interpolation
from deblur_cli.psf import kernels
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.field import spread_over
from deblur_cli.report.views import encode_image, tone_scale

_LONG_SIDE, _GLYPHS, _CAPTION = 1200, 14, 30
# From the narrowest blur to the widest, in an order that the colour-blind see too.
_TINTS = np.array([(70, 50, 200), (40, 160, 190), (110, 205, 90), (255, 225, 40)])
_OPACITIES = (60, 150)


def blur_map(analysis: Analysis, blur: Blur) -> bytes:
    """A PNG, with a key below it."""
    plane = analysis.leading.stats.planes[0]
    frame = plane.shape[-2:]
    small = replace(plane, source=bin_source(plane.source, max(max(frame) // _LONG_SIDE, 1), most_held=0))
    values = small.read(small.whole)[0] / analysis.full_scale
    size = [max(round(side * _LONG_SIDE / max(frame)), 1) for side in frame[::-1]]
    picture = Image.fromarray(tone_scale(values, analysis.is_measurement)(values)).convert("L").resize(size)
    sheet = Image.new("RGBA", (_LONG_SIDE, size[1] + _CAPTION), "white")
    sheet.paste(picture)
    sheet.alpha_composite(blur_overlay(blur, frame, (size[1], size[0])))
    ImageDraw.Draw(sheet).text((8, size[1] + 6), _key(blur, max(frame)), "black", font_size=15)
    return encode_image(np.asarray(sheet.convert("RGB")), compress_level=3)


def blur_overlay(blur: Blur, frame: Shape, shape: Shape) -> Image.Image:
    """With transparency, to lay over the `frame` when that is shown in this `shape`."""
    flat, widths = _flat(blur), _widths(blur)
    rows, cols = ((np.arange(side) + 0.5) / side for side in shape)
    if field := blur.field:
        cells, opacity = (
            widths[field.labels, 0],
            np.interp(field.support, (0, 1), _OPACITIES) * (field.labels > 0),
        )
    else:
        cells, opacity = widths, np.full(widths.shape, _OPACITIES[0] * (widths.max() > 0))
    level = spread_over(cells, (rows, cols)) / max(widths.max(), 1) * (len(_TINTS) - 1)
    tint = [np.interp(level, range(len(_TINTS)), each) for each in _TINTS.T]
    overlay = Image.fromarray(np.dstack([*tint, spread_over(opacity, (rows, cols))]).astype(np.uint8))
    pitch = max(shape) / _GLYPHS
    zoom = _glyph_zoom(blur, max(frame)) * max(shape) / max(frame)
    counts = [max(round(side / pitch), 1) for side in shape]
    for place in (np.indices(counts).reshape(2, -1).T + 0.5) / counts:
        kernel = _kernel_at(blur, flat, place)
        if kernel.max() < 1:
            glyph = Image.fromarray((255 * np.sqrt(kernel / kernel.max())).astype(np.uint8))
            glyph = glyph.resize(
                [max(round(side * zoom), 1) for side in glyph.size], Image.Resampling.BILINEAR
            )
            corner = (place * shape)[::-1] - np.array(glyph.size) / 2
            for ink, offset in (("black", 1), ("white", 0)):
                overlay.paste(ink, tuple((corner + offset).astype(int).tolist()), glyph)
    return overlay


def _flat(blur: Blur) -> Array:
    """As (grid row, grid column, row, column)."""
    return blur.kernels.reshape(*blur.kernels.shape[:2], -1, *blur.shape[-2:]).mean(2).clip(0)


def _widths(blur: Blur) -> Array:
    """A disk's diameter, and about a line's length."""
    return np.array([[4 * kernels.major_sigma(kernel) for kernel in row] for row in _flat(blur)])


def _glyph_zoom(blur: Blur, long_side: int) -> int:
    return int(np.clip(0.55 * long_side / _GLYPHS // max(_widths(blur).max(), 1), 1, 4))


def _kernel_at(blur: Blur, flat: Array, place: Array) -> Array:
    if blur.field:
        return flat[blur.field.labels[tuple((place * blur.field.labels.shape).astype(int))], 0]
    down, across = (interpolation(place[[axis]], flat.shape[axis], blur.layout)[0] for axis in (0, 1))
    return np.einsum("i,j,ijkl->kl", down, across, flat)


def _key(blur: Blur, long_side: int) -> str:
    if not (widest := _widths(blur).max()):
        return "No blur is undone."
    zoom = _glyph_zoom(blur, long_side)
    text = f"White: the kernel{f', enlarged {zoom} times' * (zoom > 1)}. "
    if not blur.varies:
        return text + f"It is about {widest:.0f} pixels wide everywhere."
    text += f"Tint: its width, from blue (none) to yellow ({widest:.0f} pixels)."
    return text + " Faint: unsure. Grey: left as it is." * bool(blur.field)
