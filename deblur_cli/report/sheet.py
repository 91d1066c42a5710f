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
from deblur_cli.image.planes import planes_of, telling_windows
from deblur_cli.image.source import Source
from deblur_cli.report.views import Scene, encoded, kernel_picture, tone_scale

_WIDTH, _GAP, _CAPTION = 320, 8, 26


def contact_sheet(scene: Scene) -> bytes:
    """Each picture, with the same detail enlarged four times below it."""
    source = Source(scene.before, "YXS"[: scene.before.ndim])
    detail = telling_windows(planes_of(source), _WIDTH // 4, 1)[0][1]

    def cell(picture: Array) -> Image.Image:
        whole, zoom = _fitted(picture), _fitted(picture[detail], Image.Resampling.NEAREST)
        both = Image.new("RGB", (_WIDTH, whole.height + 2 + zoom.height), "white")
        both.paste(whole)
        both.paste(zoom, (0, whole.height + 2))
        return both

    cells = [] if scene.reference is None else [("reference", cell(scene.reference))]
    before = next((view.report.psnr_input for view in scene.views), None)
    cells.append((_caption("input", before), cell(scene.before)))
    for row in scene.rows:
        if isinstance(row, Failure):
            blank = Image.new("RGB", cells[0][1].size, "#ddd")
            ImageDraw.Draw(blank).text((8, 8), textwrap.fill(row.error, 40), "black", font_size=14)
            cells.append((str(row.label), blank))
        else:
            caption = f"{_caption(row.label, row.report.psnr)}   {row.report.solve_seconds:.2f} s"
            cells.append((caption, cell(row.picture)))
    return _sheet(cells)


def candidate_sheet(tiles: Sequence[Tile], full_scale: float, is_measurement: bool) -> bytes:
    crops = [(plane := planes_of(tile.crop)[0]).read(plane.whole)[0] / full_scale for tile in tiles]
    show, cells = tone_scale(crops[0], is_measurement), []
    for number, (tile, crop) in enumerate(zip(tiles, crops, strict=True)):
        cell = _fitted(show(crop))
        if tile.kernel is not None:
            cell.paste(
                Image.fromarray(kernel_picture(tile.kernel)).resize((56, 56), Image.Resampling.NEAREST)
            )
        cells.append((tile.label[:38] + " (best)" * (number == 1), cell))
    return _sheet(cells)


def _caption(label: str, psnr: float | None) -> str:
    return label if psnr is None else f"{label}   {psnr:.2f} dB"


def _fitted(pixels: Array, resampling: Image.Resampling = Image.Resampling.LANCZOS) -> Image.Image:
    scale = _WIDTH / max(pixels.shape[:2])
    size = [max(1, round(side * scale)) for side in pixels.shape[1::-1]]
    return Image.fromarray(pixels).convert("RGB").resize(size, resampling)


def _sheet(cells: Sequence[tuple[str, Image.Image]]) -> bytes:
    columns = math.ceil(len(cells) / math.ceil(len(cells) / (6 if cells[0][1].height > _WIDTH else 4)))
    step_x, step_y = _WIDTH + _GAP, cells[0][1].height + _CAPTION + _GAP
    sheet = Image.new(
        "RGB", (columns * step_x + _GAP, math.ceil(len(cells) / columns) * step_y + _GAP), "white"
    )
    for number, (caption, cell) in enumerate(cells):
        left, top = _GAP + number % columns * step_x, _GAP + number // columns * step_y
        ImageDraw.Draw(sheet).text((left, top + 4), caption, "black", font_size=15)
        sheet.paste(cell, (left, top + _CAPTION))
    return encoded(np.asarray(sheet), compress_level=3)
