"""Kernels that an estimator might mistake for the true one."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families, kernels
from training.blurs import shake_path


def mistaken_kernel(true: Array, rng: np.random.Generator) -> Array:
    """Draw a wrong PSF of a kind that an estimator might take for the true one."""
    up, right = np.indices(true.shape) - np.array(true.shape)[:, None, None] // 2
    width = np.sqrt((true * (up**2 + right**2)).sum() / 2 + 0.2) * np.exp(rng.normal(-0.15, 0.25))
    angle = np.degrees(np.arctan2(-2 * (true * up * right).sum(), (true * (right**2 - up**2)).sum()) / 2)
    kind = rng.choice(7, p=[0.2, 0.13, 0.07, 0.08, 0.09, 0.08, 0.35])
    kernel = [
        lambda: kernels.zoom(true, float(np.exp(rng.normal(0, 0.18)))),
        lambda: families.gaussian(width),
        lambda: families.moffat(min(1.6 * width, 12), rng.uniform(1.6, 4)),
        lambda: families.defocus(2 * width),
        lambda: families.motion(1 + 4.6 * width, angle + rng.normal(0, 6)),
        lambda: np.flip(true) if rng.random() < 0.4 else _path(rng, 2 + 4.5 * width),
        lambda: rough(true, rng),
    ][kind]()
    return kernel / kernel.sum()


def offset(basis: Fourier, response: Array, true: Array) -> Array:
    """How far a kernel lies from the place where it matches the true one best."""
    match = basis.inverse(response * true.conj() * (1 / (1 + 4 * basis.laplacian))).clip(0)
    match = (match / match.max()) ** 4
    places = [np.fft.fftfreq(side, 1 / side) for side in basis.shape]
    return np.array([places[0] @ match.sum(1), places[1] @ match.sum(0)]) / match.sum()


def aligned(basis: Fourier, response: Array, true: Array) -> tuple[Array, Array]:
    """The response as it is, and moved back by its offset."""
    waves = (
        np.exp(1j * a * b) for a, b in zip(basis.frequencies(), offset(basis, response, true), strict=True)
    )
    return response, response * np.outer(*waves).astype(np.complex64)


def _path(rng: np.random.Generator, extent: float) -> Array:
    path, dwell = shake_path(rng, extent)
    return families.trace(*path, dwell)


def rough(true: Array, rng: np.random.Generator) -> Array:
    """A free-form estimate: too soft or too peaked, with gaps, haze, specks or a false branch."""
    kernel = ndimage.gaussian_filter(np.pad(true, 5), rng.uniform(0, 1) ** 2) ** np.exp(rng.normal(0, 0.3))
    uneven = ndimage.gaussian_filter(rng.normal(size=kernel.shape), rng.uniform(1, 5), mode="wrap")
    kernel *= np.exp(rng.uniform(0, 1) ** 2 * 1.5 * uneven / uneven.std())
    kernel /= kernel.sum()
    stray = [
        lambda: ndimage.gaussian_filter(kernel, rng.uniform(1, 4)) * rng.random(kernel.shape) ** 3,
        lambda: (rng.random(kernel.shape) < rng.uniform(0, 0.2)) + 1e-6,
        lambda: kernels.crop_or_pad(_path(rng, rng.uniform(0.3, 0.9) * len(kernel)), kernel.shape) + 1e-9,
        lambda: kernel == kernel.max(),
    ][rng.integers(4)]()
    return kernel + rng.uniform(0, 0.7) ** 2 * stray / stray.sum()
