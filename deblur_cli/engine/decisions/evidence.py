"""What the picture's spectrum says under a blur: the grounds on which a method sets its weight."""

from __future__ import annotations

import math

import numpy as np

from deblur_cli.analysis.spectrum import SceneModel, edge_ratio, periodogram, remove_spots, sparsity
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.engine.analysis import Exposure
from deblur_cli.engine.plan import Degradation
from deblur_cli.image.background import smooth_background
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
    if not is_plain or exposure.finding or exposure.added or not 3 < max(blur.shape) < 64:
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
