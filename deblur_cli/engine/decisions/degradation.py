"""The blur, noise, doubt and tone curve of a channel: as asked, and else as the analysis found them."""

from __future__ import annotations

from deblur_cli.base.errors import SettingsError
from deblur_cli.engine.analysis import ChannelAnalysis, Exposure
from deblur_cli.engine.decisions.blurs import blur_for, registered
from deblur_cli.engine.decisions.noise import at_least_rounding, data_doubt, noise_of, resolve_noise
from deblur_cli.engine.plan import Degradation
from deblur_cli.image.noise import Noise
from deblur_cli.psf.blur import Blur
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings


def decide_degradation(channel: ChannelAnalysis, settings: Settings) -> Degradation:
    exposures, count = channel.exposures, len(channel.exposures)
    first, planes = exposures[0], [exposure.survey.planes[0] for exposure in exposures]
    blurs = [blur_for(each.blur, each.survey.source, planes[0].index("C")) for each in exposures]
    if any(len(blur.shape) != len(planes[0].shape) for blur in blurs):
        raise SettingsError("blur: 2-D and 3-D blurs cannot be mixed; give one kind")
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
        boundary="unknown" if blurs[0].field else settings.boundary,
        doubt=round(max(map(_doubt, exposures)), 2) if isinstance(settings.doubt, str) else settings.doubt,
        curve=first.lit(settings).curve_for(first.survey.source.camera),
        full_scale=first.survey.full_scale,
    )


def _has_no_blur(exposure: Exposure, blur: Blur) -> bool:
    """Asking for none is the way to have a picture denoised."""
    return blur.is_point and (exposure.finding is not None or exposure.blur.family != "none")


def _noise(exposure: Exposure, asked: NoiseSpec, is_sharp: bool) -> tuple[NoiseSpec, Noise]:
    if exposure.added:
        return exposure.added.spec, at_least_rounding(exposure.added.noise, exposure.survey)
    if is_sharp and asked.kind == "auto":
        asked = NoiseSpec("sigma", 0)
    spec = resolve_noise(asked, exposure.survey)
    return spec, noise_of(spec, exposure.survey)


def _doubt(exposure: Exposure) -> float:
    return 0.0 if exposure.added else max(exposure.doubt, data_doubt(exposure.survey))
