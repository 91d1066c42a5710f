"""Choose how strongly to regularise: from the picture's spectrum under the PSF, or by trial runs.

The scene's power spectrum is modelled as a power law. That gives the statistics from which a method sets its
weight λ, and shows a PSF that cannot be right.
"""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.analysis.spectrum import SceneModel, edge_ratio, periodogram, remove_spots, sparsity
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.engine.analysis import Exposure, PerPixel
from deblur_cli.engine.decisions.noise import round_decision
from deblur_cli.engine.plan import Degradation, Recipe
from deblur_cli.engine.tiles.patch import read_patch
from deblur_cli.engine.tiles.solve import solve_patch
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.image.background import smooth_background
from deblur_cli.image.planes import Plane, spread_windows
from deblur_cli.methods.method import Evidence, Subject
from deblur_cli.operators.convolution import mean_power
from deblur_cli.psf.kernels import fwhms

# An error in the PSF acts like noise that grows with the picture's contrast. This is its size at full doubt.
_PSF_ERROR = 0.03
# A star that stands this many σ above its background is left out of a galaxy's spectrum.
_BRIGHT_STAR = 30
# A given blur is too wide if the picture's edges have less than this share of the width that it predicts.
_NARROWEST_EDGE = 0.89
# Edges can be measured under a PSF whose side lies between these.
_CHECKED_SIDES = (3, 64)
# Spectra are taken on windows of at least this side, and of so many times the PSF's.
_WINDOW_SIDE = 256
_WINDOW_WIDTHS = 4
# The best λ is sought on a window of this side, by strides in log λ as long as each lowers the error to under
# this share, and is then refined to this tolerance.
_TRIAL_SIDE = 1024
_STRIDE = 0.7
_MOST_STRIDES = 12
_WORTHWHILE = 0.9995
_LOG_TOLERANCE = 0.1
# The stop that all tiles share is found on one of so many windows of this side.
_STOP_WINDOWS = 9
_STOP_SIDE = 512


def too_wide(degradation: Degradation, exposure: Exposure) -> list[str]:
    """Return a warning if a given blur is wider than the picture's edges, where those can be trusted."""
    stats, blur = exposure.stats, degradation.blur
    is_plain = len(blur.shape) == 2 and not (blur.varies or degradation.curve or stats.saturation)
    if (
        not is_plain
        or exposure.estimate
        or exposure.added
        or not _CHECKED_SIDES[0] < max(blur.shape) < _CHECKED_SIDES[1]
    ):
        return []
    ratio = edge_ratio(stats.windows(), blur.typical, degradation.noise.sigma / stats.full_scale)
    if ratio is None or ratio > _NARROWEST_EDGE:
        return []
    return [
        f"the picture's edges are only {ratio:.0%} as wide as this blur would make them, so it is too wide "
        "and they will overshoot; check the blur, or leave it out to have it estimated"
    ]


