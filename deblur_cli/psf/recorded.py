"""A PSF as it was recorded, made fit for use. Each step says what it did, and leaves a clean PSF as it is."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from deblur_cli.base.types import Array, Shape
from deblur_cli.psf import kernels

# A smaller array has no rim to read a background from.
_LEAST_SIDE = 11
# Voxel sizes that differ by a smaller share are the same.
_SAME_SIZE = 0.02
# Those that differ by a larger factor are in a wrong unit, or a scanner's default.
_MOST_ZOOM = 12
# Any stack can afford a PSF of this many voxels.
_SMALL_KERNEL = 400_000
# Any machine can afford a stack of this many voxels with its margins.
_SMALL_GRID = 4_500_000
# Only a spot has a background. It stands this many σ high, and covers less than this share of the array.
_LEAST_HEIGHT = 10
_MOST_COVER = 0.25
# An offset is level to within this share, and adds at least this share to the light.
_LEVEL = 0.15
_LEAST_OFFSET = 0.01
# Noise around zero has each sign, and changes it, at least this often.
_NOISY = 0.25
# A spot is at least this many pixels wide, and at most this many times as long.
_NARROWEST_SPOT = 1.4
_LONGEST_SPOT = 2.5
# It is off centre from this many pixels on, if its whole light is off by this share as much.
_OFF_CENTRE = 0.75
_LIGHT_FOLLOWS = 0.4


def prepare(stack: Array, zoom: tuple[float, ...]) -> tuple[Array, tuple[str, ...]]:
    """Remove a measured PSF's background, centre it and resample it. Also return a note of each step.

    `stack` has a kernel for each channel. They are moved alike, which keeps their chromatic shifts.
    """
    notes, space = list[str](), tuple(range(1, stack.ndim))
    if _lies_on_the_corner(abs(stack).sum(0)):
        stack = np.fft.fftshift(stack, space)
        notes.append("was centred on its corner, and has been moved to the middle")
    if min(stack.shape[-2:]) >= _LEAST_SIDE:
        each, said = zip(*map(remove_background, stack), strict=True)
        stack = np.stack(each)
        notes += dict.fromkeys(text for text in said if text)
    shift = _offset_of_spot(stack.sum(0))
    if shift.any():
        stack = np.roll(np.pad(stack, [(0, 0), *((abs(n),) * 2 for n in shift)]), -shift, space)
        named = ", ".join(f"{n:+d} in {axis}" for n, axis in zip(shift[::-1], "XYZ", strict=False) if n)
        notes.append(f"was off centre by {named}, and has been recentred so that the picture is not shifted")
    if any(abs(factor - 1) > _SAME_SIZE for factor in zoom):
        stack = np.stack([resample(kernel, zoom) for kernel in stack])
        sizes = "×".join(f"{factor:.3g}" for factor in zoom[::-1])
        notes.append(f"has voxel sizes {sizes} times the image's, and has been resampled")
    return stack, tuple("the PSF " + note for note in notes)


def zoom_between(psf: Mapping[str, float], image: Mapping[str, float], ndim: int) -> tuple[float, ...]:
    """Return the PSF's voxel size over the image's along each axis, or 1 unless both files state it."""
    ratios = (
        psf[key] / image[key] if key in psf and key in image else 1 for key in ("step", "pixel", "pixel")
    )
    return tuple(ratio if 1 / _MOST_ZOOM < ratio < _MOST_ZOOM else 1 for ratio in ratios)[-ndim:]


def resample(kernel: Array, zoom: tuple[float, ...]) -> Array:
    """Enlarge a kernel about its centre by a factor along each axis."""
    from scipy import ndimage

    factors, shape = np.array(zoom), np.array(kernel.shape)
    # A larger pixel gathers light over its area, but a slice is taken at one height.
    gathering = np.sqrt(np.maximum(factors**-2.0 - 1, 0) / 12) * [0, 1, 1][-kernel.ndim :]
    kernel = ndimage.gaussian_filter(kernel, gathering, mode="constant")
    half = (shape // 2 * factors + 1e-6).astype(int)
    moved = ndimage.affine_transform(
        kernel, np.diag(1 / factors), shape // 2 - half / factors, tuple(2 * half + 1), mode="grid-constant"
    )
    return moved.clip(0)


def remove_background(kernel: Array) -> tuple[Array, str]:
    """Subtract the camera's offset, and smooth the noise where it outweighs the light. Also return a note."""
    rim, inside = _ring(kernel, 0), _ring(kernel, min(kernel.shape[-2:]) // 7)
    # Out of focus the light reaches the rim, so only the darker planes show the offset.
    dark = np.median(inside, 1) <= np.median(np.median(inside, 1))
    rim, inside = rim[dark], inside[dark]
    level, further_in, noise = np.median(rim), np.median(inside), np.sqrt(np.mean(np.diff(rim) ** 2) / 2)
    height, error = kernel.max() - level, 4 * noise / rim.size**0.5
    if not height > _LEAST_HEIGHT * noise or np.mean(kernel > level + height / 2) > _MOST_COVER:
        return kernel, ""
    is_flat = abs(further_in - level) < max(_LEVEL * abs(level), error)
    has_offset = (
        is_flat and abs(level) > error and abs(level) * kernel.size > _LEAST_OFFSET * (kernel - level).sum()
    )
    is_noisy = min(np.mean(rim < 0), np.mean(rim >= 0), np.mean(np.diff(np.sign(rim)) != 0)) > _NOISY
    if not (has_offset or is_noisy):
        return kernel, ""
    level = rim[abs(rim - level) <= 4 * noise].mean() if noise else level
    kernel = _denoise(kernel - level, noise) if noise else (kernel - level).clip(0)
    if has_offset:
        return kernel, f"had a background of {level:.4g}, which has been removed"
    return kernel, "had noise around its background of zero, which has been removed"


def _ring(kernel: Array, inset: int) -> Array:
    """Return each plane's pixels at this distance from the sides."""
    planes = kernel.reshape(-1, *kernel.shape[-2:])
    planes = planes[:, inset : planes.shape[1] - inset, inset : planes.shape[2] - inset]
    return np.concatenate([planes[:, 0], planes[:, 1:, -1], planes[:, -1, -2::-1], planes[:, -2:0:-1, 0]], 1)


def _denoise(kernel: Array, noise: float) -> Array:
    """Average each voxel over the least neighbourhood that shows light. Clipping would leave a haze."""
    from scipy.ndimage import uniform_filter

    result = np.zeros_like(kernel)
    for side in (1, 3, 7):
        means, error = uniform_filter(kernel, side), noise / side ** (kernel.ndim / 2)
        found = (means > (4 if side == 1 else 3) * error) & (result == 0)
        result[found] = means[found]
        # Light that is placed already must not spread into its faint surroundings.
        kernel = np.where(found, np.minimum(kernel, 3 * error), kernel)
    return result


def _lies_on_the_corner(kernel: Array) -> bool:
    """Return whether the peak is on the first pixel and wraps round, as a Fourier transform wants it."""
    if min(kernel.shape[-2:]) < 4 or kernel.flat[0] < 0.5 * kernel.max():
        return False
    profiles = (np.moveaxis(kernel, axis, 0).reshape(kernel.shape[axis], -1).sum(1) for axis in (-2, -1))
    # A path that starts in the corner goes on through the middle.
    is_split = all(each[len(each) // 2] <= 0.7 * min(each[1], each[-1]) for each in profiles)
    return is_split and kernels.major_sigma(np.fft.fftshift(kernel)) < 0.7 * kernels.major_sigma(kernel)


def _offset_of_spot(kernel: Array) -> Array:
    """Return a spot's offset from the centre in whole pixels, or zeros for a path, a ring or a lone pixel."""
    *_, height, width = kernels.fwhms(kernel)
    if kernel.max() <= 0 or min(height, width) < max(_NARROWEST_SPOT, max(height, width) / _LONGEST_SPOT):
        return np.zeros(kernel.ndim, int)
    middle, whole = (kernels.centroid((kernel - level).clip(0)) for level in (kernel.max() / 2, 0))
    peak = np.unravel_index(kernel.argmax(), kernel.shape) - np.floor_divide(kernel.shape, 2)
    is_spot = abs(peak - middle).max() < 1 and abs(whole - middle)[-2:].max() < width / 2
    is_off = (abs(middle) > _OFF_CENTRE) & (abs(whole) > _LIGHT_FOLLOWS * abs(middle))
    return middle.round().astype(int) * is_off * is_spot


def within_reach(stack: Array, frame: Shape) -> Array:
    """Crop 3-D kernels to what links two voxels of the frame, and then to a size that is affordable.

    The faces that hold the least light for each voxel go first.
    """
    shape = np.minimum(np.array(stack.shape[-3:]) | 1, 2 * np.array(frame) - 1)
    light = abs(stack).reshape(-1, *stack.shape[-3:]).sum(0)
    while shape.prod() > _SMALL_KERNEL and (shape + frame).prod() > _SMALL_GRID:
        light = kernels.crop_or_pad(light, tuple(shape))
        faces = [light.take([0, -1], axis).mean() if shape[axis] > 1 else np.inf for axis in range(3)]
        shape -= 2 * (np.array(faces) <= 1.05 * min(faces))
    return kernels.crop_or_pad(stack, tuple(shape))
