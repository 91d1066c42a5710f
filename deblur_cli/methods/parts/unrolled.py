"""What the learned method and its training must agree on, apart from the weights."""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.methods.problem import DataTerm
from deblur_cli.operators.bases import Basis

STAGES, PLANES = 4, 24
# Colour gains nothing from the data in these stages, so their data steps need only be of the luminance.
GREY_STAGES = (0, 2)
# The tone curve is steep near black, and would magnify ringing below it.
DARKEST, BRIGHTEST = -0.1, 4.0


def conditions(noise: float, power: Array, doubt: float) -> Array:
    """Noise level, severity of the blur, and how far to distrust the PSF and the noise model."""
    severity = -math.log(max(float(power.mean()), 1e-6))
    return np.array([math.log(noise / 0.01) / 1.5, severity / 2 - 1.5, doubt], np.float32)


def first_penalty(basis: Basis, noise: float, doubt: float) -> Array:
    """The penalty spectrum of the Wiener filter that gives the first estimate."""
    return (250 * noise**2 + 0.004 * doubt + 1e-4) * basis.laplacian


# Orthogonal rows of equal length, so white noise stays white and equal in the three planes.
OPPONENT = (np.array([[1, 1, 1], [1, 0, -1], [1, -2, 1]]) / np.sqrt([[9], [6], [18]])).astype(np.float32)


def to_opponent(rgb: Array) -> Array:
    """Turn (3, Y, X) RGB into opponent colours."""
    return np.tensordot(OPPONENT, rgb, 1)


def to_rgb(opponent: Array) -> Array:
    """Turn (3, Y, X) opponent colours into RGB."""
    return np.tensordot(3 * OPPONENT.T, opponent, 1)


def luminance(colours: Array) -> Array:
    """Return the mean of the channels, as a picture of one channel. It serves spectra and frames too."""
    if colours.shape[-3] == 1:
        return colours
    red, green, blue = np.split(colours, 3, -3)
    total = red + green
    total += blue
    total *= 1 / 3
    return total


# The planes. The luminance and its two data steps have one for each of their four phases.
_TONES, _STEPS, _CHANGE, _COLOURS = slice(4), slice(4, 12), 12, slice(13, 19)
_UNSEEN, _CLIPPED, _CONDITIONS = 19, 20, slice(21, 24)


class Stages:
    """The networks were trained on 0..1, which is `low`..`low + width` here. They correct in `unit`s."""

    name, plane_count = "stage", PLANES

    def __init__(
        self, data: DataTerm, blurred: Array, conditions: Array, low: float, width: float, unit: float
    ) -> None:
        self.low, self.width, self.unit = low, width, unit
        self.blurred = halved(padded(blurred))
        self.planes = np.zeros((self.plane_count, *self.blurred.shape), np.float32)
        self.planes[_CONDITIONS] = conditions[:, None, None]
        if data.seen is not None:
            seen = data.seen.reshape(-1, *blurred.shape).max(0)
            self.planes[_UNSEEN] = 1 - halved(padded(seen.astype(np.float32)))
        if data.clipped is not None:
            self.planes[_CLIPPED] = halved(
                padded(data.clipped.reshape(-1, *blurred.shape).mean(0, np.float32))
            )
        self.features: dict[str, Array] = {}

    def corrected(self, stage: int, x: Array, steps: list[Array], kept: float) -> Array:
        """`x` has taken the first of the two data `steps`. A step with one channel is of the luminance.

        `kept` is the share of the chroma's finest detail that survives this stage.
        """
        (rows, cols), is_colour = x.shape[-2:], len(x) == 3
        x, *steps = (padded(to_opponent(each) if len(each) == 3 else each) for each in (x, *steps))
        half = halved(x)
        self._show(x[0], half, steps)
        answer, *features = run_network(f"{self.name}{stage}", planes=self.planes[None], **self.features)
        self.features = dict(zip(("fine", "middle"), features, strict=False))
        phases, offset, slope, self.rest = np.split(answer[0], [4, 6, 8])
        phases *= self.unit
        luminance = x[0] if is_colour else np.empty_like(x[0])
        for result, phase, change in zip(phases_of(luminance), phases_of(x[0]), phases, strict=True):
            np.add(phase, change, out=result)
        if not is_colour:
            return luminance[None, :rows, :cols]
        half[0] += phases.mean(0)
        half[1:] *= 1 - kept
        half[1:] += self.unit * offset
        smooth = enlarged(half)
        # Chroma follows the luminance's detail, so colour edges fall where the brightness edges do.
        guide = np.subtract(luminance, smooth[0], out=smooth[0])
        guide.clip(-self.width / 4, self.width / 4, out=guide)
        x[1:] *= kept
        x[1:] += smooth[1:]
        slope = np.stack([slope, slope], -1).reshape(2, len(slope[0]), -1)
        for row in range(2):
            x[1:, row::2] += slope * guide[row::2]
        return to_rgb(x)[:, :rows, :cols]

    def _show(self, luminance: Array, half: Array, steps: list[Array]) -> None:
        planes, (firm, loose) = self.planes, steps
        for number, image in enumerate((luminance, firm[0], loose[0])):
            np.stack(phases_of(image), out=planes[4 * number : 4 * number + 4])
        planes[_TONES] -= self.low + self.width / 2
        _scale(planes[_TONES], 4 / self.width, -np.inf, 4)
        _scale(planes[_STEPS], 1 / self.unit, -6, 6)
        _scale(np.subtract(half[0], self.blurred, out=planes[_CHANGE]), 8 / self.width, -4, 4)
        if len(half) > 1:
            tints, pull, further = np.split(planes[_COLOURS], 3)
            tints[...], pull[...] = half[1:], halved(firm[1:]) if len(firm) > 1 else 0
            further[...] = halved(loose[1:]) if len(loose) > 1 else pull
            _scale(tints, 8 / self.width, -5.6, 5.6)
            _scale(planes[_COLOURS][2:], 1 / self.unit, -6, 6)


def _scale(values: Array, factor: float, low: float, high: float) -> None:
    values *= factor
    values.clip(low, high, out=values)


def padded(image: Array) -> Array:
    pads = [(0, 0)] * (image.ndim - 2) + [(0, -size % 8) for size in image.shape[-2:]]
    return np.pad(image, pads, "symmetric") if any(extra for _, extra in pads) else image


def phases_of(image: Array) -> list[Array]:
    return [image[..., row::2, col::2] for row, col in np.ndindex(2, 2)]


def halved(image: Array) -> Array:
    """Average 2×2 pixels of an image with even sides."""
    lines = image[..., ::2, :] + image[..., 1::2, :]
    total = lines[..., ::2] + lines[..., 1::2]
    total *= 0.25
    return total


def enlarged(image: Array) -> Array:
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
