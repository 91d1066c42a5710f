"""The learned prior's U-Nets, one for each stage: what they are shown, and what is made of their answers.

`training/network.py` does the same in PyTorch.
"""

from __future__ import annotations

import numpy as np

from deblur_cli.model import Array
from deblur_cli.networks import run_network
from deblur_cli.solvers.problem import Problem

_CONTEXT = 4


class Stages:
    """The networks were trained on 0..1, which is `low`..`low + width` here. They correct in `unit`s."""

    def __init__(self, problem: Problem, conditions: Array, low: float, width: float, unit: float) -> None:
        self.low, self.width, self.unit = low, width, unit
        rows, cols = (-(-size // 8) * 4 for size in problem.basis.shape)
        self.context = np.zeros((_CONTEXT, rows, cols), np.float32)
        self.context[1:] = conditions[:, None, None]
        if problem.data.seen is not None:
            seen = problem.data.seen.reshape(-1, *problem.basis.shape).max(0)
            self.context[0] = 1 - np.sum(_phases(seen), axis=0, dtype=np.uint8) / np.float32(4)
        self.planes: dict[str, Array] = {}
        self.features: dict[str, dict[str, Array]] = {}

    def corrected(self, stage: int, x: Array, steps: list[Array]) -> Array:
        """`x` and the data steps hold the luminance, then any chroma. `x` is changed in place."""
        steps = [_scaled(step, 1 / self.unit, -6, 6) for step in steps]
        x[0] += self.unit * self._run("stage", stage, [self._tones(x[0]), *(step[0] for step in steps)])[0]
        if len(x) > 1:
            tints = _scaled(x[1:], 8 / self.width, -5.6, 5.6)
            images = [self._tones(x[0]), *tints, *(plane for step in steps for plane in step[1:])]
            offset, slope = np.split(self._run("chroma", stage, images), 2)
            x[1:] += self.unit * offset + slope * _detail(x[0]).clip(-self.width / 4, self.width / 4)
        return x

    def _tones(self, luminance: Array) -> Array:
        return _scaled(luminance - (self.low + self.width / 2), 4 / self.width, -np.inf, 4)

    def _run(self, name: str, stage: int, images: list[Array]) -> Array:
        """The networks work at half size, on the four phases of each image, and hand features on."""
        if name not in self.planes:
            self.planes[name] = np.empty((4 * len(images) + _CONTEXT, *self.context.shape[1:]), np.float32)
            self.planes[name][-_CONTEXT:] = self.context
        planes = self.planes[name]
        for plane, phase in zip(
            planes, (phase for image in images for phase in _phases(image)), strict=False
        ):
            plane[...] = phase
        folded, *features = run_network(f"{name}{stage}", planes=planes[None], **self.features.pop(name, {}))
        self.features[name] = dict(zip(("fine", "middle"), features, strict=False))
        rows, cols = images[0].shape
        return _unfolded(folded[0], 2 * planes.shape[1] // folded.shape[2])[:, :rows, :cols]


def _scaled(values: Array, factor: float, low: float, high: float) -> Array:
    values = values * factor
    return values.clip(low, high, out=values)


def _phases(image: Array) -> list[Array]:
    pads = [(0, -size % 8) for size in image.shape]
    if any(extra for _, extra in pads):
        image = np.pad(image, pads, "symmetric")
    return [image[row::2, col::2] for row, col in np.ndindex(2, 2)]


def _unfolded(planes: Array, side: int) -> Array:
    """From side² phases of each image to the images."""
    phases = planes.reshape(-1, side, side, *planes.shape[1:])
    images = np.empty((len(phases), side * planes.shape[1], side * planes.shape[2]), planes.dtype)
    for row, col in np.ndindex(side, side):
        images[:, row::side, col::side] = phases[:, row, col]
    return images


def _detail(image: Array) -> Array:
    """The image less its 3×3 mean."""
    padded = np.pad(image, 1, "edge")
    lines = padded[:-2] + padded[1:-1] + padded[2:]
    return image - (lines[:, :-2] + lines[:, 1:-1] + lines[:, 2:]) / 9
