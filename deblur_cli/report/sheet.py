"""Labelled contact sheets."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw

from deblur_cli.base.types import Array
from deblur_cli.engine.candidates import Tile
from deblur_cli.engine.report import Failure
from deblur_cli.image.planes import planes_of, salient_windows
from deblur_cli.image.source import Source
from deblur_cli.report.views import Scene, encode_image, kernel_picture, tone_scale

_WIDTH = 320
_DETAIL_ZOOM = 4
_CANDIDATE_WIDTH = 400
_KERNEL_SIDE = 56
_GAP = 8
_LINE_HEIGHT = 26
Cell = tuple[str, list[Image.Image], str]
"""A caption, the pictures under it, and a note under those."""


def contact_sheet(scene: Scene) -> bytes:
    """Return a PNG of each picture of a comparison, with the same detail enlarged below it."""
    source = Source(scene.before, "YXS"[: scene.before.ndim])
    detail = salient_windows(planes_of(source), _WIDTH // _DETAIL_ZOOM, 1)[0][1]

    def cell(label: str, picture: Array, psnr: float | None = None, more: str = "") -> Cell:
        caption = label + ("" if psnr is None else f"   {psnr:.2f} dB") + more
        return caption, [_fit(picture, _WIDTH), _fit(picture[detail], _WIDTH, Image.Resampling.NEAREST)], ""

    cells = [] if scene.reference is None else [cell("reference", scene.reference)]
    cells.append(cell("input", scene.before, next((view.report.psnr_input for view in scene.views), None)))
    cells += [
        (str(row.label), [], textwrap.fill(row.error, 40))
        if isinstance(row, Failure)
        else cell(row.label, row.picture, row.report.psnr, f"   {row.report.solve_seconds:.2f} s")
        for row in scene.rows
    ]
    return _sheet(cells, _WIDTH, 6)


def candidate_sheet(tiles: Sequence[Tile], is_measurement: bool) -> bytes:
    """Return a PNG of the crops, each with its kernel, its name and the flags that give it."""
    show, cells = tone_scale(tiles[0].crop, is_measurement), []
    for tile in tiles:
        crop, flags = _fit(show(tile.crop), _CANDIDATE_WIDTH), ""
        if tile.kernel is not None:
            crop.paste(_fit(kernel_picture(tile.kernel), _KERNEL_SIDE, Image.Resampling.NEAREST))
            flags = " ".join(f"--{key} {text}" for key, text in tile.flags.items()) or "no further flags"
        cells.append((tile.name, [crop], textwrap.fill(flags, 52, break_on_hyphens=False)))
    return _sheet(cells, _CANDIDATE_WIDTH, 3, note_lines=2)


def _fit(pixels: Array, side: int, resampling: Image.Resampling = Image.Resampling.LANCZOS) -> Image.Image:
    size = (np.divide(pixels.shape[1::-1], max(pixels.shape[:2])) * side).round().clip(1).astype(int)
    return Image.fromarray(pixels).convert("RGB").resize(size.tolist(), resampling)


def _sheet(cells: Sequence[Cell], width: int, most_columns: int, note_lines: int = 0) -> bytes:
    """Lay out cells in even rows. The first sets their height, with room for so many lines of notes."""
    rows = math.ceil(len(cells) / most_columns)
    columns = math.ceil(len(cells) / rows)
    height = sum(picture.height + _GAP for picture in cells[0][1]) + (1 + note_lines) * _LINE_HEIGHT
    sheet = Image.new("RGB", (columns * (width + _GAP) + _GAP, rows * height + _GAP), "white")
    pen = ImageDraw.Draw(sheet)
    for number, (caption, pictures, note) in enumerate(cells):
        left, top = _GAP + number % columns * (width + _GAP), _GAP + number // columns * height
        pen.text((left, top + 4), caption, "black", font_size=15)
        top += _LINE_HEIGHT
        for picture in pictures:
            sheet.paste(picture, (left, top))
            top += picture.height + _GAP
        pen.text((left, top), note, "#444", font_size=14)
    return encode_image(sheet, compress_level=3)
