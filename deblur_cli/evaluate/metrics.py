"""PSNR, SSIM and Error Variation against a reference, band by band so that any size fits."""

from __future__ import annotations

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.planes import fill_missing, planes_of, spread_windows
from deblur_cli.image.source import Source

PERFECT = 200.0
"""The PSNR reported for identical images: JSON has no infinity."""


@dataclass(frozen=True)
class Scaled:
    """A source, and the value of white in it."""

    source: Source
    white: float


@dataclass(frozen=True)
class Scores:
    """A result's PSNR in dB, its SSIM, and its error's summed squared gradient in the reference's units."""

    psnr: float | None
    ssim: float | None
    error_variation: float


def psnr_of(mean_square: float) -> float:
    """Return the PSNR in dB of a mean square error, for a peak of 1."""
    return min(-10 * math.log10(max(mean_square, 1e-300)), PERFECT)


def check_comparable(source: Source, reference: Source) -> None:
    """Refuse a reference whose size or colours differ from the image's."""
    first, second = (planes_of(each) for each in (source, reference))
    sizes = [(len(planes), planes[0].channels, *planes[0].shape) for planes in (first, second)]
    if sizes[0] != sizes[1]:
        ours, theirs = ("×".join(map(str, each.pixels.shape)) for each in (source, reference))
        raise InputError(
            f"the reference is {theirs} but the image is {ours}; "
            "give a reference of the same size and colours"
        )


def scores(image: Scaled, reference: Scaled, structure: bool = True, shift: Array | None = None) -> Scores:
    """Score an image against a reference, without the pixels that either lacks or a `shift` uncovers."""
    sums: Counter[str] = Counter()
    for ours, theirs in zip(planes_of(image.source), planes_of(reference.source), strict=True):
        for window in ours.bands(2**20) if shift is None else [ours.whole]:
            (x, missing), (truth, lacking) = ours.read(window, float), theirs.read(window, float)
            used = np.ones(x.shape[1:], bool)
            for gap in (missing, lacking):
                if gap is not None:
                    used &= ~gap
            if shift is not None:
                from scipy import ndimage

                x = ndimage.shift(x, (0, *shift), order=3, mode="nearest")
                used &= ndimage.shift(np.ones(used.shape), shift, order=1) > 0.999
            sums.update(_sums(x / image.white, truth / reference.white, used, structure))
    return Scores(
        psnr_of(sums["error"] / sums["count"]) if sums["count"] else None,
        sums["ssim"] / sums["ssim_count"] if sums["ssim_count"] else None,
        sums["variation"] * reference.white**2,
    )


def best_shift(image: Source, reference: Source) -> Array:
    """Return the shift (down, right) that lays the image on the reference."""
    ours, theirs = planes_of(image)[0], planes_of(reference)[0]
    window = spread_windows(ours.shape, 1024, 1)[0]
    return registration(*(fill_missing(*plane.read(window)).mean(0) for plane in (theirs, ours)))


def registration(fixed: Array, moving: Array) -> Array:
    """Return the shift (down, right) that lays `moving` on `fixed`, to a twentieth of a pixel.

    It correlates band-passed pictures, since phase correlation is misled when their blurs differ.
    """
    from scipy import ndimage
    from skimage.registration import phase_cross_correlation

    taper = np.outer(*(np.hanning(size + 2)[1:-1] ** 0.25 for size in fixed.shape))
    first, second = (
        taper * (ndimage.gaussian_filter(x, 1) - ndimage.gaussian_filter(x, 8)) for x in (fixed, moving)
    )
    if not (first.any() and second.any()):
        return np.zeros(2)
    return phase_cross_correlation(
        first / first.std(), second / second.std(), upsample_factor=20, normalization=None
    )[0].astype(float)


def _sums(x: Array, truth: Array, used: Array, structure: bool) -> dict[str, float]:
    error = (x - truth) * used
    sums = {"error": float(np.vdot(error, error)), "count": int(used.sum()) * len(x)}
    sums["variation"] = sum(float(np.sum(np.diff(error, axis=axis) ** 2)) for axis in (-2, -1))
    if structure and min(x.shape[1:]) >= 7:
        from skimage.metrics import structural_similarity

        similarity = structural_similarity(truth + error, truth, data_range=1, channel_axis=0)
        sums |= {"ssim": float(similarity) * x.size, "ssim_count": x.size}
    return sums
