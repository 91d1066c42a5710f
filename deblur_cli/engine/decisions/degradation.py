"""The blur, noise, doubt and tone curve of a channel: as asked, and else as the analysis found them."""

from __future__ import annotations

from dataclasses import replace

from deblur_cli.base.errors import SettingsError
from deblur_cli.engine.analysis import ChannelAnalysis, Exposure
from deblur_cli.engine.decisions.blurs import blur_for, registered
from deblur_cli.engine.decisions.noise import at_least_rounding, data_doubt, noise_of, resolve_noise
from deblur_cli.engine.plan import Degradation
from deblur_cli.image.noise import Noise
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings

# At this doubt, the confidence that a field has in each place is taken as it stands.
_FIELD_DOUBT = 0.5
# At full doubt, this share of that confidence is left.
_LEAST_CONFIDENCE = 0.4


def decide_degradation(channel: ChannelAnalysis, settings: Settings) -> Degradation:
    """Return what is taken to have happened to one channel."""
    exposures, count = channel.exposures, len(channel.exposures)
    first, planes = exposures[0], [exposure.stats.planes[0] for exposure in exposures]
    blurs = [blur_for(each.blur, each.stats.source, planes[0].index("C")) for each in exposures]
    if any(len(blur.shape) != len(planes[0].shape) for blur in blurs):
        raise SettingsError("blur: 2-D and 3-D blurs cannot be mixed; give one kind")
    if blurs[0].field and (settings.boundary != "unknown" or settings.region):
        flag = "--region" if settings.region else f"--boundary {settings.boundary}"
        raise SettingsError(
            f"--vary yes finds a field of blurs, which cannot take {flag}; leave one of them out"
        )
    usual_doubt = _FIELD_DOUBT if blurs[0].field else round(max(map(_doubt, exposures)), 2)
    doubt = usual_doubt if isinstance(settings.doubt, str) else settings.doubt
    blurs = [_with_doubt(blur, doubt) for blur in blurs]
    moved = [
        registered(blur, plane, planes[0], blurs[0])
        for blur, plane in zip(blurs[1:], planes[1:], strict=True)
    ]
    noises = [
        _noise(each, settings.for_frame(index, count).noise, count == 1 and _has_no_blur(each, blurs[0]))
        for index, each in enumerate(exposures)
    ]
    return Degradation(
        blurs=(blurs[0], *(blur for blur, _ in moved)),
        blur_specs=tuple(exposure.blur for exposure in exposures),
        noises=tuple(noise for _, noise in noises),
        noise_specs=tuple(spec for spec, _ in noises),
        shifts=((0.0, 0.0), *(shift for _, shift in moved)),
        boundary=settings.boundary,
        doubt=doubt,
        curve=first.with_curve(settings).curve_for(first.stats.source.camera),
        full_scale=first.stats.full_scale,
    )


def _with_doubt(blur: Blur, doubt: float) -> Blur:
    """Less doubt than usual moves a field's confidence towards 1, and more moves it down."""
    if blur.field is None or doubt == _FIELD_DOUBT:
        return blur
    stated = blur.field.support
    extreme = (blur.field.labels > 0) if doubt < _FIELD_DOUBT else _LEAST_CONFIDENCE * stated
    confidence = stated + abs(doubt / _FIELD_DOUBT - 1) * (extreme - stated)
    return replace(blur, field=replace(blur.field, support=confidence))


def _has_no_blur(exposure: Exposure, blur: Blur) -> bool:
    """Asking for none is the way to have a picture denoised."""
    return blur.is_point and (exposure.estimate is not None or exposure.blur.family != "none")


def _noise(exposure: Exposure, asked: NoiseSpec, is_sharp: bool) -> tuple[NoiseSpec, Noise]:
    if exposure.added:
        return exposure.added.spec, at_least_rounding(exposure.added.noise, exposure.stats)
    if is_sharp and asked.kind == "auto":
        asked = NoiseSpec("sigma", 0)
    spec = resolve_noise(asked, exposure.stats)
    return spec, noise_of(spec, exposure.stats)


def _doubt(exposure: Exposure) -> float:
    return 0.0 if exposure.added else max(exposure.doubt, data_doubt(exposure.stats))
