"""Measure the round PSF of atmospheric seeing: on a planet's limb, or roughly from a surface's spectrum."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage, special

from deblur_cli.analysis.limb import PROFILE_STEP, Limb
from deblur_cli.analysis.spectrum import periodogram
from deblur_cli.base.types import Array
from deblur_cli.psf import families, kernels

# The PSF is a sum of Gaussians, each this many times as wide as the last. That covers a core with its halo.
_WIDTH_RATIO = 1.5
_NARROWEST = 0.5
# A faint core cannot be seen on the limb, and missing one would oversharpen, so this share of one is assumed.
_LEAST_CORE = 0.02
# The brightness rises from the limb as the depth to a power: 0 for the full Moon, 0.5 for a matt ball.
_MOST_DARKENING = 0.6
# The errors of a profile, as shares of the disc's brightness: in the sky, and from markings on the disc.
_SKY_ERROR = 0.002
_MARKINGS_ERROR = 0.01
# The power of a sharp lunar or solar surface falls less steeply than this power of the frequency.
_STEEPEST_SCENE = 2.8
# A Gaussian with a smaller share of the light is left out.
_NEGLIGIBLE = 2e-3
# The FWHMs in pixels that are tried on a surface, where its power is this many times the noise's.
_SURFACE_WIDTHS = np.geomspace(1, 12, 27)
_CLEAR = 4


def limb_psf(limb: Limb, image: Array) -> Array:
    """Fit a round PSF together with a limb-darkened disc to the mean profile across the limb."""
    profile = limb.profile(image)
    depths, profile = limb.depths[np.isfinite(profile)], profile[np.isfinite(profile)]
    profile = (profile - profile.min()) / (np.ptp(profile) or 1)
    reach = limb.depths[-1]
    sigmas = _NARROWEST * _WIDTH_RATIO ** np.arange(math.log(reach / 2.5 / _NARROWEST, _WIDTH_RATIO))
    borders = np.arange(-1.5 * limb.width, min(limb.radius, 2 * reach), PROFILE_STEP / 2)
    rings = (borders[1:] + borders[:-1]) / 2
    blurs = _ring_images(limb.radius - depths, limb.radius - rings, sigmas) * PROFILE_STEP / 2
    errors = _SKY_ERROR + _MARKINGS_ERROR * profile * (1 + depths.clip(0) / limb.width)
    inside = rings.clip(0, reach) / reach

    def misfit(parameters: Array) -> Array:
        edge, darkening, *shares = parameters
        # Each ring holds the mean of the law over its width, so that the edge can move smoothly.
        law = np.diff((borders - edge).clip(0) ** (1 + darkening))
        law = np.minimum(law, np.interp(reach, rings, law))
        discs = np.tensordot(shares, blurs, 1) @ (law[:, None] * inside[:, None] ** np.arange(3))
        columns = np.column_stack([discs, np.ones_like(depths)]) / errors[:, None]
        left = columns @ np.linalg.lstsq(columns, profile / errors)[0] - profile / errors
        return np.append(left, sum(shares) - 1)

    # The fit starts from the Gaussians whose FWHM, 2.355 σ, is near the limb's width.
    start = np.exp(-2 * np.log(2.355 * sigmas / limb.width) ** 2) + 0.2
    lower = [-limb.width, 0, *(_LEAST_CORE * (np.arange(len(sigmas)) == 1))]
    upper = [limb.width, _MOST_DARKENING, *np.full_like(sigmas, 2)]
    from scipy.optimize import least_squares

    fit = least_squares(misfit, [0, 0.2, *start / start.sum()], bounds=(lower, upper), ftol=1e-4)
    shares = fit.x[2:] * (fit.x[2:] > _NEGLIGIBLE)
    size = 2 * math.ceil(3 * sigmas[shares > 0].max()) + 1
    gaussians = [families.gaussian(sigma, size=size) for sigma in sigmas]
    return kernels.normalise(np.tensordot(shares, gaussians, 1), 2)


def _ring_images(radii: Array, rings: Array, sigmas: Array) -> Array:
    """Return what a thin ring adds at each radius under each Gaussian, as (sigmas, radii, rings)."""
    variance, radii = sigmas[:, None, None] ** 2, radii[:, None]
    return (
        rings
        / variance
        * np.exp(-((radii - rings) ** 2) / 2 / variance)
        * special.i0e(radii * rings / variance)
    )


def surface_fwhm(grey: Array) -> float:
    """Return the FWHM of the Moffat PSF that best explains how the spectrum falls into the noise.

    The sharp scene is taken to be smoother than real ones are, so the width errs on the narrow side.
    """
    basis, power = periodogram([grey])
    # There are three rings for each e-fold of the squared frequency.
    rings = (np.log(basis.laplacian.clip(1e-3)) * 3).round()

    def ring_means(values: Array) -> Array:
        return ndimage.mean(values, rings, np.unique(rings)[1:])

    power, scene = ring_means(power) + 1e-30, ring_means(basis.laplacian) ** (-_STEEPEST_SCENE / 2)
    # The lowest ring is taken for noise, and the fit stops well above it.
    clear = power > _CLEAR * power.min()

    def misfit(fwhm: float) -> float:
        kernel = families.moffat(fwhm, size=min(*basis.shape, 2 * math.ceil(3.5 * fwhm) + 1))
        transfer = ring_means(abs(basis.response(kernel)) ** 2)
        return np.log(((power - power.min()) / (scene * transfer))[clear]).var()

    return float(min(_SURFACE_WIDTHS, key=misfit)) if clear.sum() > 2 else 1.0
