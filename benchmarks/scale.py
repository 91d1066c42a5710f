"""Whole commands: two cores against one, growth with size, start-up, and peak memory."""

from __future__ import annotations

import contextlib
import os
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
import tifffile

from benchmarks.common import BLUR, Row, picture

DEBLUR = (sys.executable, "-m", "deblur_cli")


def measured(*command: object) -> tuple[float, float]:
    """Wall seconds, and the peak resident megabytes of the process and its children."""
    # An installed program has its bytecode cached.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    began, peak = time.perf_counter(), 0
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(True))))
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(0.1)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return time.perf_counter() - began, peak / 1e6


def restoring(source: Path, *flags: object) -> tuple[float, float]:
    output = f"{source.parent / 'out'}/"
    return measured(
        *DEBLUR, "restore", source, "-o", output, "--blur", BLUR, "--overwrite", "--quiet", *flags
    )


def start_up(folder: Path) -> Iterator[Row]:
    def quickest(*command: str) -> float:
        times = []
        for _ in range(7):
            began = time.perf_counter()
            subprocess.run(command, capture_output=True, check=True)
            times.append(time.perf_counter() - began)
        return min(times)

    ours, theirs = quickest(*DEBLUR, "--help"), quickest(sys.executable, "-c", "import numpy, scipy.fft")
    yield Row("--help over importing numpy and scipy.fft", ours / theirs, f"{ours:.3f} s")


def cores(folder: Path) -> Iterator[Row]:
    for size in (1.2, 12):
        tifffile.imwrite(folder / f"{size}.tif", picture(size)[0])
    for count in (2, 20):
        (folder / f"batch{count}").mkdir()
        for number in range(count):
            tifffile.imwrite(folder / f"batch{count}/{number}.tif", picture(0.5)[0])
    for name, less, large, small in (
        ("12 MP", "1.2 MP", "12.tif", "1.2.tif"),
        ("20 files", "2", "batch20", "batch2"),
    ):
        (one, _), (two, peak), (tenth, _) = (
            restoring(folder / large, "-j1"),
            restoring(folder / large, "-j2"),
            restoring(folder / small, "-j1"),
        )
        yield Row(f"learned, {name}: one core over two", one / two, f"{two:.1f} s, peak {peak:.0f} MB")
        yield Row(f"learned: time for {name} over that for {less}", one / tenth, f"{one:.1f} s")
    for method in ("tv", "rl", "wiener"):
        (one, _), (two, peak) = (
            restoring(folder / "12.tif", jobs, "--method", method) for jobs in ("-j1", "-j2")
        )
        yield Row(f"{method}, 12 MP: one core over two", one / two, f"{two:.1f} s, peak {peak:.0f} MB")


def memory(folder: Path) -> Iterator[Row]:
    grey = picture(24)[0]
    tifffile.imwrite(folder / "colour.tif", np.dstack([grey, np.roll(grey, 1), grey // 2]))
    seconds, peak = restoring(folder / "colour.tif", "--memory", "1.5GB")
    yield Row("learned, 24 MP colour: peak memory in MB", peak, f"{seconds:.0f} s")
    tiles = (picture(1)[0][:512, :512] * np.uint16(257) for _ in range(40 * 40))
    tifffile.imwrite(folder / "huge.tif", tiles, shape=(20000, 20000), dtype="uint16", tile=(512, 512))
    seconds, peak = restoring(folder / "huge.tif", "--memory", "2GB", "--method", "wiener")
    yield Row("wiener, 400 MP tiled TIFF: peak memory in MB", peak, f"{seconds:.0f} s")
