"""Blur a sharp source and add seeded noise."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from deblur_cli.base.errors import SettingsError
from deblur_cli.base.types import Array
from deblur_cli.image.encoding import Encoder
from deblur_cli.image.noise import Noise
from deblur_cli.image.planes import Plane, fill_missing, planes_of
from deblur_cli.image.source import Source
from deblur_cli.image.tone import Curve
from deblur_cli.operators.layout import Layout
from deblur_cli.psf.blur import Blur
from deblur_cli.psf.families import PARAMETRIC
from deblur_cli.psf.spec import BlurSpec
from deblur_cli.settings.noise import NoiseSpec
from deblur_cli.settings.options import Settings


def with_usual_degradation(settings: Settings) -> Settings:
    """Return one frame's settings, with usual values for whatever they leave to be estimated."""
    blur, noise = settings.blur, settings.noise
    if blur.needs_estimate:
        family = "defocus" if blur.family == "auto" else blur.family
        if family not in PARAMETRIC:
            raise SettingsError(
                f"blur: {family} is measured from a picture, so it cannot be simulated; "
                "give --psf FILE, or --no-simulate"
            )
        blur = BlurSpec(family, PARAMETRIC[family].usual)
    return replace(settings, blur=blur, noise=NoiseSpec("percent", 1) if noise.kind == "auto" else noise)


def blur_plane(
    plane: Plane, blur: Blur, boundary: str, curve: Curve | None, white: float
) -> tuple[Array, Array | None]:
    """Return the plane blurred, and its missing pixels. Unknown borders are taken as mirrored."""
    boundary = "reflect" if boundary == "unknown" else boundary
    operator = Layout.of(plane.shape, blur.shape, boundary).operator([blur], [1], float)
    values, missing = plane.read(plane.whole, float)
    scene = fill_missing(values, missing)
    if curve is None:
        return operator.forward(scene), missing
    return curve.to_encoded(operator.forward(curve.to_linear(scene / white))) * white, missing


def degrade(
    source: Source, blurs: list[Blur], settings: Settings, full_scale: float, rng: np.random.Generator
) -> tuple[Source, Noise]:
    """Return the source blurred and with noise, and that noise. `blurs` has one for each channel."""
    planes = planes_of(source, volume=len(blurs[0].shape) == 3)
    curve = settings.curve_for(is_camera=False)
    clean, gaps = zip(
        *(blur_plane(p, blurs[p.index("C")], settings.boundary, curve, full_scale) for p in planes),
        strict=True,
    )
    noisy, noise = _add_noise(np.stack(clean), settings.noise, full_scale, rng)
    encoder = Encoder.to("auto" if settings.quantize else "float", source, full_scale)
    pixels = np.empty(source.pixels.shape, encoder.dtype)
    for plane, values, missing in zip(planes, noisy, gaps, strict=True):
        plane.write(pixels, plane.whole, encoder.encode(plane.to_samples(plane.whole, values, missing)))
    return replace(source, pixels=pixels, white=encoder.white, lossy=False, camera=False), noise


def _add_noise(
    clean: Array, spec: NoiseSpec, full_scale: float, rng: np.random.Generator
) -> tuple[Array, Noise]:
    if spec.kind == "poisson":
        gain, offset = spec.params.get("gain", 1.0), spec.params.get("offset", 0.0)
        photons = rng.poisson(np.clip((clean - offset) * gain, 0, 1e18))
        electrons = photons + rng.normal(0, spec.params.get("read", 0.0), clean.shape)
        return electrons / gain + offset, Noise.of_camera(float(clean.mean()), **spec.params)
    sigma = noise_level(spec, full_scale, float(np.mean(clean**2)), float(clean.var()))
    grain = rng.standard_normal(clean.shape)
    if spec.kind == "relative":
        grain /= np.sqrt(np.mean(grain**2))
    return clean + sigma * grain, Noise(sigma)


def noise_level(spec: NoiseSpec, full_scale: float, mean_square: float, variance: float) -> float:
    """Return the standard deviation that a Gaussian spec means, for blurred data with these moments."""
    if spec.kind == "snr":
        return float((variance * 10 ** (-spec.level / 10)) ** 0.5)
    return spec.level * {"sigma": 1, "percent": full_scale / 100, "relative": mean_square**0.5}[spec.kind]
