"""Distil a PSF from a picture or a stack of beads that are smaller than it."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.point_sources import centre, cut_out, find_sources, robust_sigma
from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.image.planes import Plane, fill_missing, spread_windows
from deblur_cli.psf import kernels
from deblur_cli.psf.recorded import remove_background

# More beads than this no longer lower the PSF's noise by much.
_MOST_BEADS = 40
# Beads are sought in a middle part of at most this many voxels.
_MOST_VOXELS = 2**25
# A bead stands this many σ above the background once it is smoothed.
_DETECTION = 4
# Peaks under this share of a bead's height are its rings and its haze.
_RINGS = 0.15
# A bead's width is measured within this many voxels of it.
_CORE_REACH = 12
# A clump is this many times as bright as the median bead, or differs from its width by this share.
_CLUMP_HEIGHT = 1.5
_CLUMP_WIDTH = 0.25
# The PSF's radius in FWHMs is the first of these that enough beads have room for, and this one along Z.
_RADII = (8, 6, 4.5, 3.5, 2.5)
_AXIAL_RADIUS = 6
# A bead counts as saturated from this share of the saturation level on.
_UNSATURATED = 0.99
# A bead has room if the next is this many of those radii away.
_ROOM = 1.5
# A bead is centred on its light above this share of its peak.
_CENTRING_LEVEL = 0.3
_NO_BEADS = "no isolated, unsaturated beads were found; record sparser or dimmer beads, or give --psf"


def bead_kernel(plane: Plane, saturation: float | None) -> tuple[Array, int]:
    """Return the mean of the single beads, each centred to a fraction of a voxel, and their number."""
    side = int((_MOST_VOXELS / np.prod(plane.shape[:-2])) ** 0.5)
    image = fill_missing(*plane.read(spread_windows(plane.shape, side, 1)[0])).mean(0)
    background = np.median(image)
    image -= background
    places, clearances = _find_beads(image)
    cores = (np.multiply(*cut_out(image, place, [_CORE_REACH] * image.ndim)) for place in places)
    heights, widths = image[*places.T], np.array(list(map(kernels.fwhms, cores)))
    fwhms = np.median(widths, 0)
    brightest = min(_CLUMP_HEIGHT * np.median(heights), _UNSATURATED * ((saturation or np.inf) - background))
    # A bead on a face of the stack is only half seen.
    is_whole = (places >= fwhms) & (places < image.shape - fwhms)
    single = (heights < brightest) & (is_whole & (abs(widths / fwhms - 1) < _CLUMP_WIDTH)).all(1)
    for radius in (round(each * fwhms[-1]) for each in _RADII):
        chosen = np.flatnonzero(single & (clearances > _ROOM * radius))[:_MOST_BEADS]
        if len(chosen) >= np.clip(single.sum() / 2, 1, 5):
            break
    if not len(chosen):
        raise InputError(_NO_BEADS)
    half = [
        *np.minimum(_AXIAL_RADIUS * fwhms, np.floor_divide(image.shape, 2))[:-2].round().astype(int),
        *(min(max(radius, 5), (size - 1) // 2) for size in image.shape[-2:]),
    ]
    total, seen, core_shape = 0, 0, tuple(2 * np.ceil(fwhms).astype(int) + 1)
    for place, height in zip(places[chosen], heights[chosen].astype(float), strict=True):
        bead, is_inside = cut_out(image, place, half)
        total += is_inside * centre(bead, kernels.crop_or_pad(bead, core_shape), _CENTRING_LEVEL)
        seen += is_inside * height
    kernel = remove_background(total / np.maximum(seen, 1e-30))[0].clip(0)
    return kernel / kernel.sum(), len(chosen)


def _find_beads(image: Array) -> tuple[Array, Array]:
    """Return the brightest voxel of each bead, brightest first, and its lateral distance from the next."""
    smooth = ndimage.gaussian_filter(image, 1).reshape(-1, *image.shape[-2:])
    noise = robust_sigma(np.diff(image[..., ::4, :])) / 2**0.5
    found = find_sources(smooth.max(0), _DETECTION * noise, 3, 10 * _MOST_BEADS)
    if not len(heights := found.heights):
        raise InputError(_NO_BEADS)
    # The very brightest may be a clump, so it only says which peaks the median is taken of.
    is_bead = heights > _RINGS * np.median(heights[heights > _RINGS * heights[0]])
    places = np.column_stack([smooth[:, *found.places.T].argmax(0), found.places])
    return places[is_bead, -image.ndim :], found.clearances(_RINGS)[is_bead]
