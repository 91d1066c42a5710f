"""Whole commands: two cores against one, growth with size, start-up, and peak memory."""

from __future__ import annotations

import contextlib
import json
import os
import subprocess
import sys
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil
import tifffile
from scipy import ndimage

from benchmarks.common import BLUR, NOISE, Row, picture, write_photograph
from deblur_cli.psf import families

DEBLUR = (sys.executable, "-m", "deblur_cli")


def measured(*command: object, processor: bool = False) -> tuple[float, float]:
    """Wall or `processor` seconds, and the peak resident megabytes, of the process and its children."""
    clock = (lambda: sum(os.times()[2:4])) if processor else time.perf_counter
    # An installed program has its bytecode cached.
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    began, peak = clock(), 0
    process = psutil.Popen([str(word) for word in command], stdout=subprocess.DEVNULL)
    while process.poll() is None:
        with contextlib.suppress(psutil.Error):
            peak = max(peak, sum(each.memory_info().rss for each in (process, *process.children(True))))
        with contextlib.suppress(psutil.TimeoutExpired):
            process.wait(0.1)
    if process.returncode:
        raise RuntimeError(f"{command} failed")
    return clock() - began, peak / 1e6


def restoring(
    source: Path, *flags: object, blur: str = BLUR, program: Sequence[str] = DEBLUR, processor: bool = False
) -> tuple[float, float]:
    output = f"{source.parent / 'out'}/"
    return measured(
        *program,
        "restore",
        source,
        "-o",
        output,
        "--blur",
        blur,
        "--overwrite",
        "--quiet",
        *flags,
        processor=processor,
    )


def _report(source: Path) -> dict[str, Any]:
    return json.loads(next((source.parent / "out").glob(f"{source.stem}*.report.json")).read_text("utf-8"))


def methods(folder: Path) -> Iterator[Row]:
    for size in (1, 12):
        tifffile.imwrite(folder / "grey.tif", picture(size)[0])
        for method in ("wiener", "rl", "tv", "learned"):
            seconds, peak = restoring(folder / "grey.tif", "-j1", "--method", method, processor=True)
            yield Row(f"{method}, {size} MP: processor seconds", seconds, f"peak {peak:.0f} MB")


def photograph(folder: Path, against: str | None) -> Iterator[Row]:
    large, dim = folder / "large.jpg", folder / "dim.jpg"
    write_photograph(large, 4000, 6000)
    seconds, peak = restoring(large, "-j2", blur="auto")
    yield Row(
        "24 MP camera JPEG, nothing given: seconds", seconds, f"{_report(large)['blur']}; peak {peak:.0f} MB"
    )
    seconds, peak = restoring(large, "-j2")
    yield Row("24 MP camera JPEG, blur given: seconds", seconds, f"peak {peak:.0f} MB")
    if against:
        theirs, peak = restoring(large, "-j2", program=[against])
        yield Row(
            "the same: the other's time over ours", theirs / seconds, f"its {theirs:.1f} s, {peak:.0f} MB"
        )
        write_photograph(dim, 2000, 3000, exposure=0.8)
        (seconds, _), (theirs, _) = (restoring(dim, "-j1", program=each) for each in (DEBLUR, [against]))
        name = "6 MP with no clipped highlights, one core: the other's time over ours"
        yield Row(name, theirs / seconds, f"{seconds:.1f} s")


def field(folder: Path) -> Iterator[Row]:
    """A fifth is sharp, and the rest is out of focus by two radii. Estimates are included."""
    times = []
    for size in (1.2, 12):
        blurred, sharp = picture(size)
        noise = NOISE * np.random.default_rng(1).standard_normal(sharp.shape, np.float32)
        further = ndimage.convolve(sharp, families.defocus(5))
        place = np.arange(len(blurred)) / len(blurred)
        parts = np.select([place < 0.4, place < 0.8], [further + noise, blurred], sharp + noise)
        for name, pixels in (("one", blurred), ("field", parts)):
            tifffile.imwrite(folder / f"{name}.tif", pixels.round().clip(0, 255).astype(np.uint8))
        one, _ = restoring(folder / "one.tif", "-j1", "--vary", "no", blur="auto")
        seconds, peak = restoring(folder / "field.tif", "-j1", "--vary", "yes", blur="auto")
        detail = f"{seconds:.1f} s, {len(_report(folder / 'field.tif')['layers'])} blurs; peak {peak:.0f} MB"
        yield Row(f"a field over one blur, {size} MP", seconds / one, detail)
        times.append(seconds)
    yield Row("a field: time for 12 MP over that for 1.2 MP", times[1] / times[0], "")


def stack(folder: Path) -> Iterator[Row]:
    rng, sigmas = np.random.default_rng(0), (2.5, 1.2, 1.2)
    beads = 3e4 * (rng.random((64, 512, 512), np.float32) < 2e-4).astype(np.float32)
    counts = rng.poisson(ndimage.gaussian_filter(beads, sigmas) + 10).astype(np.uint16)
    tifffile.imwrite(folder / "beads.tif", counts, imagej=True, metadata={"axes": "ZYX"})
    point = np.pad(np.ones((1, 1, 1), np.float32), ((8, 8), (4, 4), (4, 4)))
    np.save(folder / "psf.npy", ndimage.gaussian_filter(point, sigmas, mode="constant"))
    flags = "--psf", folder / "psf.npy", "-o", f"{folder / 'out'}/", "-j1", "--quiet"
    seconds, peak = measured(*DEBLUR, "restore", folder / "beads.tif", *flags, processor=True)
    report = _report(folder / "beads.tif")
    detail = f"{report['method']}, {report['iterations']} iterations; peak {peak:.0f} MB"
    yield Row("64×512×512 stack, 3-D PSF given: processor seconds", seconds, detail)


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
    yield from _scaling("12 MP", folder / "12.tif", "1.2 MP", folder / "1.2.tif")
    for method in ("tv", "rl", "wiener"):
        (one, _), (two, peak) = (
            restoring(folder / "12.tif", jobs, "--method", method) for jobs in ("-j1", "-j2")
        )
        yield Row(f"{method}, 12 MP: one core over two", one / two, f"{two:.1f} s, peak {peak:.0f} MB")


def batches(folder: Path) -> Iterator[Row]:
    for count in (2, 20):
        (folder / f"batch{count}").mkdir()
        for number in range(count):
            tifffile.imwrite(folder / f"batch{count}/{number}.tif", picture(0.5)[0])
    yield from _scaling("20 files", folder / "batch20", "2", folder / "batch2")


def _scaling(name: str, large: Path, less: str, small: Path) -> Iterator[Row]:
    (tenth, _), (one, _), (two, peak) = (
        restoring(small, "-j1"),
        restoring(large, "-j1"),
        restoring(large, "-j2"),
    )
    yield Row(f"learned, {name}: one core over two", one / two, f"{two:.1f} s, peak {peak:.0f} MB")
    yield Row(f"learned: time for {name} over that for {less}", one / tenth, f"{one:.1f} s")


def memory(folder: Path) -> Iterator[Row]:
    tiles = (picture(1)[0][:512, :512] * np.uint16(257) for _ in range(40 * 40))
    tifffile.imwrite(folder / "huge.tif", tiles, shape=(20000, 20000), dtype="uint16", tile=(512, 512))
    seconds, peak = restoring(
        folder / "huge.tif", "--memory", "2GB", "--method", "wiener", "-j1", processor=True
    )
    yield Row("wiener, 400 MP tiled TIFF: processor seconds", seconds, f"peak {peak:.0f} MB")
