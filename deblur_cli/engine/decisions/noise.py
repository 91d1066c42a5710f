"""Turn a noise spec, which may leave things open, into the noise model that a solver is given."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.analysis.noise import photon_noise, stack_noise
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.evaluate.simulate import noise_level
from deblur_cli.image.noise import Noise
from deblur_cli.settings.noise import NoiseSpec

# A given or a cautious noise level is called into question if it is off by this factor.
_SUSPECT_FACTOR = 2
# No data are exact to less than this share of their range, or the second share of white.
_LEAST_OF_RANGE = 2e-5
_LEAST_OF_WHITE = 1e-9
# The doubt rises to this as the odds that the noise is not white go through the range below.
_MOST_DOUBT = 0.8
_CORRELATED_ODDS = (0.18, 0.42)
# It does so too as the noise of 8-bit data falls through this range of levels. Noise that is no greater than
# the rounding shows nothing of its kind, and no measured PSF is that exact.
_CLEAN_LEVELS = (0.45, 0.7)
# Lossy compression brings at least this doubt.
_LOSSY_DOUBT = 0.7
# A stated gain needs no offset if it predicts the variance within these factors, or so many electrons².
_AGREEING = (0.7, 1.4)
_AGREEING_ELECTRONS = 2


def round_decision(value: float) -> float:
    """Round a decision to five digits before it is used, so that the report states it exactly."""
    return float(f"{value:.5g}")


def resolve_noise(spec: NoiseSpec, stats: ImageStatistics) -> NoiseSpec:
    """Return the spec in the file's units, with whatever it left open estimated from the picture."""
    if spec.kind == "sigma" or (spec.kind == "poisson" and len(spec.params) == 3):
        return spec
    if spec.kind == "auto" and "noise" in stats.source.facts:
        return NoiseSpec("sigma", round_decision(stats.source.facts["noise"]))
    if spec.kind == "poisson" or (spec.kind == "auto" and stats.instrument):
        return _photons(spec, stats)
    if spec.kind == "auto":
        return NoiseSpec("sigma", round_decision(stats.noise[0] * stats.full_scale))
    if spec.kind == "percent":
        return NoiseSpec("sigma", noise_level(spec, stats.full_scale, 0, 0))
    plane, moments = stats.planes[0], np.zeros(3)
    for window in plane.bands():
        values, missing = plane.read(window, float)
        values = values if missing is None else values[:, ~missing]
        moments += np.array([values.size, values.sum(), np.vdot(values, values)])
    mean, mean_square = moments[1:] / max(moments[0], 1)
    sigma = noise_level(spec, stats.full_scale, mean_square, max(mean_square - mean**2, 0))
    # These ratios are to the blurred image, and the data hold the noise as well.
    share = spec.level**2 if spec.kind == "relative" else 10 ** (-spec.level / 10)
    return NoiseSpec("sigma", round_decision(sigma / (1 + share) ** 0.5))


def understated_noise(asked: NoiseSpec, noise: Noise, stats: ImageStatistics) -> str | None:
    """Return a warning if the noise was given, and the picture plainly has more."""
    if asked.kind in ("auto", "frames") or noise.slope:
        return None
    measured = stats.noise[0] * stats.full_scale
    if noise.sigma >= measured / _SUSPECT_FACTOR:
        return None
    given = asked.level if asked.kind == "sigma" else noise.sigma
    remedy = "leave out --noise to have it measured"
    return f"the noise measures {measured:.3g}, not the {given:.3g} given; {remedy}"


def hidden_noise(asked: NoiseSpec, noise: Noise, stats: ImageStatistics) -> list[str]:
    """Return a warning if lossy compression has left the automatic level far above the noise that shows."""
    shown = stats.blocks.white_level() * stats.full_scale if stats.source.lossy else np.inf
    if asked.kind != "auto" or noise.sigma < _SUSPECT_FACTOR * shown:
        return []
    return [
        f"compression has hidden the noise, so {noise.sigma:.3g} is a cautious figure that includes its "
        "errors; give --noise if you know it"
    ]


def noise_of(spec: NoiseSpec, stats: ImageStatistics) -> Noise:
    """Return the noise that a resolved spec means for this picture."""
    if spec.kind == "sigma":
        return at_least_rounding(Noise(spec.level), stats)
    noise = Noise.of_camera(float(_levels(stats).mean()), **spec.params)
    return at_least_rounding(replace(noise, sigma=max(noise.sigma, noise.slope)), stats)


def at_least_rounding(noise: Noise, stats: ImageStatistics) -> Noise:
    """Raise the noise to that of rounding. No solver can use zero, and no stored data are that exact."""
    whole = stats.source.pixels.dtype.kind != "f"
    least = max(
        12**-0.5 * whole,
        _LEAST_OF_RANGE * (stats.range.high - stats.range.low),
        _LEAST_OF_WHITE * stats.full_scale,
    )
    return replace(noise, sigma=max(noise.sigma, least))


def data_doubt(stats: ImageStatistics) -> float:
    """Return the model mismatch, from 0 to 1: how far the data are from an exact blur with white noise."""
    if stats.instrument:
        return 0.0
    sigma, odds = stats.noise
    is_correlated = np.interp(odds, _CORRELATED_ODDS, (0, 1))
    is_too_clean = 0 if stats.source.is_deep else np.interp(sigma * stats.full_scale, _CLEAN_LEVELS, (1, 0))
    return max(
        _MOST_DOUBT * float(np.maximum(is_correlated, is_too_clean)), _LOSSY_DOUBT * stats.source.lossy
    )


def _levels(stats: ImageStatistics) -> np.ndarray:
    """Return the mean value of each block that the noise is read from, in the file's units."""
    levels = stats.blocks.levels * stats.full_scale / stats.planes[0].channels ** 0.5
    return levels if levels.size else np.array([stats.range.high])


def _photons(spec: NoiseSpec, stats: ImageStatistics) -> NoiseSpec:
    """Return the gain and the read noise as given, else from the header, else fitted to the data."""
    unit, facts = stats.full_scale, stats.source.facts
    is_volume = len(stats.planes[0].shape) == 3
    exact = stack_noise(stats.windows(holes=True), stats.limits[1]) if is_volume else None
    fit = exact or photon_noise(stats.blocks)
    known = {key: facts[key] for key in ("gain", "read") if key in facts} | dict(spec.params)
    if "gain" not in known:
        if not fit.slope:
            return NoiseSpec("sigma", round_decision(fit.sigma * unit))
        known["gain"] = round_decision(1 / (fit.slope * unit * stats.planes[0].channels ** 0.5))
    gain, read = known["gain"], known.setdefault("read", 0.0)
    if "offset" not in known and exact:
        # At the typical level, so that a stated gain and the fitted one agree on the noise there.
        level = (exact.sigma**2 - exact.floor) / exact.slope * unit / stats.planes[0].channels ** 0.5
        known["offset"] = round_decision(level + read**2 / gain - gain * (exact.sigma * unit) ** 2)
    elif "offset" not in known:
        # A bias level, or a subtracted sky, shifts the values but not their noise.
        levels = _levels(stats)
        level = float(np.median(levels[: len(levels) // 2 + 1]))
        measured, expected = (stats.blocks.white_level() * unit) ** 2, level / gain + (read / gain) ** 2
        is_near = (
            _AGREEING[0] * measured < expected < _AGREEING[1] * measured
            or abs(expected - measured) < _AGREEING_ELECTRONS / gain**2
        )
        known["offset"] = 0.0 if is_near or not measured else round_decision((expected - measured) * gain)
    return NoiseSpec("poisson", params={key: known[key] for key in ("gain", "read", "offset")})
