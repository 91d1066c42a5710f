"""The benchmark's picture, and timing."""

from __future__ import annotations

import time
from collections.abc import Callable
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import TypeVar

import numpy as np
from PIL import ExifTags, Image
from scipy.signal import fftconvolve
from skimage import data

from deblur_cli.base.types import Array
from deblur_cli.image.tone import SRGB
from deblur_cli.psf import families

KERNEL, NOISE, BLUR = families.defocus(3), 2.55, "defocus:radius=3"
Answer = TypeVar("Answer")


@dataclass(frozen=True)
class Row:
    name: str
    value: float
    detail: str


@cache
def picture(megapixels: float, shake: float = 0) -> tuple[Array, Array]:
    """A blurred 8-bit mosaic of photographs, whose scene goes on past the frame; and its sharp twin.

    A `shake` of 1 is a path 20 pixels wide.
    """
    side = round(1000 * megapixels**0.5)
    parts = [
        data.camera(),
        data.moon(),
        data.camera()[::-1].T,
        data.coffee()[:, 44:556, 1].repeat(2, 0)[:512],
    ]
    mosaic = np.block([parts[:2], parts[:1:-1]]).astype(np.float32)
    turn = np.linspace(-2, 2, 200)
    kernel = families.trace(shake * (4 * np.sin(2 * turn) + 2 * turn), shake * 5 * turn) if shake else KERNEL
    rows, cols = (size // 2 for size in kernel.shape)
    scene = np.pad(mosaic, (0, side), "symmetric")[: side + 2 * rows, : side + 2 * cols]
    blurred = fftconvolve(scene, kernel.astype(np.float32), "valid")
    blurred += NOISE * np.random.default_rng(0).standard_normal(blurred.shape, np.float32)
    return blurred.round().clip(0, 255).astype(np.uint8), scene[rows:-rows, cols:-cols]


def write_photograph(path: Path, rows: int, cols: int, exposure: float = 1) -> None:
    """A camera's JPEG of a colour mosaic, blurred in linear light. At full exposure its highlights clip."""
    parts = (data.astronaut(), data.coffee(), data.chelsea(), data.rocket())
    squares = [np.pad(part, ((0, 512), (0, 512), (0, 0)), "symmetric")[:512, :512] for part in parts]
    mosaic = np.vstack([np.hstack(squares[:2]), np.hstack(squares[2:])]) / np.float32(255)
    light = np.pad(exposure * SRGB.to_linear(mosaic), ((3, 3), (3, 3), (0, 0)), "symmetric")
    blurred = 255 * SRGB.to_encoded(fftconvolve(light, KERNEL[..., None], "valid", (0, 1))).astype(np.float32)
    stored = np.pad(blurred, ((0, rows - len(blurred)), (0, cols - len(blurred)), (0, 0)), "symmetric")
    stored += NOISE * np.random.default_rng(0).standard_normal(stored.shape, np.float32)
    exif = Image.Exif()
    exif.update({ExifTags.Base.Make: "Benchmark", ExifTags.Base.Model: "Camera"})
    Image.fromarray(stored.round().clip(0, 255).astype(np.uint8)).save(path, quality=95, exif=exif)


def psnr(image: Array, sharp: Array) -> float:
    return float(10 * np.log10(255**2 / np.mean((np.clip(image, 0, 255) - sharp) ** 2, dtype=float)))


def timed(work: Callable[[], Answer], repeats: int = 3) -> tuple[float, Answer]:
    """The least processor time of a few runs, and the answer."""
    times = []
    for _ in range(repeats):
        began = time.process_time()
        answer = work()
        times.append(time.process_time() - began)
    return min(times), answer


def paired(first: Callable[[], object], second: Callable[[], object], rounds: int) -> tuple[float, float]:
    """The median processor time of each, run in turns so that both meet the same machine."""
    times = [[timed(work, 1)[0] for work in (first, second)] for _ in range(rounds + 1)]
    one, other = np.median(times[1:], axis=0)
    return float(one), float(other)
