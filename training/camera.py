"""A random camera: what happens to linear light between the lens and the file.

Pictures are (3, rows, columns), or grey with 1 for 3, and wrap around at their borders.
"""

from __future__ import annotations

import io
from dataclasses import dataclass, replace

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.image.tone import IDENTITY, SRGB, Curve

_LUMA = np.array([0.299, 0.587, 0.114], np.float32)


@dataclass(frozen=True)
class Camera:
    """A sensor's noise, and what the camera's software and later editors do to the picture."""

    curve: Curve
    ripple: float
    """How far the real curve strays from every curve that the estimator can name."""
    photons: float
    """Electrons at white."""
    read: float
    balance: Array
    has_mosaic: bool
    denoising: float
    saturation: float
    sharpening: float
    sharpening_width: float
    colour_width: float
    quality: int | None
    reduction: float
    """Below 1, a messenger or an editor has reduced the file."""
    second_quality: int | None

    @classmethod
    def random(cls, rng: np.random.Generator, dim: bool = False) -> Camera:
        """Draw a camera. Some are as clean as a finished picture, or noise alone would tell blur."""
        reduced, is_clean = rng.random() < 0.25, rng.random() < 0.3
        camera = cls(
            curve=random_curve(rng),
            ripple=rng.normal(0, 0.004),
            photons=float(np.exp(rng.normal(7.2 if dim else 8.5, 0.9))),
            read=rng.uniform(1, 4),
            balance=np.exp(rng.uniform(0, 0.6, (3, 1, 1)) * [[[1]], [[0]], [[1]]]).astype(np.float32),
            has_mosaic=rng.random() < 0.85,
            denoising=rng.uniform(0.5, 2.5) * (rng.random() < 0.35),
            saturation=rng.uniform(1, 1.25) if rng.random() < 0.3 else 1,
            sharpening=rng.uniform(0, 1) ** 1.5 * (rng.random() < 0.75),
            sharpening_width=rng.uniform(0.6, 1.6),
            colour_width=rng.uniform(0.3, 1.3),
            quality=int(rng.uniform(78, 99)) if rng.random() < 0.75 else None,
            reduction=rng.uniform(0.55, 0.95) if reduced else 1,
            second_quality=int(rng.uniform(55, 92)) if rng.random() < (0.75 if reduced else 0.06) else None,
        )
        photons = camera.photons * rng.uniform(2, 30)
        return replace(camera, photons=photons, quality=None, denoising=0) if is_clean else camera

    def ideal(self, light: Array) -> Array:
        """Render the picture that this camera means to make: with its look, and with none of its noise."""
        return self._styled(self._toned(light.clip(0, 1)))

    def shoot(self, light: Array, rng: np.random.Generator) -> Array:
        """Turn linear light into the file's values, from 0 to 1, with noise and compression."""
        shape = light.shape[1:]
        if self.reduction < 1:
            light = _resized(light, tuple(2 * round(side / self.reduction / 2) for side in shape))
        shown = self._toned(self._sensed(light, rng))
        if self.denoising:
            shown = _denoised(shown, self.denoising * 0.35 * self.photons**-0.5)
        shown = compressed(self._styled(shown), self.quality, rng)
        return compressed(_resized(shown, shape) if self.reduction < 1 else shown, self.second_quality, rng)

    def _sensed(self, light: Array, rng: np.random.Generator) -> Array:
        rows, cols = np.indices(light.shape[1:]) % 2
        sites = np.arange(3)[:, None, None] == rows + cols
        balance = self.balance[: len(light)]
        variance = (light.clip(0, 1) * self.photons + self.read**2 * balance) * balance
        raw = light + rng.standard_normal(light.shape, np.float32) * np.sqrt(variance) / self.photons
        raw = raw.clip(0, 1)
        if not self.has_mosaic or len(light) == 1:
            return raw
        # Colour varies slowly, so each site's departure from its own colour's mean is detail for all three.
        broad = _smoothed(raw * sites, 1.1) / np.array([0.25, 0.5, 0.25], np.float32)[:, None, None]
        return (broad + ((raw - broad) * sites).sum(0)).clip(0, 1)

    def _toned(self, light: Array) -> Array:
        shown = self.curve.to_encoded(light)
        return shown + self.ripple * np.sin(3 * np.pi * shown)

    def _styled(self, shown: Array) -> Array:
        luma = np.tensordot(_LUMA, shown, 1) if len(shown) == 3 else shown[0]
        detail = luma - _smoothed(luma, self.sharpening_width)
        colour = self.saturation * _smoothed(shown - luma, self.colour_width)
        return (luma + self.sharpening * detail + colour).clip(0, 1)


def random_curve(rng: np.random.Generator) -> Curve:
    """Draw a camera response. Most put an S on sRGB, which lowers the gamma as it adds a shoulder."""
    kind = rng.random()
    if kind < 0.25:
        return SRGB if kind < 0.15 else IDENTITY
    contrast = rng.random()
    gamma, shoulder = 2.4 - 1.2 * contrast + rng.normal(0, 0.2), 0.75 * contrast + rng.normal(0, 0.1)
    return Curve(float(np.clip(gamma, 1, 2.8)), float(np.clip(shoulder, 0, 0.85)))


