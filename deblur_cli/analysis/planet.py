"""Measure the blur of a planet, the Moon or the Sun: its seeing, and the dispersion of its colours."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.analysis.blind.estimate import NO_BLUR, BlurEstimate
from deblur_cli.analysis.blind.selection import Candidate
from deblur_cli.analysis.limb import SHARP_EDGE, find_limb
from deblur_cli.analysis.registration import Correlator
from deblur_cli.analysis.seeing import limb_psf, surface_fwhm
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.base.types import Array
from deblur_cli.image.planes import fill_missing, spread_windows
from deblur_cli.psf import families, kernels
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.options import Settings

# The model mismatch to restore with, from 0 to 1, and the confidence that is reported.
_LIMB_DOUBT = 0.3
_SURFACE_DOUBT = 1.0
# The atmosphere parts the colours by a few pixels. A shift beyond this is a failed match.
_MOST_DISPERSION = 12
# A round PSF correlates at least this well with itself turned by a right angle.
_ROUND = 0.9
_SHARP = "the limb is as sharp as the pixels can show, so the picture was left as it is"
_NO_LIMB = (
    "no limb shows, so the seeing was estimated from the surface alone and the picture was restored "
    "gently; for more, raise the width in --blur moffat:fwhm={:.2g}"
)


def measure_seeing(stats: ImageStatistics, settings: Settings) -> BlurEstimate | None:
    """Measure the seeing if that is asked for, or if the picture is a planet's and its blur is left open."""
    is_open = settings.blur.family == "auto" and settings.vary != "yes" and not settings.streak
    is_asked = settings.blur.family == "seeing"
    if not (is_asked or (is_open and not settings.region and stats.is_planet)):
        return None
    plane = stats.planes[len(stats.planes) // 2]
    limb = None if settings.region else stats.limb or find_limb(plane, is_expected=True)
    if limb and limb.width < SHARP_EDGE:
        return BlurEstimate([NO_BLUR], 1 - _LIMB_DOUBT / 2, 0, [_SHARP])
    window = limb.window if limb else spread_windows(plane.shape, 1024, 1, settings.region or stats.box)[0]
    colours = fill_missing(*plane.read(window)) / np.float32(stats.full_scale)
    if curve := settings.curve_for(stats.source.camera):
        colours = curve.to_linear(colours)
    shifts = _dispersion(colours)
    if limb:
        limbs = [replace(limb, points=limb.points + shift[:, None]) for shift in shifts]
        return _estimate(list(map(limb_psf, limbs, colours)), shifts, _LIMB_DOUBT, [])
    fwhm = surface_fwhm(colours.mean(0))
    return _estimate([families.moffat(fwhm)] * len(colours), shifts, _SURFACE_DOUBT, [_NO_LIMB.format(fwhm)])


def is_round_on_sky(stats: ImageStatistics, kernel: Array) -> bool:
    """Return whether a free-form PSF, found on an object against a dark sky, is a round spot and no path."""
    return kernels.correlation(kernel, np.rot90(kernel)) > _ROUND and stats.is_mostly_dark


def _dispersion(colours: Array) -> Array:
    """Return the shift of each colour from green."""
    if len(colours) != 3:
        return np.zeros((len(colours), 2))
    shifts = np.array([shift for shift, _ in map(Correlator(colours[1]).locate, colours)]).round(2)
    return shifts * (np.hypot(*shifts.T) < _MOST_DISPERSION)[:, None]


def _estimate(psfs: list[Array], shifts: Array, doubt: float, warnings: list[str]) -> BlurEstimate:
    """Return a PSF for each colour, each placed so that undoing it lines the colours up."""
    placed = [kernels.shift(psf, shift) for psf, shift in zip(psfs, shifts, strict=True)]
    shape = tuple(np.max([psf.shape for psf in placed], 0))
    values = np.array([kernels.crop_or_pad(psf, shape) for psf in placed]).round(9)
    spec = BlurSpec("psf", {"measured": "seeing"}, values=values[None, None])
    return BlurEstimate([Candidate("seeing", spec, values[len(values) // 2])], 1 - doubt / 2, doubt, warnings)
