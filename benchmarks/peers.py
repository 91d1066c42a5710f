"""Each method against its peer, on one core. Our times include planning; the peers are tuned beforehand."""

from __future__ import annotations

import itertools
import math
import time
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any

import diplib
import numpy as np
import pylops
from scipy import fft, optimize
from skimage import restoration

from benchmarks.common import BLUR, KERNEL, NOISE, Row, paired, picture, psnr, timed
from deblur_cli import Result, estimate, restore
from deblur_cli.base.types import Array
from deblur_cli.methods.parts.quadratic import Penalised, Quadratic
from deblur_cli.methods.problem import DataTerm, Problem
from deblur_cli.operators.layout import Layout
from deblur_cli.psf.blur import Blur

Peer = Callable[[Array, Any], Array]
KERNEL32 = KERNEL.astype(np.float32)


def ours(image: Array, method: str, **options: Any) -> Result:
    return restore(image, **{"blur": BLUR, "method": method, "jobs": 1} | options)


def _tuned(peer: Peer, settings: list[Any], size: float) -> tuple[float, float]:
    """The peer's time and PSNR at the setting that is best on one megapixel."""
    small, truth = picture(1)
    best = max(settings, key=lambda setting: psnr(peer(small.astype(np.float32), setting), truth))
    blurred, sharp = picture(size)
    seconds, image = timed(lambda: peer(blurred.astype(np.float32), best), 3 if size <= 1 else 1)
    return seconds, psnr(image, sharp)


def wiener(size: float) -> Iterator[Row]:
    blurred, sharp = picture(size)
    found = ours(blurred, "wiener")
    given = {"noise": NOISE, "lambda_": found.report["lambda"]}
    runs = {
        "wiener": timed(lambda: ours(blurred, "wiener")),
        "wiener, noise and λ given": timed(lambda: ours(blurred, "wiener", **given)),
    }
    peers: dict[str, Peer] = {
        "scikit-image": lambda b, weight: restoration.wiener(b, KERNEL32, weight, clip=False),
        "DIPlib": lambda b, weight: np.asarray(diplib.TikhonovMiller(b, KERNEL32, weight)),
    }
    for name, peer in peers.items():
        theirs, quality = _tuned(peer, list(np.geomspace(1e-3, 1, 10)), size)
        for label, (seconds, result) in runs.items():
            yield Row(
                f"{label}: {name}'s time over ours",
                theirs / seconds,
                f"{seconds:.3f} s; {psnr(result.image, sharp):.2f} against {quality:.2f} dB",
            )


def richardson_lucy(size: float) -> Iterator[Row]:
    blurred, sharp = picture(size)
    peers: list[Peer] = [
        lambda b, count: restoration.richardson_lucy(b, KERNEL32, count, clip=False),
        lambda b, count: np.asarray(diplib.RichardsonLucy(b, KERNEL32, nIterations=count)),
    ]
    theirs, quality = max(
        (_tuned(peer, [4, 8, 12, 18, 27], size) for peer in peers), key=lambda pair: pair[1]
    )
    small, truth = picture(1)
    wanted = quality - psnr(blurred, sharp) + psnr(small, truth)
    first = next(
        (n for n in range(1, 30) if psnr(ours(small, "rl", set={"iterations": n}).image, truth) >= wanted), 30
    )
    for count in range(first, first + 4):
        seconds, result = timed(lambda count=count: ours(blurred, "rl", set={"iterations": count}), 1)
        if (reached := psnr(result.image, sharp)) >= quality:
            break
    yield Row(
        "rl: the better peer's time to its best, over ours",
        theirs / seconds * (reached >= quality),
        f"{seconds:.2f} s, {count} iterations; {reached:.2f} against {quality:.2f} dB",
    )


def tv(size: float) -> Iterator[Row]:
    blurred = picture(size)[0]
    floats = blurred.astype(np.float32)
    seconds, pairs = paired(
        partial(ours, blurred, "tv"),
        lambda: [fft.irfft2(fft.rfft2(floats), floats.shape).shape for _ in range(10)],
        7 if size <= 1 else 1,
    )
    pair, result = pairs / 10, ours(blurred, "tv")
    yield Row(
        "tv: our time over one FFT pair",
        seconds / pair,
        f"{seconds:.2f} s, {result.report['iterations']} iterations",
    )


def split_bregman(size: float) -> Iterator[Row]:
    if size > 1:
        return
    blurred, sharp = picture(size)
    seconds, result = timed(partial(ours, blurred, "tv"))
    quality = psnr(result.image, sharp)
    theirs, reached = _split_bregman(blurred, sharp, result.report["lambda"], quality - 0.05, 25 * seconds)
    bound = "" if reached >= quality - 0.05 else "; stopped short, so a lower bound"
    yield Row(
        "tv: PyLops's time to the same PSNR, over ours",
        theirs / seconds,
        f"{quality:.2f} against {reached:.2f} dB{bound}",
    )


