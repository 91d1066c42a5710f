"""How well and how fast `deblur estimate FOLDER` ranks a shoot: `python -m benchmarks.sorting`.

The order is scored on scikit-image's photographs, each under several degrees of shake and defocus in linear
light, with noise and JPEG. The time is that of each further 24 MP JPEG on one core.
"""

from __future__ import annotations

import json
import resource
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
from PIL import Image
from scipy import ndimage
from scipy.stats import spearmanr
from skimage import data

from benchmarks.tuning import photograph
from deblur_cli import simulate
from deblur_cli.base.types import Array
from deblur_cli.psf import families

SCENES = ("astronaut", "camera", "chelsea", "coffee", "coins", "immunohistochemistry", "page", "rocket")
DRAWS = 5
LARGE_COPIES = 5


def shake(radius: float, rng: np.random.Generator) -> Array:
    """Return the kernel of a smooth random path with this RMS radius."""
    path = ndimage.gaussian_filter1d(rng.normal(size=(2, 200)), 25).cumsum(1)
    path -= path.mean(1, keepdims=True)
    return families.trace(*path * radius / np.sqrt((path**2).sum(0).mean()))


def rank(*paths: Path) -> tuple[list[dict], float]:
    """Return the reports of a ranking, and its processor time in seconds."""
    words = [sys.executable, "-m", "deblur_cli", "estimate", *paths, "--json", "--quiet", "-j1"]
    before = sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2])
    lines = subprocess.check_output(words).splitlines()
    return list(map(json.loads, lines)), sum(resource.getrusage(resource.RUSAGE_CHILDREN)[:2]) - before


def main() -> None:
    """Print the rank correlation and the time."""
    rng, truth = np.random.default_rng(1), {}
    with tempfile.TemporaryDirectory() as folder:
        for number, name in enumerate(SCENES * DRAWS):
            radius = float(np.exp(rng.uniform(np.log(0.8), np.log(12))))
            kernel = shake(radius, rng) if rng.random() < 0.5 else families.defocus(radius * 2**0.5)
            blurred = simulate(getattr(data, name)(), psf=kernel, light="linear", noise=2, seed=number).image
            Image.fromarray(blurred).save(path := Path(folder, f"{number}.jpg"), quality=92)
            truth[str(path)] = radius
        reports, _ = rank(Path(folder))
        large = [Path(folder, f"large{number}.jpg") for number in range(LARGE_COPIES)]
        photograph(large[0], "defocus:radius=4")
        for copy in large[1:]:
            copy.write_bytes(large[0].read_bytes())
        seconds = (rank(*large)[1] - rank(*large[:2])[1]) / (LARGE_COPIES - 2)
    order = spearmanr([(truth[each["input"]], each["estimate"]["blur_size"]) for each in reports]).statistic
    print(f"Spearman's correlation over {len(reports)} pictures: {order:.3f}")
    print(f"Processor time for each 24 MP JPEG: {seconds:.2f} s")


if __name__ == "__main__":
    main()
