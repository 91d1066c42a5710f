"""Merge a hand-held burst into one picture and one PSF, given a restoration of its best frame.

Each frame is warped onto that sharp estimate, and its PSF is fitted against it. The frames are then
coadded with matched filters (Zackay and Ofek, 2017). Deconvolving the coadd is the same least-squares
problem as deconvolving all the frames together, at the cost of one. All pictures are in linear light.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy import fft, ndimage

from deblur_cli.analysis.blind.kernel_fit import KernelFit, remove_noise_floor
from deblur_cli.analysis.registration import fit_homography, project, translation
from deblur_cli.base.types import Array, Window
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import kernels

# The ridge on a PSF, as a share of the sharp picture's gradient energy.
_RIDGE = 1e-3
_FIT_ROUNDS = 3
# A PSF is cut off below this share of its typical brightness, which keeps it a thin path.
_NOISE_FLOOR = 0.3
# A place has moved if its smoothed residual is this many times the usual one, and this share of white more.
_MOVED = 5
_LEAST_MOVED = 0.01
# A frame is of no use unless this share of it shows the scene as it was.
_LEAST_STILL = 0.25
# Exposures are compared with this share of white added, so that black pixels do not count.
_DARK = 0.01
# Only the finest scale is used once a frame is roughly in place.
_FINEST_ONLY = 2**30


@dataclass(frozen=True)
class FrameFit:
    """How one frame relates to the sharp estimate."""

    homography: Array
    kernel: Array
    explained: float = 0
    unexplained: float = 0
    """The variances of the detail that the PSF explains, and of what it leaves, where nothing moved."""

    def misfit_beyond(self, own: FrameFit) -> float:
        """Return the unexplained detail over the explained, less the noise that the first frame shows."""
        return (
            (max(self.unexplained - own.unexplained, 0) / self.explained) ** 0.5 if self.explained else np.inf
        )

    def aligned(self, frame: Array, window: Window) -> Array:
        """Return this window of the frame as it lies on the sharp estimate, with NaN past its edges."""
        down, across = window
        corner = translation((down.start, across.start))
        places = project(self.homography @ corner, (down.stop - down.start, across.stop - across.start))
        return np.array([ndimage.map_coordinates(colour, places, cval=np.nan) for colour in frame])


def fit_frame(sharp: Array, frame: Array, shift: Array, side: int, window: Window) -> FrameFit:
    """Fit a grey frame's homography, from a rough shift, and its PSF of this side within the window."""
    shot = FrameFit(translation(shift), np.ones((1, 1), np.float32))
    for coarsest in (48, _FINEST_ONLY):
        # Square roots keep the highlights from ruling the fit.
        expected, found = (np.sqrt(each.clip(0)) for each in (_convolve(sharp, shot.kernel), frame))
        shot = FrameFit(fit_homography(expected, found, shot.homography, coarsest), shot.kernel)
        blurred, start = shot.aligned(frame[None], window)[0], kernels.crop_or_pad(shot.kernel, (side, side))
        shot = FrameFit(shot.homography, fit_kernel(sharp[window], blurred, start))
    expected = _convolve(sharp[window], shot.kernel)
    residual, trust = _residual(blurred[None], expected[None], may_move=True)
    left, whole = (
        float(np.var(trust * ndimage.gaussian_laplace(each, 2))) for each in (residual[0], expected)
    )
    return replace(shot, unexplained=left, explained=whole * (trust.mean() > _LEAST_STILL))


def fit_kernel(sharp: Array, blurred: Array, kernel: Array) -> Array:
    """Refine the PSF that takes one grey picture to another, leaving out what moved between them."""
    basis, reach = Fourier(sharp.shape, np.float32), len(kernel) // 2
    taper = np.pad(np.ones(np.subtract(sharp.shape, 2 * reach), np.float32), reach, "linear_ramp")
    for done in range(_FIT_ROUNDS):
        residual, trust = _residual(blurred[None], _convolve(sharp, kernel)[None], may_move=done > 0)
        fit = KernelFit(basis, taper * (sharp - sharp.mean()), taper * trust * residual[0], kernel.shape)
        kernel = fit.solve(kernel, _RIDGE * fit.autocorrelation.max())
    return kernels.crop_or_pad(remove_noise_floor(kernel, _NOISE_FLOOR), kernel.shape).astype(np.float32)


def coadd(sharp: Array, frames: Iterable[Array], psfs: Sequence[Array]) -> tuple[Array, Array]:
    """Return the coadd of aligned frames, whose noise is that of their mean, and its PSF.

    Where a frame is missing or has moved, the sharp estimate under that frame's PSF stands in for it.
    """
    side, (height, width) = len(psfs[0]), sharp.shape[1:]
    basis = Fourier(
        tuple(fft.next_fast_len(each + 2 * side, real=True) for each in (height, width)), np.float32
    )
    power = sum(abs(basis.response(psf)) ** 2 for psf in psfs) / len(psfs)
    transfer = np.sqrt(power + 1e-8, dtype=np.float32)
    kernel = kernels.crop_or_pad(fft.fftshift(basis.inverse(transfer)), (side, side))
    kernel /= kernel.sum()
    matched, padded = 0, np.zeros((len(sharp), *basis.shape), np.float32)
    for number, (frame, psf) in enumerate(zip(frames, psfs, strict=True)):
        residual, trust = _residual(frame, _convolve(sharp, psf), may_move=number > 0)
        padded[:, :height, :width] = trust * residual
        matched += basis.forward(padded) * basis.response(psf).conj()
    change = basis.inverse(matched / (len(psfs) * transfer))[:, :height, :width]
    return _convolve(sharp, kernel) + change, kernel


def _residual(frame: Array, expected: Array, may_move: bool) -> tuple[Array, Array]:
    """Return a frame less the expected one, at the same exposure, and the trust in each pixel."""
    is_seen = np.isfinite(frame[0])
    frame = np.where(is_seen, frame, expected)
    ratios = (expected[:, ::4, ::4] + _DARK) / (frame[:, ::4, ::4].clip(0) + _DARK)
    frame *= np.median(ratios, axis=(1, 2), keepdims=True)
    # Errors of the sharp estimate are fine detail. What is left after smoothing has changed in the scene.
    roots = np.sqrt(frame.clip(0)) - np.sqrt(expected.clip(0))
    change = abs(ndimage.gaussian_filter(roots, (0, 2, 2))).mean(0)
    has_moved = (change > _MOVED * np.median(change[::4, ::4]) + _LEAST_MOVED) & may_move
    distrust = ndimage.maximum_filter(has_moved | ~is_seen, 9).astype(np.float32)
    return frame - expected, 1 - ndimage.uniform_filter(distrust, 7)


def _convolve(image: Array, kernel: Array) -> Array:
    from scipy.signal import fftconvolve

    margins = [(0, 0)] * (image.ndim - 2) + [(len(kernel) // 2,) * 2] * 2
    return fftconvolve(
        np.pad(image, margins, "symmetric"), kernel[(None,) * (image.ndim - 2)], "valid", (-2, -1)
    )