def _split_bregman(
    blurred: Array, sharp: Array, weight: float, wanted: float, patience: float
) -> tuple[float, float]:
    """PyLops's TV solver, with unknown borders as a restriction. The best of three step sizes."""
    shape = tuple(side + 6 for side in blurred.shape)
    blur = pylops.signalprocessing.Convolve2D(shape, KERNEL32, offset=(3, 3), dtype="float32")
    operator = pylops.Pad(blurred.shape, ((3, 3), (3, 3)), dtype="float32").H @ blur
    slopes = [pylops.FirstDerivative(shape, axis, kind="forward", dtype="float32") for axis in (0, 1)]
    data, start = (blurred / np.float32(255)).ravel(), np.pad(blurred / np.float32(255), 3, "edge").ravel()
    runs = []
    for coupling in (0.02, 0.06):
        # Its ε is both the splitting's weight and the shrinkage's threshold, so λ = ε²/μ.
        solver, spent, reached = pylops.optimization.cls_sparsity.SplitBregman(operator), 0.0, 0.0
        x = solver.setup(
            data,
            slopes,
            x0=start,
            niter_outer=1000,
            niter_inner=1,
            mu=coupling**2 / weight,
            epsRL1s=[coupling] * 2,
        )
        while reached < wanted and spent < patience:
            began = time.process_time()
            x = solver.step(x, iter_lim=5)
            spent += time.process_time() - began
            reached = psnr(255 * x.reshape(shape)[3:-3, 3:-3], sharp)
        runs.append((spent, reached))
    return min(runs, key=lambda run: (-min(run[1], wanted), run[0]))


def bounded_least_squares(size: float) -> Iterator[Row]:
    """On the papers' kind of picture: a black sky, where the bounds matter."""
    if size > 1:
        return
    sharp = picture(0.25)[1]
    operator = Layout.of(sharp.shape, KERNEL.shape, "reflect").operator([Blur.uniform(KERNEL)], [1], float)
    data = operator.forward(((sharp - 130).clip(0) * 2.0)[None]) + np.random.default_rng(0).normal(
        0, NOISE, sharp.shape
    )
    q = Quadratic(Problem(operator, DataTerm(data), 0.1), Penalised())
    options = {"boundary": "reflect", "lambda_": 0.1, "bounds": (0, 255), "full_scale": 255, "noise": NOISE}
    goal = ours(data[0], "rn", set={"tolerance": 1e-5, "tau": 0}, **options).report["objective"] * (1 + 1e-4)
    constant = float(np.vdot(data, data)) / 2

    def value_and_gradient(flat: Array) -> tuple[float, Array]:
        g = q.gradient(flat.reshape(data.shape))
        return float(np.vdot(flat, g - q.data_rhs)) / 2 + constant, g.ravel()

    def stop_at_goal(intermediate_result: Any) -> None:
        if intermediate_result.fun <= goal:
            raise StopIteration

    box = optimize.Bounds(0, 255)
    theirs = timed(
        lambda: optimize.minimize(
            value_and_gradient,
            data.clip(0, 255).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=box,
            callback=stop_at_goal,
            options={"ftol": 0},
        ),
        1,
    )[0]
    for method in ("rn", "admm1"):
        for count in (math.ceil(1.25**power) for power in itertools.count(4)):
            seconds, result = timed(
                lambda method=method, count=count: ours(
                    data[0], method, set={"iterations": count}, **options
                ),
                1,
            )
            if result.report["objective"] <= goal:
                break
        yield Row(
            f"{method}: L-BFGS-B's time to a gap of 1e-4, over ours",
            theirs / seconds,
            f"{seconds:.2f} s, {count} iterations, 0.25 MP",
        )


def blind(size: float) -> Iterator[Row]:
    for name, shake in (("a disk", 0), ("a shake", 1), ("a 150-pixel shake", 7.5)):
        find = partial(estimate, picture(size, shake)[0])
        seconds, usual = paired(find, partial(ours, picture(1)[0], "auto"), 3)
        yield Row(
            f"estimate, {name}: its time over restoring 1 MP",
            seconds / usual,
            f"{seconds:.2f} s; found {find().report['blur']}",
        )


def learned(size: float) -> Iterator[Row]:
    if size > 1:
        return
    np.trapz = np.trapezoid  # type: ignore[attr-defined]
    import bm3d

    blurred, sharp = picture(size)
    seconds, result = timed(lambda: ours(blurred, "learned"))
    padded, profile = np.pad(blurred / 255, 12, "linear_ramp", end_values=0.5), bm3d.BM3DProfile()
    profile.num_threads = 1

    def deconvolved() -> Array:
        """A regularised inverse, then both BM3D stages with the noise spectrum that it leaves."""
        response = fft.fft2(KERNEL, padded.shape)
        gain = response.conj() / (abs(response) ** 2 + 2e-3)
        inverse = np.roll(fft.ifft2(fft.fft2(padded) * gain).real, (3, 3), (0, 1))
        return bm3d.bm3d(inverse, (NOISE / 255) ** 2 * padded.size * abs(gain) ** 2, profile)

    theirs, image = timed(deconvolved, 1)
    quality = psnr(255 * image[12:-12, 12:-12], sharp)
    yield Row(
        "learned: BM3D's processor time over ours",
        theirs / seconds,
        f"{seconds:.2f} s; {psnr(result.image, sharp):.2f} against {quality:.2f} dB",
    )
