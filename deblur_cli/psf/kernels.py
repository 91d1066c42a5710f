"""Checking, trimming, padding and moving kernels, always about the centre at size // 2."""

from __future__ import annotations

from collections.abc import Sequence
from functools import partial
from typing import Any

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.types import Array, Shape, trailing

# A width is measured to this share of a pixel.
_WIDTH_STEP = 0.02
# Under these shares of the peak, a moved or an enlarged kernel holds only the ripples of interpolation.
_SHIFT_RIPPLE = 1e-4
_ZOOM_RIPPLE = 2e-3
_UPSAMPLING_STEPS = 5


def as_psf(values: Any) -> Array:
    """Return a PSF as an array of floats, and refuse one that is ragged, not finite or empty."""
    try:
        kernel = np.array(values, dtype=float)
    except (ValueError, TypeError):
        raise SettingsError("the PSF is not a table of numbers with rows of equal length; check it") from None
    if not np.isfinite(kernel).all():
        raise SettingsError("the PSF holds NaN or infinite values; replace them with 0")
    if not kernel.any():
        raise SettingsError("the PSF is all zero; it should be the image of a bright point")
    return kernel


def normalise(kernels: Array, ndim: int) -> Array:
    """Scale each kernel, which fills the last `ndim` axes, to sum 1."""
    axes = tuple(range(-ndim, 0))
    kernels = kernels / abs(kernels).max()
    sums = kernels.sum(axes, keepdims=True)
    if (sums <= 1e-6 * abs(kernels).sum(axes, keepdims=True)).any():
        raise SettingsError(
            "the PSF does not sum to a positive value; it should be the image of a bright point"
        )
    return kernels / sums


def trim(kernels: Array, ndim: int) -> Array:
    """Drop borders of zeros. The sides come out odd, with the centre where it was."""
    shape = []
    for axis in range(-ndim, 0):
        size = kernels.shape[axis]
        used = np.flatnonzero(np.moveaxis(kernels, axis, 0).reshape(size, -1).any(1))
        shape.append(2 * abs(used - size // 2).max() + 1)
    return crop_or_pad(kernels, tuple(shape))


def crop_or_pad(kernels: Array, shape: Shape) -> Array:
    """Crop the last axes to this shape, or pad them with zeros, about the centre."""
    result = np.zeros((*kernels.shape[: -len(shape)], *shape), kernels.dtype)
    source, target = [], []
    for old, new in zip(kernels.shape[-len(shape) :], shape, strict=True):
        before, after = min(old // 2, new // 2), min(old - old // 2, new - new // 2)
        source.append(slice(old // 2 - before, old // 2 + after))
        target.append(slice(new // 2 - before, new // 2 + after))
    result[trailing(target)] = kernels[trailing(source)]
    return result


def centroid(kernel: Array) -> Array:
    """Return the centre of mass, as an offset from the centre."""
    offsets = np.indices(kernel.shape).reshape(kernel.ndim, -1).T - np.array(kernel.shape) // 2
    return kernel.ravel() @ offsets / kernel.sum()


def major_sigma(kernel: Array) -> float:
    """Return the standard deviation along the kernel's longest axis, in pixels."""
    offsets = np.indices(kernel.shape).reshape(kernel.ndim, -1)
    return float(np.linalg.eigvalsh(np.cov(offsets, aweights=abs(kernel).ravel(), bias=True))[-1] ** 0.5)


def fwhms(kernel: Array) -> tuple[float, ...]:
    """Return the full width at half maximum (FWHM) along each axis through the peak, in pixels."""
    peak, found = np.unravel_index(kernel.argmax(), kernel.shape), []
    for axis in range(kernel.ndim):
        line = np.pad(np.moveaxis(kernel, axis, -1)[*np.delete(peak, axis)], 1)
        fine = np.interp(np.arange(0, len(line) - 1, _WIDTH_STEP), range(len(line)), line)
        found.append(_WIDTH_STEP * int(np.sum(fine > kernel.max() / 2)))
    return tuple(found)


def shift(kernels: Array, offset: Sequence[float] | Array) -> Array:
    """Move kernels along their last axes by any amount, on a grid grown to hold them."""
    from scipy import ndimage

    ndim, whole = len(offset), np.round(offset).astype(int)
    room = [size + 2 * abs(step) + 6 for size, step in zip(kernels.shape[-ndim:], whole, strict=True)]
    grown = crop_or_pad(kernels, tuple(room))
    if np.allclose(offset, whole, atol=1e-3):
        return trim(np.roll(grown, whole, tuple(range(-ndim, 0))), ndim)
    moved = np.array([ndimage.shift(each, offset, mode="grid-constant") for each in grown.reshape(-1, *room)])
    moved[abs(moved) < _SHIFT_RIPPLE * moved.max()] = 0
    return normalise(trim(moved.reshape(grown.shape), ndim), ndim)


def recentre(kernel: Array) -> Array:
    """Move a kernel's centre of mass to the middle by whole pixels, which needs no interpolation."""
    return shift(kernel, -centroid(kernel).round())


def is_symmetric(kernels: Array, ndim: int) -> bool:
    """Return whether odd-sided kernels equal their mirror image along each axis."""
    slack = 1e-12 * abs(kernels).max()
    return all(abs(kernels - np.flip(kernels, axis)).max() <= slack for axis in range(-ndim, 0))


def downsample(kernels: Array, factor: int) -> Array:
    """Return odd-sided kernels as they act on an image that is binned by a power of two."""
    for axis in (-2, -1) * round(np.log2(factor)):
        half = kernels.shape[axis] // 2
        fine, coarse = (np.arange(-reach, reach + 1) for reach in (half, (half + 1) // 2))
        shares = np.maximum(1 - abs(fine / 2 - coarse[:, None]), 0)
        kernels = np.moveaxis(np.tensordot(shares, kernels, (1, axis)), 0, axis)
    return kernels


def upsample(kernel: Array, factor: int) -> Array:
    """Undo `downsample`: enlarge a kernel, and take the binning's own blur out of it by Richardson-Lucy."""
    from scipy import ndimage

    if factor == 1:
        return kernel
    # This Gaussian has the variance of the tent that binning weighs by.
    blur = partial(ndimage.gaussian_filter, sigma=((factor**2 - 1) / 6) ** 0.5, mode="constant")
    wide = thin = zoom(kernel, factor)
    for _ in range(_UPSAMPLING_STEPS):
        thin = thin * blur(wide / (blur(thin) + 1e-9))
    return thin / thin.sum()


def correlation(one: Array, other: Array) -> float:
    """Return the peak of two kernels' normalised cross-correlation, from 0 to 1."""
    from scipy import fft

    grid = [fft.next_fast_len(a + b, True) for a, b in zip(one.shape, other.shape, strict=True)]
    match = fft.irfftn(fft.rfftn(one, grid) * fft.rfftn(other, grid).conj(), grid)
    return float(match.max() / np.linalg.norm(one) / np.linalg.norm(other))


def zoom(kernel: Array, factor: float) -> Array:
    """Enlarge or reduce a kernel, with its centre of mass in the middle."""
    from scipy import ndimage

    middle = np.array(kernel.shape) // 2 + centroid(kernel)
    half = np.ceil((np.maximum(middle, np.array(kernel.shape) - middle) + 1) * factor).astype(int)
    grown = ndimage.affine_transform(
        kernel,
        np.eye(kernel.ndim) / factor,
        middle - half / factor,
        tuple(2 * half + 1),
        mode="grid-constant",
    )
    grown[grown < _ZOOM_RIPPLE * grown.max()] = 0
    return trim(grown / grown.sum(), kernel.ndim)