def gather_evidence(
    degradation: Degradation, stats: ImageStatistics, subject: Subject, skips_stars: bool = False
) -> Evidence:
    """Fit a power law to the scene's spectrum under the PSF, and return the statistics that set λ.

    With `skips_stars`, bright stars are left out of the spectrum.
    """
    shape, noises, doubt = degradation.kernel_shape, degradation.noises, degradation.doubt
    windows = stats.windows(max(_WINDOW_SIDE, _WINDOW_WIDTHS * max(shape[-2:]))) or [
        np.zeros((1,) * len(shape), np.float32)
    ]
    first_noise = degradation.noise.sigma / stats.full_scale
    if stats.saturation and not stats.instrument:
        # The rims of saturated highlights are sharper than any blur allows.
        windows = [remove_spots(window, window >= stats.limits[1]) for window in windows]
    if skips_stars and stats.instrument and stats.stars:
        # A few stars hold most of the power, and would have a galaxy's noise taken for detail.
        side, least = round(3 * stats.stars.fwhm), _BRIGHT_STAR * first_noise
        windows = [remove_spots(each, each - smooth_background(each, side) > least) for each in windows]
    basis, power = periodogram(windows)
    transfers = [mean_power(basis, blur.kernels).mean(0) for blur in degradation.blurs]
    model = SceneModel.fit(basis, power / first_noise**2, transfers[0])
    if len(transfers) > 1:
        shares = [(degradation.sigma / noise.sigma) ** 2 for noise in noises]
        model = model.seen_through(basis, np.tensordot(shares, transfers, 1), 1 / shares[0])
    noise, quadratic = degradation.sigma / stats.full_scale, model.best_weight()
    # Each statistic, its usual value, and how far under and over that the fitted laws are trusted.
    # Changing a row means running `training/lambda_rules.py` again.
    values, usual, least, most = np.transpose(
        [
            (1, 0, 1, 1),
            (math.log(quadratic), -2.5, -2.5, 3),
            (model.exponent, 1.4, -1.2, 1.2),
            (model.severity(), 3, -3, 3),
            (sparsity(windows), 0.4, -0.3, 0.8),
            (doubt, 0, 0, 1),
            (math.log(noise), -4.6, -2.4, 2.4),
            (math.log1p((_PSF_ERROR * doubt / quadratic) ** 2), 0, 0, 3),
        ]
    )
    channels = stats.planes[0].channels
    contrast = float(np.mean(power * basis.laplacian) / len(basis.shape) / channels) ** 0.5
    statistics = (values - usual).clip(least, most)
    blur = fwhms(degradation.blur.typical)
    return Evidence(subject, quadratic, statistics, noise, contrast, channels, model.is_impossible(), blur)


def best_lambda(recipe: Recipe, frames: Sequence[Plane], reference: Scaled, per_pixel: PerPixel) -> float:
    """Search from the recipe's λ for the one with the highest PSNR on the middle of the picture."""
    from scipy.optimize import minimize_scalar

    window = spread_windows(
        frames[0].shape, max(recipe.tile or (_TRIAL_SIDE,)), 1, recipe.roi.core() if recipe.roi else None
    )[0]
    patch = read_patch(recipe, frames, window, per_pixel)
    truth, lacking = replace(frames[0], source=reference.source).read(window)
    truth *= recipe.degradation.full_scale / reference.white
    if recipe.roi and (unused := patch.missing[0]) is not None and not unused.all():
        lacking = unused if lacking is None else lacking | unused
    errors: dict[float, float] = {}

    def error(log_lambda: float) -> float:
        value = round_decision(math.exp(log_lambda))
        if value not in errors:
            miss = solve_patch(replace(recipe, lambda_=value), patch)[0] - truth
            errors[value] = float(np.mean((miss if lacking is None else miss[:, ~lacking]) ** 2, dtype=float))
        return errors[value]

    centre = math.log(recipe.lambda_ or 1e-3)
    for stride in (_STRIDE, -_STRIDE):
        for _ in range(_MOST_STRIDES):
            if not error(centre + stride) < _WORTHWHILE * error(centre):
                break
            centre += stride
    minimize_scalar(
        error,
        bounds=(centre - _STRIDE, centre + _STRIDE),
        method="bounded",
        options={"xatol": _LOG_TOLERANCE},
    )
    return min(errors, key=errors.__getitem__)


def shared_stop(recipe: Recipe, frames: Sequence[Plane]) -> Mapping[str, Any]:
    """Return options that make every tile and time point stop where one busy window did."""
    windows = spread_windows(
        frames[0].shape,
        min((_STOP_SIDE, *(recipe.tile or ())[-2:])),
        _STOP_WINDOWS,
        recipe.roi.core() if recipe.roi else None,
    )
    windows.sort(key=lambda window: float(frames[0].read(window)[0].std()))
    patch = read_patch(recipe, frames, windows[len(windows) * 2 // 3], PerPixel())
    return solve_patch(recipe, patch)[1].replay
