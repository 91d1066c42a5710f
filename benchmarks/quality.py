"""The README's scores, from a folder of the public pictures. See `docs/performance.md` for its layout.

python -m benchmarks.quality FOLDER [known] [blind] [peers] [photons] [stacks] [shaken]
"""

from __future__ import annotations

import itertools
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from scipy import fft, ndimage, optimize
from scipy.signal import fftconvolve
from skimage import restoration
from skimage.registration import phase_cross_correlation

from benchmarks.common import psnr
from deblur_cli import restore
from deblur_cli.base.types import Array
from deblur_cli.psf import families

_RIM = 15


@dataclass(frozen=True, eq=False)
class Case:
    blurred: Array
    sharp: Array
    kernel: Array
    noise: float


Cases = dict[str, list[Case]]


def simulated(folder: Path) -> Cases:
    """Each picture under each blur, cropped to where the kernel lies wholly inside it."""
    paths = [np.loadtxt(folder / f"kernels/k{number}.csv", delimiter=",") for number in (2, 4)]
    blurs = {
        "disk": (families.defocus(3), 2.55),
        "Gaussian": (families.gaussian(1.6), 2),
        "line": (families.motion(15, 30), 2.55),
        "Moffat": (families.moffat(3.5, size=25), 1),
        "shake": (paths[0] / paths[0].sum(), 2.55),
        "wide shake": (paths[1] / paths[1].sum(), 7.65),
    }
    scenes, rng = [iio.imread(path) for path in _files(folder, "grey/*.png")], np.random.default_rng(0)

    def case(scene: Array, kernel: Array, noise: float) -> Case:
        blurred = rng.normal(fftconvolve(scene.astype(float), kernel, "valid"), noise)
        inside = tuple(
            slice(width // 2, width // 2 + size)
            for width, size in zip(kernel.shape, blurred.shape, strict=True)
        )
        return Case(blurred.round().clip(0, 255).astype(np.uint8), scene[inside].astype(float), kernel, noise)

    return {name: [case(scene, *blur) for scene in scenes] for name, blur in blurs.items()}


def known(folder: Path) -> None:
    cases = simulated(folder)
    _heading(cases)
    _row("blurred input", cases, [lambda case: case.blurred])
    for method in ("wiener", "rn", "tv", "learned"):
        _row(method, cases, [partial(_ours, method=method)])


def blind(folder: Path) -> None:
    cases = simulated(folder)
    _heading(cases)
    _row("the PSF", cases, [_ours], _aligned_psnr)
    _row("nothing", cases, [lambda case: restore(case.blurred).image], _aligned_psnr)


def peers(folder: Path) -> None:
    cases = simulated(folder)
    _heading(cases)
    _row("scikit-image Wiener", cases, [partial(_wiener, weight) for weight in np.geomspace(1e-3, 10, 17)])
    _row("BM3D", cases, [partial(_bm3d, weight) for weight in (5e-3, 2e-2)])


def photons(folder: Path) -> None:
    """Photon noise. scikit-image gets mirrored borders, and its best iteration count for each picture."""
    rng = np.random.default_rng(0)
    print("\n| PSNR, dB | Input | Richardson-Lucy | The default |\n|---|---|---|---|")
    for white, name, kernel in (
        (100, "Gaussian", families.gaussian(1.6)),
        (1000, "disk", families.defocus(3)),
    ):
        rows, rim = [], len(kernel) // 2
        for path in _files(folder, "grey/*.png"):
            scene = iio.imread(path) * (white / 255)
            counts = rng.poisson(fftconvolve(scene, kernel, "valid").clip(0)).astype(np.float32)
            padded, sharp = np.pad(counts, 2 * rim, "symmetric"), scene[rim:-rim, rim:-rim] * (255 / white)
            tries = [
                restoration.richardson_lucy(padded, kernel, count, clip=False)[
                    2 * rim : -2 * rim, 2 * rim : -2 * rim
                ]
                for count in (2, 3, 4, 6, 8, 12, 18, 27, 40)
            ]
            given, ours, *theirs = (
                psnr(each * (255 / white), sharp)
                for each in (counts, restore(counts, psf=kernel).image, *tries)
            )
            rows.append((given, max(theirs), ours))
        print(
            f"| {name}, white is {white} photons | "
            + " | ".join(f"{each:.1f}" for each in np.mean(rows, 0))
            + " |"
        )


def stacks(_folder: Path) -> None:
    """The tests' simulated widefield volumes. The peak of PSNR is the specimen's."""
    from tests.methods.test_stacks import KERNEL, OFFSET, SCENES, best_richardson_lucy, error, recorded

    print("\n| Specimen | Peak photons | Input | Richardson-Lucy | The default |\n|---|---|---|---|---|")
    for name, peak in itertools.product(SCENES, (1000, 40)):
        data, truth = recorded(SCENES[name](), peak)
        ours = restore(data, psf=KERNEL, axes="ZYX", depth="float").image
        errors = (
            error(data - float(OFFSET), truth),
            best_richardson_lucy(data, truth),
            error(ours - OFFSET, truth),
        )
        print(
            f"| {name} | {peak} | "
            + " | ".join(f"{20 * np.log10(truth.max()) - each:.1f}" for each in errors)
            + " |"
        )


def shaken(folder: Path) -> None:
    gains = []
    for path in _files(folder, "pairs/shake/*.blurred.png"):
        blurred, sharp = (
            iio.imread(path),
            iio.imread(_files(path.parent, f"{path.name.split('-')[0]}.sharp.*")[0]),
        )
        after, before = (
            _aligned_psnr(each, sharp, is_real=True) for each in (restore(blurred).image, blurred)
        )
        gains.append(after - before)
    print(f"{len(gains)} shaken photographs gain {np.mean(gains):.2f} dB; the worst gains {min(gains):.2f}")


def _ours(case: Case, method: str = "auto") -> Array | None:
    return restore(case.blurred, psf=case.kernel, method=method).image


@cache
def _with_clean_borders(case: Case) -> tuple[Array, tuple[slice, slice]]:
    """The data, from 0 to 1, inside a seamless margin: our own Wiener result, faded out and blurred again."""
    margin = max(case.kernel.shape)
    inside = np.s_[margin:-margin, margin:-margin]
    scene = np.pad(np.asarray(_ours(case, "wiener")) / 255, margin, "linear_ramp", end_values=0.5)
    data = fftconvolve(
        np.pad(scene, [(side // 2,) * 2 for side in case.kernel.shape], "wrap"), case.kernel, "valid"
    )
    data[inside] = case.blurred / 255
    return data, inside


def _wiener(weight: float, case: Case) -> Array:
    data, inside = _with_clean_borders(case)
    return 255 * restoration.wiener(data, case.kernel, weight, clip=False)[inside]


def _bm3d(weight: float, case: Case) -> Array:
    """Thresholding on a regularised inverse, then Wiener filtering on an inverse that its result guides."""
    np.trapz = np.trapezoid  # type: ignore[attr-defined]
    import bm3d

    (data, inside), sigma = _with_clean_borders(case), case.noise / 255
    centred = np.pad(case.kernel, [(0, extra) for extra in np.subtract(data.shape, case.kernel.shape)])
    response = fft.fft2(np.roll(centred, -np.floor_divide(case.kernel.shape, 2), (0, 1)))
    noise_power = sigma**2 * data.size

    def denoised(damping: Array | float, stage: object) -> Array:
        gain = response.conj() / (abs(response) ** 2 + damping)
        return bm3d.bm3d(fft.ifft2(fft.fft2(data) * gain).real, noise_power * abs(gain) ** 2, stage_arg=stage)

    pilot = denoised(4e-4 * noise_power, bm3d.BM3DStages.HARD_THRESHOLDING)
    return 255 * denoised(weight * noise_power / (abs(fft.fft2(pilot)) ** 2 + 1e-12), pilot)[inside]


def _aligned_psnr(image: Array | None, sharp: Array, is_real: bool = False) -> float:
    """Inside a rim, at the best shift: an estimated kernel has no fixed centre.

    Two real shots also differ by a slight turn and zoom, and in exposure.
    """
    ours, truth = (np.atleast_3d(np.asarray(each, np.float32)) for each in (image, sharp))
    grey, true_grey = ours.mean(2), truth.mean(2)
    start = -phase_cross_correlation(
        *(ndimage.gaussian_laplace(each, 3) for each in (true_grey, grey)), normalization=None
    )[0]
    rim = _RIM + is_real * int(abs(start).max())
    inside = np.s_[rim:-rim, rim:-rim]
    grid = np.indices(grey.shape)[:, *inside]
    outwards = grid / np.reshape(grey.shape, (2, 1, 1)) - 0.5

    def moved(plane: Array, warp: Array, step: int = 1) -> Array:
        places = grid[:, ::step, ::step] + warp[:2, None, None]
        if is_real:
            places += np.tensordot(warp[2:].reshape(2, 2), outwards[:, ::step, ::step], 1)
        return ndimage.map_coordinates(plane, places, order=3 if is_real and step == 1 else 1, mode="nearest")

    step = 3 if is_real else 1
    smooth, target = (ndimage.gaussian_filter(each, 1.5 * is_real) for each in (grey, true_grey))
    target = target[inside][::step, ::step]

    def miss(change: Array) -> Array:
        seen = moved(smooth, first + change, step)
        return (seen * (target.mean() / seen.mean() if is_real else 1) - target).ravel()

    first = np.r_[start, np.zeros(4 * is_real)] - 1
    warp = first + optimize.least_squares(miss, np.ones(first.size), diff_step=0.05, max_nfev=20).x
    result = np.dstack([moved(plane, warp) for plane in np.moveaxis(ours, 2, 0)])
    if is_real:
        meant, got = (ndimage.gaussian_filter(each, 50, axes=(0, 1)) + 8 for each in (truth[inside], result))
        result = (result + 8) * meant / got - 8
    return psnr(result, truth[inside])


def _files(folder: Path, pattern: str) -> list[Path]:
    return sorted(folder.glob(pattern)) or sys.exit(f"{folder} has no {pattern}; see docs/performance.md")


def _heading(cases: Cases) -> None:
    print("\n| PSNR, dB | " + " | ".join(cases) + " | Mean |\n" + "|---" * (len(cases) + 2) + "|")


def _row(
    name: str,
    cases: Cases,
    tries: Sequence[Callable[[Case], Array | None]],
    score: Callable[..., float] = psnr,
) -> None:
    """Each blur gets the best of the tries."""
    means = [
        max(np.mean([score(attempt(case), case.sharp) for case in group]) for attempt in tries)
        for group in cases.values()
    ]
    print(f"| {name} | " + " | ".join(f"{each:.2f}" for each in (*means, np.mean(means))) + " |", flush=True)


if __name__ == "__main__":
    TABLES = {table.__name__: table for table in (known, blind, peers, photons, stacks, shaken)}
    if len(sys.argv) < 2 or set(sys.argv[2:]) - set(TABLES):
        sys.exit(__doc__)
    if not Path(sys.argv[1], "kernels/k2.csv").exists() and not {"stacks", "shaken"} >= set(
        sys.argv[2:] or TABLES
    ):
        sys.exit(f"{sys.argv[1]} has no kernels/k2.csv; see docs/performance.md")
    for name in sys.argv[2:] or TABLES:
        TABLES[name](Path(sys.argv[1]))
