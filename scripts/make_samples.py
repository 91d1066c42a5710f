"""Rebuild sample_images/: `python scripts/make_samples.py`."""

from __future__ import annotations

from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy.ndimage import gaussian_filter
from skimage import data

from deblur_cli.base.types import Array
from deblur_cli.cli.main import run

ROOT = Path(__file__).parent.parent
SAMPLES = ROOT / "sample_images"
PAGE = """A lens that is out of focus spreads
each point of light into a small disk.
Where the disks overlap, the letters
run together. Most of the detail is
still there, only very faint, and it
comes back when the blur is undone.
0123456789  ABCDEFGHIJKLM"""


def page() -> Array:
    sheet = Image.new("L", (1200, 720), 235)
    ImageDraw.Draw(sheet).multiline_text((50, 40), PAGE, 25, ImageFont.load_default(64), spacing=28)
    return np.asarray(sheet.reduce(3))


def stars() -> Array:
    rng, sky = np.random.default_rng(0), np.zeros((256, 256))
    sky[tuple(rng.integers(256, size=(2, 140)))] = np.minimum(3000 * rng.random(140) ** -0.9, 90000)
    return (gaussian_filter(sky, 0.6) + 1000).round().astype(np.uint16)


def reduced(pixels: Array, size: tuple[int, int]) -> Array:
    return np.asarray(Image.fromarray(pixels).resize(size, Image.Resampling.LANCZOS))


def main() -> None:
    samples = {
        "camera": (reduced(data.camera(), (256, 256)), "defocus:radius=3", "1%"),
        "coffee": (reduced(data.coffee(), (384, 256)), "motion:length=15,angle=30", "0.5%"),
        "text": (page(), "defocus:radius=5", "0.5%"),
        "stars": (stars(), "moffat:fwhm=4,beta=2.5", "poisson:gain=2,read=3"),
    }
    for name, (pixels, blur, noise) in samples.items():
        sharp = SAMPLES / f"{name}.png"
        iio.imwrite(sharp, pixels, optimize=True)
        sidecar = f"version: 1\nsimulate: true\nblur: {blur}\nnoise: {noise}\n"
        sharp.with_name(f"{name}.png.deblur.yaml").write_text(sidecar)
        run(["simulate", str(sharp), "-o", str(SAMPLES / f"{name}_blurred.png")])


if __name__ == "__main__":
    main()
