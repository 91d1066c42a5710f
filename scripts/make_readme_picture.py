"""Rebuild the README's opening picture: `python scripts/make_readme_picture.py`.

Three sharp pictures are blurred as a camera would, in linear light with noise and JPEG compression, and then
restored by `deblur restore` with no options.
"""

from __future__ import annotations

import tempfile
from pathlib import Path

import numpy as np
from make_samples import ROOT, page
from PIL import Image, ImageDraw
from scipy import ndimage
from skimage import data

from deblur_cli.base.types import Array
from deblur_cli.cli.main import run
from deblur_cli.psf import families

GAMMA = 2.2
PHOTONS_AT_WHITE = 8000
WIDTH = 300
HEIGHT = 220
GAP = 6


def shake(scale: float) -> Array:
    """Return the kernel of a hooked path about eight times this long."""
    turn = np.linspace(0, 4, 200)
    path = scale * np.array([np.sin(turn) * turn, 1.6 * turn + np.cos(2 * turn)])
    return families.trace(*(path - path.mean(1, keepdims=True)))


def photograph(sharp: Array, kernel: Array, lamp_gain: float) -> Array:
    """Return the picture blurred in linear light. Saturated pixels count as `lamp_gain` times white."""
    light = (sharp / 255) ** GAMMA * np.where(sharp.min(2, keepdims=True) > 225, lamp_gain, 1)
    photons = np.random.default_rng(0).poisson(PHOTONS_AT_WHITE * ndimage.convolve(light, kernel[..., None]))
    return (255 * (photons / PHOTONS_AT_WHITE).clip(0, 1) ** (1 / GAMMA)).round().astype(np.uint8)


def main() -> None:
    """Write the blurred pictures above their results."""
    scenes = [
        (photograph(data.astronaut(), shake(1.8), 1), (75, 15)),
        (photograph(np.dstack([page()] * 3), families.defocus(4), 1), (5, 5)),
        (photograph(data.rocket(), shake(1.5)[::-1].T, 4), (170, 200)),
    ]
    sheet = Image.new("RGB", (3 * (WIDTH + GAP) - GAP, 2 * HEIGHT + GAP), "white")
    with tempfile.TemporaryDirectory() as folder:
        for column, (pixels, (left, top)) in enumerate(scenes):
            before = Path(folder, f"{column}.jpg")
            Image.fromarray(pixels).save(before, quality=95)
            run(["restore", str(before)])
            for row, path in enumerate([before, before.with_suffix(".restored.jpg")]):
                crop = Image.open(path).crop((left, top, left + WIDTH, top + HEIGHT))
                sheet.paste(crop, (column * (WIDTH + GAP), row * (HEIGHT + GAP)))
    for row, word in enumerate(("Before", "After")):
        place = 8, row * (HEIGHT + GAP) + 6
        ImageDraw.Draw(sheet).text(place, word, "white", font_size=16, stroke_width=2, stroke_fill="black")
    sheet.save(ROOT / "docs/before_after.jpg", quality=88)


if __name__ == "__main__":
    main()
