"""Distil a PSF from a picture or a stack of beads that are smaller than it."""

from __future__ import annotations

import numpy as np

from deblur_cli.analysis.point_sources import centre, cut_out, find_peaks, robust_sigma
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.planes import Plane, fill_missing, spread_windows
from deblur_cli.psf import kernels
from deblur_cli.psf.recorded import remove_background

# More beads than this no longer lower the PSF's noise by much.
_MOST_BEADS = 40
# Beads are sought in a middle part of at most this many voxels.
_MOST_VOXELS = 2**25
# A bead's width is measured within this many voxels of it.
_CORE_REACH = 12
# The PSF's radius, in widths of its core: as much as the beads' spacing allows.
_RADII = (8, 6, 4.5, 3.5, 2.5)
_NO_BEADS = "no isolated, unsaturated beads were found; record sparser or dimmer beads, or give --psf"


def bead_kernel(plane: Plane, ceiling: float | None) -> tuple[Array, int]:
    """Return the mean of the single beads, each centred to a fraction of a voxel, and their number."""
    side = int((_MOST_VOXELS / np.prod(plane.shape[:-2])) ** 0.5)
    image = fill_missing(*plane.read(spread_windows(plane.shape, side, 1)[0])).mean(0)
    top, image = np.inf if ceiling is None else ceiling - np.median(image), image - np.median(image)
    places = _peaks(image)
    cores = [np.multiply(*cut_out(image, place, [_CORE_REACH] * image.ndim)) for place in places]
    heights, widths = image[tuple(places.T)], np.array([kernels.fwhms(core) for core in cores])
    usual = np.median(widths, 0)
    # Clumps are brighter or wider, and a bead on a face of the stack is only half seen.
    single = (heights < min(1.5 * np.median(heights), 0.99 * top)) & (abs(widths / usual - 1) < 0.25).all(1)
    single &= ((places >= usual) & (places < image.shape - usual)).all(1)
    apart = np.linalg.norm((places[:, None] - places)[..., -2:], axis=-1) + np.diag([np.inf] * len(places))
    for radius in (round(each * usual[-1]) for each in _RADII):
        alone = single & (apart.min(1) > 1.5 * radius)
        if alone.sum() >= max(1, min(5, single.sum() / 2)):
            break
    if not alone.any():
        raise InputError(_NO_BEADS)
    half = [min(round(6 * width), size // 2) for width, size in zip(usual[:-2], image.shape, strict=False)]
    half += [min(max(radius, 5), (size - 1) // 2) for size in image.shape[-2:]]
    chosen = np.flatnonzero(alone)[:_MOST_BEADS]
    total, seen = np.zeros((2, *2 * np.array(half) + 1))
    for number in chosen:
        bead, is_inside = cut_out(image, places[number], half)
        total += is_inside * centre(
            bead, kernels.crop_or_pad(bead, tuple(2 * np.ceil(usual).astype(int) + 1)), 0.3
        )
        seen += is_inside * heights[number]
    kernel = remove_background(total / np.maximum(seen, 1e-30))[0].clip(0)
    return kernel / kernel.sum(), len(chosen)


def _peaks(image: Array) -> Array:
    """Return the brightest voxel of each bead, brightest bead first."""
    from scipy import ndimage

    smooth = ndimage.gaussian_filter(image, 1)
    flat = smooth.reshape(-1, *smooth.shape[-2:]).max(0)
    noise = robust_sigma(np.diff(image[..., ::4, :])) / 2**0.5
    found = find_peaks(flat, 4 * noise, 3, 10 * _MOST_BEADS)
    if not len(found):
        raise InputError(_NO_BEADS)
    # Fainter peaks are the rings and the haze of the beads. The very brightest may be a clump.
    heights = flat[tuple(found.T)]
    found = found[heights > 0.15 * np.median(heights[heights > 0.15 * heights[0]])]
    if image.ndim == 2:
        return found
    return np.column_stack([smooth[:, found[:, 0], found[:, 1]].argmax(0), found])
