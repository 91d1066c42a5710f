"""Small 8-bit pictures of a run, all with one tone scale, for sheets and pages."""

from __future__ import annotations

import io
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from PIL import Image

from deblur_cli.base.types import Array
from deblur_cli.engine.analysis import Analysis
from deblur_cli.engine.pipeline import Restored
from deblur_cli.engine.report import Failure, HistoryPoint, Restoration, Success
from deblur_cli.image.planes import Plane, planes_of, salient_windows
from deblur_cli.image.resampling import bin_source
from deblur_cli.image.source import Source
from deblur_cli.psf.kernels import crop_or_pad
from deblur_cli.report.stretch import Stretch, needs_stretch

_THUMBNAIL = 360
_INSET = 96


@dataclass(frozen=True)
class View:
    """One method's result."""

    label: str
    report: Restoration
    picture: Array
    residual: Array | None
    history: tuple[HistoryPoint, ...]


@dataclass(frozen=True)
class Card:
    """A picture in the gallery of a run."""

    report: Success
    picture: Array
    inset: Array
    """The PSF of a restoration, or a detail at full size in a ranking."""


@dataclass(frozen=True, eq=False)
class Scene:
    """One input and its results, as 8-bit pictures of the same part."""

    before: Array
    reference: Array | None
    psf: Array | None
    rows: list[View | Failure]
    is_crop: bool

    @property
    def views(self) -> list[View]:
        """The rows that did not fail."""
        return [row for row in self.rows if isinstance(row, View)]


def scene_of(analysis: Analysis, rows: Sequence[Restored | Failure], side: int) -> Scene:
    """Return the most salient part of an input and its results at full size: shrinking would hide blur."""
    planes = planes_of(analysis.observed[0])
    plane = planes[len(planes) // 2]
    window = salient_windows([plane], side, 1)[0][1]

    def part(source: Source, white: float) -> Array:
        return replace(plane, source=source).read(window)[0] / white

    def view(row: Restored) -> View:
        report, picture = row.report, show(part(row.outcome.image, row.outcome.white))
        return View(report.label or report.method, report, picture, _residual(row, side), row.history)

    before, sharp = part(analysis.observed[0], analysis.full_scale), analysis.reference
    show = tone_scale(before, analysis.is_measurement)
    reference = show(part(sharp.source, sharp.white)) if sharp else None
    kernels = (kernel_picture(row.outcome.plan.blur.typical) for row in rows if isinstance(row, Restored))
    views = [row if isinstance(row, Failure) else view(row) for row in rows]
    return Scene(show(before), reference, next(kernels, None), views, before.shape[1:] != plane.shape)


def card_of(row: Restored, is_measurement: bool) -> Card:
    """Return the card of a restoration: the whole result, and its PSF."""
    outcome = row.outcome
    picture = _thumbnail(outcome.image, outcome.white, is_measurement)
    return Card(row.report, picture, kernel_picture(outcome.plan.blur.typical))


def ranking_card(report: Success, analysis: Analysis) -> Card:
    """Return the card of an estimate: the whole input, and its strongest detail at full size."""
    picture = _thumbnail(analysis.observed[0], analysis.full_scale, analysis.is_measurement)
    return Card(report, picture, scene_of(analysis, [], _INSET).before)


def _thumbnail(source: Source, white: float, is_measurement: bool) -> Array:
    planes = planes_of(source)
    image = overview(planes[len(planes) // 2], white, is_measurement, _THUMBNAIL)
    image.thumbnail((_THUMBNAIL, _THUMBNAIL))
    return np.asarray(image)


def overview(plane: Plane, white: float, is_measurement: bool, side: int) -> Image.Image:
    """Return a whole plane in 8 bits, binned as far as leaves it at least this long."""
    small = replace(
        plane, source=bin_source(plane.source, max(max(plane.shape[-2:]) // side, 1), most_held=0)
    )
    values = small.read(small.whole)[0] / white
    return Image.fromarray(tone_scale(values, is_measurement)(values))


def tone_scale(sample: Array, is_measurement: bool) -> Stretch:
    """Return the mapping from shares of white to screen levels that suits these values."""
    return Stretch.of(sample) if needs_stretch(sample, is_measurement) else Stretch()


def kernel_picture(kernel: Array) -> Array:
    """Return a square 8-bit picture of a PSF's square root, which shows its faint parts."""
    flat = kernel.reshape(-1, *kernel.shape[-2:]).max(0).clip(0)
    square = crop_or_pad(flat / flat.max(), (max(flat.shape) + 2,) * 2)
    return (255 * np.sqrt(square)).astype(np.uint8)


def encode_image(pixels: Array | Image.Image, kind: str = "png", **options: Any) -> bytes:
    """Return 8-bit pixels as the bytes of an image file, with Pillow's options."""
    file = io.BytesIO()
    Image.fromarray(np.asarray(pixels)).save(file, kind, **options)
    return file.getvalue()


def _residual(row: Restored, side: int) -> Array | None:
    """Return the residual's middle, where mid grey is a perfect fit and white is four times the noise."""
    if row.residual is None:
        return None
    flat = row.residual.reshape(len(row.residual), -1, *row.residual.shape[-2:])
    flat = flat[:, flat.shape[1] // 2].mean(0) * len(flat) ** 0.5
    shares = crop_or_pad(flat, tuple(np.minimum(flat.shape, side // 2))) / (8 * row.report.noise or 1)
    return (255 * (shares + 0.5).clip(0, 1)).astype(np.uint8)
