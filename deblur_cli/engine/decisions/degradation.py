"""Decide the blur, noise, model mismatch and camera response of a channel: as asked, or else as found."""

from __future__ import annotations

from dataclasses import replace

from deblur_cli.base.errors import SettingsError
from deblur_cli.engine.analysis import ChannelAnalysis, Exposure
from deblur_cli.engine.decisions.blurs import blur_for, register
from deblur_cli.engine.decisions.noise import (
    at_least_rounding,
    data_doubt,
    noise_of,
    resolve_noise,
    round_decision,
)
from deblur_cli.engine.plan import Degradation
from deblur_cli.image.noise import Noise
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

# At this doubt, the confidence that a blur map has in each place is taken as it stands.
_FIELD_DOUBT = 0.5
# At full doubt, this share of that confidence is left.
_LEAST_CONFIDENCE = 0.4


def decide_degradation(channel: ChannelAnalysis, settings: Settings) -> Degradation:
    """Return what is taken to have happened to one channel."""
    exposures = channel.exposures
    first, plane = exposures[0], exposures[0].stats.planes[0]
    blurs = [blur_for(each.blur, each.stats.source, plane.index("C")) for each in exposures]
    if any(len(blur.shape) != len(plane.shape) for blur in blurs):
        raise SettingsError("blur: 2-D and 3-D blurs cannot be mixed; give one kind")
    if blurs[0].field and (settings.boundary != "unknown" or settings.region):
        flag = "--region" if settings.region else f"--boundary {settings.boundary}"
        raise SettingsError(
            f"--vary yes finds a field of blurs, which cannot take {flag}; leave one of them out"
        )
    usual_doubt = _FIELD_DOUBT if blurs[0].field else round(max(map(_doubt, exposures)), 2)
    doubt = usual_doubt if isinstance(settings.doubt, str) else settings.doubt
    frames = []
    for index, each in enumerate(exposures):
        blur, shift = _with_doubt(blurs[index], doubt), (0.0, 0.0)
        if index:
            blur, shift = register(blur, each.stats.planes[0], plane, blurs[0])
        # Only a user who asks for no blur wants the picture denoised.
        is_sharp = (
            len(exposures) == 1 and blur.is_point and (bool(each.estimate) or each.blur.family != "none")
        )
        noise = _noise(each, settings.for_frame(index, len(exposures)).noise, is_sharp)
        frames.append((blur, each.blur, *noise, shift))
    curve = first.with_curve(settings).curve_for(first.stats.source.camera)
    all_blurs, blur_specs, noise_specs, noises, shifts = zip(*frames, strict=True)
    return Degradation(
        all_blurs,
        blur_specs,
        noises,
        noise_specs,
        shifts,
        settings.boundary,
        doubt,
        curve,
        first.stats.full_scale,
    )


def with_white_noise(degradation: Degradation) -> Degradation:
    """Return the degradation with any photon noise replaced by white noise of the same typical level."""
    if not degradation.noise.slope:
        return degradation
    sigmas = [round_decision(noise.sigma) for noise in degradation.noises]
    specs = tuple(NoiseSpec("sigma", sigma) for sigma in sigmas)
    return replace(degradation, noises=tuple(map(Noise, sigmas)), noise_specs=specs)


def _with_doubt(blur: Blur, doubt: float) -> Blur:
    """Move a blur map's confidence towards 1 under less doubt than usual, and down under more."""
    if blur.field is None or doubt == _FIELD_DOUBT:
        return blur
    stated = blur.field.support
    extreme = (blur.field.labels > 0) if doubt < _FIELD_DOUBT else _LEAST_CONFIDENCE * stated
    confidence = stated + abs(doubt / _FIELD_DOUBT - 1) * (extreme - stated)
    return replace(blur, field=replace(blur.field, support=confidence))


def _noise(exposure: Exposure, asked: NoiseSpec, is_sharp: bool) -> tuple[NoiseSpec, Noise]:
    """Return a frame's resolved noise spec and its noise. A sharp frame has none unless it is given."""
    if exposure.added:
        return exposure.added.spec, at_least_rounding(exposure.added.noise, exposure.stats)
    if is_sharp and asked.kind == "auto":
        asked = NoiseSpec("sigma", 0)
    spec = resolve_noise(asked, exposure.stats)
    return spec, noise_of(spec, exposure.stats)


def _doubt(exposure: Exposure) -> float:
    if exposure.added:
        return 0.0
    return max(exposure.estimate.doubt if exposure.estimate else 0.0, data_doubt(exposure.stats))
