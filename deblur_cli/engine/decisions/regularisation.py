"""What the picture's spectrum says under a blur: the grounds on which a method sets its weight."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from deblur_cli.analysis.spectrum import SceneModel, edge_ratio, periodogram, remove_spots, sparsity
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.engine.analysis import Exposure, PerPixel
from deblur_cli.engine.decisions.noise import rounded
from deblur_cli.engine.plan import Degradation, Recipe
from deblur_cli.engine.tiles.cutting import read_patch
from deblur_cli.engine.tiles.solve import solve_patch
from deblur_cli.evaluate.metrics import Scaled
from deblur_cli.image.background import smooth_background
from deblur_cli.image.planes import Plane, spread_windows
from deblur_cli.image.region import Box
from deblur_cli.methods.method import Evidence, Subject
from deblur_cli.operators.convolution import mean_power
from deblur_cli.psf.kernels import fwhms

# An error in the PSF acts like noise that grows with the picture's contrast. This is its size at full doubt.
_PSF_ERROR = 0.03
# A star that stands this many σ above its background is left out of a galaxy's spectrum.
_BRIGHT_STAR = 30
# A given blur is too wide if the picture's edges have less than this share of the width that it predicts.
_NARROWEST_EDGE = 0.89


def too_wide(degradation: Degradation, exposure: Exposure) -> list[str]:
    """Return a warning if a given blur is wider than the picture's edges. A camera response would change
    those.
    """
    stats, blur = exposure.stats, degradation.blurs[0]
    is_plain = len(blur.shape) == 2 and not (blur.varies or degradation.curve or stats.saturation)
    if not is_plain or exposure.estimate or exposure.added or not 3 < max(blur.shape) < 64:
        return []
    ratio = edge_ratio(stats.windows(), blur.typical, degradation.noises[0].sigma / stats.full_scale)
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
    windows = stats.windows(max(256, 4 * max(shape[-2:]))) or [np.zeros((1,) * len(shape), np.float32)]
    if stats.saturation and not stats.instrument:
        # The rims of saturated highlights are sharper than any blur allows.
        windows = [remove_spots(window, window >= stats.limits[1]) for window in windows]
    if skips_stars and stats.instrument and stats.stars:
        # A few stars hold most of the power, and would have a galaxy's noise taken for detail.
        side, least = round(3 * stats.stars.fwhm), _BRIGHT_STAR * noises[0].sigma / stats.full_scale
        windows = [remove_spots(each, each - smooth_background(each, side) > least) for each in windows]
    basis, power = periodogram(windows)
    transfers = [mean_power(basis, blur.kernels).mean(0) for blur in degradation.blurs]
    model = SceneModel.fit(basis, power / (noises[0].sigma / stats.full_scale) ** 2, transfers[0])
    if len(transfers) > 1:
        shares = [(degradation.sigma / noise.sigma) ** 2 for noise in noises]
        model = model.seen_through(basis, np.tensordot(shares, transfers, 1), 1 / shares[0])
    noise, quadratic = degradation.sigma / stats.full_scale, model.best_weight()
    # Each statistic, its usual value, and how far under and over that the fitted laws are trusted.
    # Changing a row means running `training/weights.py` again.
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
    blur = fwhms(degradation.blurs[0].typical)
    return Evidence(subject, quadratic, statistics, noise, contrast, channels, model.is_impossible(), blur)


def best_lambda(recipe: Recipe, frames: Sequence[Plane], reference: Scaled, per_pixel: PerPixel) -> float:
    """Search from the recipe's λ for the one with the highest PSNR on the middle of the picture."""
    from scipy.optimize import minimize_scalar

    window = spread_windows(frames[0].shape, max(recipe.tile or (1024,)), 1, _box(recipe))[0]
    patch = read_patch(recipe, frames, window, per_pixel)
    truth, lacking = replace(frames[0], source=reference.source).read(window)
    truth *= recipe.degradation.full_scale / reference.white
    if recipe.roi and (unused := patch.missing[0]) is not None and not unused.all():
        lacking = unused if lacking is None else lacking | unused
    errors: dict[float, float] = {}

    def error(log_lambda: float) -> float:
        value = rounded(math.exp(log_lambda))
        if value not in errors:
            miss = solve_patch(replace(recipe, lambda_=value), patch)[0] - truth
            errors[value] = float(np.mean((miss if lacking is None else miss[:, ~lacking]) ** 2, dtype=float))
        return errors[value]

    centre = math.log(recipe.lambda_ or 1e-3)
    for stride in (0.7, -0.7):
        for _ in range(12):
            if not error(centre + stride) < 0.9995 * error(centre):
                break
            centre += stride
    minimize_scalar(error, bounds=(centre - 0.7, centre + 0.7), method="bounded", options={"xatol": 0.1})
    return min(errors, key=errors.__getitem__)


def _box(recipe: Recipe) -> Box | None:
    return recipe.roi.core() if recipe.roi else None


def shared_stop(recipe: Recipe, frames: Sequence[Plane]) -> Mapping[str, Any]:
    """Return options that make every tile and time point stop where one busy window did."""
    windows = spread_windows(frames[0].shape, min((512, *(recipe.tile or ())[-2:])), 9, _box(recipe))
    windows.sort(key=lambda window: float(frames[0].read(window)[0].std()))
    patch = read_patch(recipe, frames, windows[len(windows) * 2 // 3], PerPixel())
    return solve_patch(recipe, patch)[1].replay
