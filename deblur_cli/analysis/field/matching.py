"""Match local spectra against the ripples that disks and lines leave in them.

Only the fine structure of the log power counts, and only where it stands above the noise. That is
little swayed by what the scene holds.
"""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from scipy import fft, ndimage

from deblur_cli.base.types import Array
from deblur_cli.psf import families

RADII = np.geomspace(1.5, 21.5, 28) - 1.5
LENGTHS = np.geomspace(4, 68, 32) - 4
ANGLES = np.arange(0, 180, 5.0)
POOLS = (0, 0.8, 1.8)
"""The evidence of neighbouring windows is added up under Gaussians of these widths."""
_SIDE = 64
_MATCHED_LENGTHS = LENGTHS[5:26]
_RIMS_AND_SOFTNESS = ((-0.4, 0.25), (0.8, 0.1))
_DOWN, _ACROSS = fft.fftfreq(_SIDE).astype(np.float32)[:, None], fft.rfftfreq(_SIDE).astype(np.float32)
_FREQUENCY = np.hypot(_DOWN, _ACROSS)
_TELLING, _NOISY = (_FREQUENCY > 0.02) & (_FREQUENCY < 0.42), (_FREQUENCY > 0.2) & (_FREQUENCY < 0.35)
# The envelope of a spectrum holds lags of up to about this many pixels.
_ENVELOPE = 2.5
# About half the noise of rounding to 8 bits.
_FLOOR = 6e-4


def log_spectra(detail: Array, side: int) -> Array:
    """Give the log power of windows that overlap by half, as (row, column, *frequency)."""
    windows = sliding_window_view(np.pad(detail, side // 4), (side, side))[:: side // 2, :: side // 2]
    power = np.abs(fft.rfft2(windows * (_taper(side) / np.float32(_FLOOR))))
    power *= power
    power += 1
    return np.log(power, out=power)


def matches(detail: Array, factor: int) -> Array:
    """Score how far each radius, length and angle stands out, for each window and pool.

    `detail` is a high-passed picture that was binned by `factor`.
    """
    spectra = log_spectra(detail, _SIDE)
    envelope = _envelope(spectra)
    noise = np.quantile(envelope[..., _NOISY][..., ::5], 0.15, axis=2).astype(np.float32)
    noise = np.minimum(noise, ndimage.uniform_filter(noise, 5))[..., None]
    clarity = (1 + 2 * np.exp(noise - envelope[..., _TELLING])) ** -2
    templates, squares = _templates()
    agreement = _product(clarity * (spectra - envelope)[..., _TELLING].clip(-3, 3), templates)
    variance = _product(clarity[..., ::3] ** 2, squares)
    planes = []
    for width in POOLS:
        scores = _pool(agreement, width) / np.sqrt(_pool(variance, width) + 1)
        disks = scores[..., : 2 * len(RADII)].reshape(*scores.shape[:2], 2, -1).max(2)
        lines = scores[..., 2 * len(RADII) :].reshape(*scores.shape[:2], -1, len(ANGLES))
        disks = disks @ _resampling(RADII, RADII / factor)
        lengths = lines.max(3) @ _resampling(_MATCHED_LENGTHS, LENGTHS / factor)
        planes += [*map(_peaks, (disks, lengths, lines.max(2))), disks / 5]
    return np.concatenate(planes, 2)


@cache
def _templates() -> tuple[Array, Array]:
    """Give the ripples as (frequency, PSF), and their squares, on a third of the frequencies."""
    disks = [
        abs(fft.rfft2(families.defocus(max(radius, 0.5), rim=rim, soft=soft), (_SIDE, _SIDE))) ** 2
        for rim, soft in _RIMS_AND_SOFTNESS
        for radius in RADII
    ]
    turns = np.radians(ANGLES, dtype=np.float32)[:, None, None]
    along = np.cos(turns) * _ACROSS - np.sin(turns) * _DOWN
    lines = np.sinc(_MATCHED_LENGTHS.astype(np.float32)[:, None, None, None] * along) ** 2
    power = np.concatenate([disks, lines.reshape(-1, *_FREQUENCY.shape)], dtype=np.float32)
    # The window smears the zeros, and real kernels never have perfect ones.
    overlap = fft.irfft2(abs(fft.rfft2(_taper(_SIDE))) ** 2)
    power = fft.rfft2(fft.irfft2(power) * (overlap / overlap[0, 0])).real.clip(1e-7)
    logs = np.log(power + 0.15 * np.exp(_envelope(np.log(power))) + 2e-4)
    templates = np.ascontiguousarray((logs - _envelope(logs))[:, _TELLING].T)
    return templates, 3 * templates[::3] ** 2


def _taper(side: int) -> Array:
    taper = np.sin(np.pi * (np.arange(side, dtype=np.float32) + 0.5) / side) ** 1.5
    return np.outer(taper, taper) / (taper @ taper)


def _envelope(logs: Array) -> Array:
    lifter = np.exp(-0.5 * (_SIDE / _ENVELOPE) ** 2 * (_DOWN**2 + _DOWN.T**2))
    return fft.rfft2(fft.irfft2(logs) * lifter).real


def _product(values: Array, matrix: Array) -> Array:
    return (values.reshape(-1, len(matrix)) @ matrix).reshape(*values.shape[:2], -1)


def _pool(values: Array, width: float) -> Array:
    for axis in (0, 1) if width else ():
        matrix = ndimage.gaussian_filter1d(
            np.eye(values.shape[axis], dtype=np.float32), width, mode="constant"
        )
        values = (
            (matrix @ values.reshape(len(values), -1)).reshape(values.shape) if axis == 0 else matrix @ values
        )
    return values


def _resampling(known: Array, wanted: Array) -> Array:
    return np.array([np.interp(wanted, known, row, 0, 0) for row in np.eye(len(known))], np.float32)


def _peaks(scores: Array) -> Array:
    best = scores.max(2, keepdims=True)
    return np.exp((scores - best) / (0.6 + best.clip(0) / 10)) * best.clip(0) / 4
