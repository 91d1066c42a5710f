"""The learned prior's U-Nets, one for each stage: what they are shown, and what is made of their answers.

`training/network.py` does the same in PyTorch.
"""

from __future__ import annotations

import numpy as np

from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.methods.parts import colour
from deblur_cli.methods.parts.data_term import DataTerm
from deblur_cli.methods.parts.unrolled import PLANES

# The planes: four phases each of the luminance and its two data steps, then these.
_CHANGE, _COLOURS, _UNSEEN, _CLIPPED, _CONDITIONS = 12, slice(13, 19), 19, 20, slice(21, 24)


class Stages:
    """The networks were trained on 0..1, which is `low`..`low + width` here. They correct in `unit`s."""

    def __init__(
        self, data: DataTerm, blurred: Array, conditions: Array, low: float, width: float, unit: float
    ) -> None:
        self.low, self.width, self.unit = low, width, unit
        self.blurred = _halved(_padded(blurred))
        self.planes = np.zeros((PLANES, *self.blurred.shape), np.float32)
        self.planes[_CONDITIONS] = conditions[:, None, None]
        if data.seen is not None:
            seen = data.seen.reshape(-1, *blurred.shape).max(0)
            self.planes[_UNSEEN] = 1 - _halved(_padded(seen.astype(np.float32)))
        if data.clipped is not None:
            self.planes[_CLIPPED] = _halved(
                _padded(data.clipped.reshape(-1, *blurred.shape).mean(0, np.float32))
            )
        self.features: dict[str, Array] = {}

    def corrected(self, stage: int, x: Array, steps: list[Array], kept: float) -> Array:
        """`kept` is the share of the chroma's finest detail that survives this stage."""
        (rows, cols), is_colour = x.shape[-2:], len(x) == 3
        x, *steps = (_padded(colour.split(each) if is_colour else each) for each in (x, *steps))
        self._show(x, steps)
        answer, *features = run_network(f"stage{stage}", planes=self.planes[None], **self.features)
        self.features = dict(zip(("fine", "middle"), features, strict=False))
        phases, offset, slope = np.split(answer[0], [4, 6])
        for phase, change in zip(_phases(x[0]), phases, strict=True):
            phase += self.unit * change
        if is_colour:
            # Chroma follows the luminance's detail, so colour edges fall where the brightness edges do.
            guide = (x[0] - _enlarged(_halved(x[0]))).clip(-self.width / 4, self.width / 4)
            x[1:] = kept * x[1:] + _enlarged((1 - kept) * _halved(x[1:]) + self.unit * offset)
            for phase, detail in zip(_phases(x[1:]), _phases(guide), strict=True):
                phase += slope * detail
        return colour.join(x[:, :rows, :cols]) if is_colour else x[:, :rows, :cols]

    def _show(self, x: Array, steps: list[Array]) -> None:
        tones = _scaled(x[0] - (self.low + self.width / 2), 4 / self.width, -np.inf, 4)
        images = [tones, *(_scaled(step[0], 1 / self.unit, -6, 6) for step in steps)]
        for plane, phase in zip(
            self.planes, (each for image in images for each in _phases(image)), strict=False
        ):
            plane[...] = phase
        self.planes[_CHANGE] = _scaled(_halved(x[0]) - self.blurred, 8 / self.width, -4, 4)
        if len(x) > 1:
            tints = _scaled(_halved(x[1:]), 8 / self.width, -5.6, 5.6)
            pulls = [_scaled(_halved(step[1:]), 1 / self.unit, -6, 6) for step in steps]
            np.concatenate([tints, *pulls], out=self.planes[_COLOURS])


def _scaled(values: Array, factor: float, low: float, high: float) -> Array:
    values = values * factor
    return values.clip(low, high, out=values)


def _padded(image: Array) -> Array:
    pads = [(0, 0)] * (image.ndim - 2) + [(0, -size % 8) for size in image.shape[-2:]]
    return np.pad(image, pads, "symmetric") if any(extra for _, extra in pads) else image


def _phases(image: Array) -> list[Array]:
    return [image[..., row::2, col::2] for row, col in np.ndindex(2, 2)]


def _halved(image: Array) -> Array:
    lines = image[..., ::2, :] + image[..., 1::2, :]
    return (lines[..., ::2] + lines[..., 1::2]) * 0.25


def _enlarged(image: Array) -> Array:
    """Bilinear, to twice the size."""
    for axis in (-1, -2):
        shape = list(image.shape)
        shape[axis] *= 2
        near, far = (np.moveaxis(share * image, axis, 0) for share in (0.75, 0.25))
        image = np.empty(shape, image.dtype)
        lines = np.moveaxis(image, axis, 0)
        np.add(near[1:], far[:-1], out=lines[2::2])
        np.add(near[:-1], far[1:], out=lines[1:-1:2])
        lines[0], lines[-1] = near[0] + far[0], near[-1] + far[-1]
    return image