def misjudged(curve: Curve, rng: np.random.Generator) -> Curve:
    """Perturb a camera response by about as much as the estimator errs."""
    slip = rng.uniform(0, 1.3)
    gamma, shoulder = curve.gamma + slip * rng.normal(0, 0.25), curve.shoulder + slip * rng.normal(0, 0.15)
    return Curve(float(np.clip(gamma, 1, 2.8)), float(np.clip(shoulder, 0, 0.8)))


def lit(light: Array, rng: np.random.Generator, night: bool) -> Array:
    """Put back the light above white that the photograph's own camera clipped, and at night add lamps."""
    if not night:
        return (
            light * np.float32(rng.uniform(1.05, 2) / max(light.max(), 0.4)) if rng.random() < 0.15 else light
        )
    light = light.clip(0) ** np.float32(rng.uniform(1, 1.4)) * np.float32(0.02 + 0.7 * rng.random() ** 1.5)
    y, x = np.indices(light.shape[-2:], np.float32)
    # A small patch may be crowded with lamps, but a whole picture seldom is.
    count = rng.poisson(y.size * rng.uniform(0.2, 2.5) / 1e4 + 25 * rng.random() ** 4) + 1
    for row, col in rng.uniform(0, len(y), (count, 2)):
        turn, stretch = rng.uniform(0, np.pi), 1 if rng.random() < 0.7 else rng.uniform(1, 5)
        along, across = (np.cos(t) * (x - col) + np.sin(t) * (y - row) for t in (turn, turn + np.pi / 2))
        distance, radius = np.hypot(along / stretch, across), np.exp(rng.uniform(0, 1.8))
        glare = rng.uniform(0, 0.03) * (rng.random() < 0.5) / (1 + (distance / radius) ** 3)
        tint = rng.uniform((0.7, 0.45, 0.15), 1)[:: -1 if rng.random() < 0.2 else 1, None, None]
        lamp = ((radius - distance + 0.3).clip(0, 1) + glare) * np.exp(rng.uniform(0, 4.3))
        light = light + (lamp * (tint if light.ndim == 3 else 1)).astype(np.float32)
    return light + _neon(light.shape, rng) if rng.random() < 0.4 else light


def _neon(shape: tuple[int, ...], rng: np.random.Generator) -> Array:
    """Draw the light of a neon sign or a string of lamps, in a colour that clips one channel first."""
    canvas = Image.new("L", shape[:-3:-1])
    middle = rng.uniform(0, min(shape[-2:]), 2)
    for _ in range(rng.integers(2, 9)):
        points = middle + rng.normal(0, 22, 2) + rng.normal(0, 9, (rng.integers(2, 7), 2)).cumsum(0)
        draw = ImageDraw.Draw(canvas)
        (draw.line if rng.random() < 0.6 else draw.point)(points.ravel().tolist(), 255)
    strokes = _smoothed(np.asarray(canvas, np.float32) / 255, rng.uniform(0.5, 1.3))
    tint = rng.permutation([1, rng.uniform(0.1, 1), rng.uniform(0.03, 0.6)])[:, None, None]
    return (strokes * np.exp(rng.uniform(0.7, 3.5)) * (tint if shape[0] == 3 else 1)).astype(np.float32)


def compressed(shown: Array, quality: int | None, rng: np.random.Generator) -> Array:
    """Round a grey or colour picture to 8 bits, and pass it through JPEG if a quality is given."""
    if shown.ndim == 3 and len(shown) == 1:
        return compressed(shown[0], quality, rng)[None]
    pixels = (shown.clip(0, 1) * 255).round().astype(np.uint8)
    if quality:
        shift, file = rng.integers(8, size=2), io.BytesIO()
        pixels = np.roll(pixels, shift, (-2, -1))
        picture = Image.fromarray(pixels if shown.ndim == 2 else np.dstack(list(pixels)))
        picture.save(file, "JPEG", quality=quality, subsampling=int(rng.choice([0, 1, 2, 2, 2])))
        pixels = np.asarray(Image.open(file))
        pixels = np.roll(pixels if shown.ndim == 2 else np.moveaxis(pixels, 2, 0), -shift, (-2, -1))
    return pixels.astype(np.float32) / 255


def _denoised(shown: Array, noise: float) -> Array:
    """Lee's filter: flat parts are smoothed, and edges keep their noise."""
    mean = _smoothed(shown, 1.2)
    variance = _smoothed(((shown - mean) ** 2).mean(0), 1.2)
    return mean + (shown - mean) * variance / (variance + noise**2)


def _smoothed(image: Array, sigma: float) -> Array:
    return ndimage.gaussian_filter(image, sigma, mode="wrap", axes=(-2, -1), truncate=3)


def _resized(image: Array, shape: tuple[int, ...]) -> Array:
    planes = (Image.fromarray(plane.astype(np.float32)) for plane in image)
    return np.stack([plane.resize(shape[::-1], Image.Resampling.LANCZOS) for plane in planes])
