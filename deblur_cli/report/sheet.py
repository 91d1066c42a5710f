"""Labelled contact sheets."""

from __future__ import annotations

import math
import textwrap
from collections.abc import Sequence

import numpy as np
from PIL import Image, ImageDraw, ImageOps

from deblur_cli.base.types import Array
from deblur_cli.engine.candidates import Tile
from deblur_cli.engine.report import Failure
from deblur_cli.image.planes import planes_of, salient_windows
from deblur_cli.image.source import Source
from deblur_cli.report.views import Scene, encode_image, kernel_picture, tone_scale

_WIDTH = 320
_CANDIDATE_WIDTH = 400
_GAP = 8
_CAPTION = 26


def contact_sheet(scene: Scene) -> bytes:
    """Return a PNG of each picture of a comparison, with the same detail enlarged four times below it."""
    source = Source(scene.before, "YXS"[: scene.before.ndim])
    detail = salient_windows(planes_of(source), _WIDTH // 4, 1)[0][1]

    def cell(picture: Array) -> Image.Image:
        whole, zoom = _fitted(picture), _fitted(picture[detail], _WIDTH, Image.Resampling.NEAREST)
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
    return _sheet(cells, 6 if cells[0][1].height > _WIDTH else 4)


def candidate_sheet(tiles: Sequence[Tile], is_measurement: bool) -> bytes:
    """Return a PNG of the crops, each with its kernel, its name and the flags that give it."""
    show, cells = tone_scale(tiles[0].crop, is_measurement), []
    for tile in tiles:
        crop = _fitted(show(tile.crop), _CANDIDATE_WIDTH)
        cell = ImageOps.expand(crop, (0, 0, _CANDIDATE_WIDTH - crop.width, 2 * _CAPTION), "white")
        if tile.kernel is not None:
            cell.paste(
                Image.fromarray(kernel_picture(tile.kernel)).resize((56, 56), Image.Resampling.NEAREST)
            )
            flags = " ".join(f"--{key} {text}" for key, text in tile.flags.items()) or "no further flags"
            lines = textwrap.fill(flags, 52, break_on_hyphens=False)
            ImageDraw.Draw(cell).text((0, crop.height + 4), lines, "#444", font_size=14)
        cells.append((tile.name, cell))
    return _sheet(cells, 3)


def _caption(label: str, psnr: float | None) -> str:
    return label if psnr is None else f"{label}   {psnr:.2f} dB"


def _fitted(
    pixels: Array, side: int = _WIDTH, resampling: Image.Resampling = Image.Resampling.LANCZOS
) -> Image.Image:
    scale = side / max(pixels.shape[:2])
    size = [max(1, round(side * scale)) for side in pixels.shape[1::-1]]
    return Image.fromarray(pixels).convert("RGB").resize(size, resampling)


def _sheet(cells: Sequence[tuple[str, Image.Image]], most_columns: int) -> bytes:
    columns = math.ceil(len(cells) / math.ceil(len(cells) / most_columns))
    step_x, step_y = max(cell.width for _, cell in cells) + _GAP, cells[0][1].height + _CAPTION + _GAP
    sheet = Image.new(
        "RGB", (columns * step_x + _GAP, math.ceil(len(cells) / columns) * step_y + _GAP), "white"
    )
    for number, (caption, cell) in enumerate(cells):
        left, top = _GAP + number % columns * step_x, _GAP + number // columns * step_y
        ImageDraw.Draw(sheet).text((left, top + 4), caption, "black", font_size=15)
        sheet.paste(cell, (left, top + _CAPTION))
    return encode_image(np.asarray(sheet), compress_level=3)
