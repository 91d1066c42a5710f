"""Time and memory of stacking a planetary video. Run it with `python -m benchmarks.frames`."""

from __future__ import annotations

import json
import os
import struct
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from scipy import ndimage
from skimage import data

from benchmarks.common import Row
from benchmarks.scale import measured

_HEIGHT, _WIDTH = 480, 640
_LONG, _SHORT = 2000, 200


def write_video(path: Path, count: int) -> None:
    """Write an 8-bit SER of a noisy disc that drifts, under seeing that comes and goes."""
    rng = np.random.default_rng(0)
    y, x = np.indices((_HEIGHT, _WIDTH))
    facing = (1 - ((y - _HEIGHT / 2) ** 2 + (x - _WIDTH / 2) ** 2) / 150**2).clip(0)
    scene = 1.5 * np.pad(data.moon()[:_HEIGHT], ((0, 0), (64, 64))) * facing**0.25
    views = [ndimage.gaussian_filter(scene.astype(np.float32), sigma) for sigma in np.linspace(1.5, 3.5, 9)]
    with path.open("wb") as file:
        header = b"LUCAM-RECORDER" + struct.pack("<7i", 0, 0, 0, _WIDTH, _HEIGHT, 8, count)
        file.write(header.ljust(178, b"\0"))
        for _ in range(count):
            frame = np.roll(views[rng.integers(len(views))], rng.integers(-20, 21, 2), (0, 1))
            frame += 15 + 4 * rng.standard_normal(frame.shape, np.float32)
            file.write(frame.clip(0, 255).astype(np.uint8).tobytes())


def video(folder: Path) -> Iterator[Row]:
    """Yield the time for a long video, and its peak memory over that for a tenth of it."""
    results = {}
    for count in (_SHORT, _LONG):
        write_video(folder / f"{count}.ser", count)
        command = sys.executable, "-m", "deblur_cli", "restore", folder / f"{count}.ser", "--frames"
        began = os.times()
        results[count] = measured(*command, "--jobs", 2, "--quiet")
    processor = sum(os.times()[2:4]) - sum(began[2:4])
    seconds, peak = results[_LONG]
    fates = json.loads((folder / f"{_LONG}.restored.tif.report.json").read_text())["frame_fates"]
    yield Row(f"{_LONG} frames of {_WIDTH}×{_HEIGHT}: seconds", seconds, f"{fates.count('used') + 1} stacked")
    yield Row("their processor time in seconds", processor, "")
    yield Row(f"their peak memory over that of {_SHORT}", peak / results[_SHORT][1], f"{peak:.0f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        for row in video(Path(scratch)):
            print(f"| {row.name} | {row.value:.3g} | {row.detail} |")
