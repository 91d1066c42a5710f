"""Whole pictures of each kind that users bring, with the truth about them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import partial

import numpy as np
from scipy import ndimage

from deblur_cli.base.types import Array
from deblur_cli.image.source import Source
from deblur_cli.image.tone import STRAIGHT
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families
from training.blurs import random_blur, shake_path
from training.scenes import Scenes, random_part, with_bokeh
from training.shots import Blurring, Shot, camera_shot, in_part, plain_shot

KINDS = (
    *("shake", "night", "defocus", "soft", "sharp", "plain"),
    *("shake", "night", "line", "page", "sharp", "plain"),
    *("shake", "long", "bokeh", "clean", "defocus", "slight"),
    *("shake", "subject"),
)
"""Pictures are of each kind in turn. `plain` and `clean`, which has no blur, have been through no camera."""


@dataclass(frozen=True)
class Case:
    kind: str
    kernel: Array
    shot: Shot
    has_exif: bool

    @property
    def source(self) -> Source:
        pixels = (self.shot.data * 255).round().astype(np.uint8)
        has_curve = self.shot.curve != STRAIGHT
        if pixels.ndim == 2:
            return Source(pixels, "YX")
        return Source(np.dstack(list(pixels)), "YXS", camera=self.has_exif and has_curve, lossy=has_curve)


def case(scenes: Scenes, number: int, side: int = 420) -> Case:
    rng, kind = np.random.default_rng([7, number]), KINDS[number % len(KINDS)]
    basis, is_camera = Fourier((side, side), np.float32), kind not in ("plain", "clean")
    if kind == "page":
        # A photographed page has thicker strokes than a drawn one.
        scene = ndimage.zoom(scenes.colour_patch(rng, side // 2, "text"), (1, 2, 2), order=1)
    else:
        scene = (scenes.colour_patch if is_camera else scenes.patch)(
            rng, side, "walls" if rng.random() < 0.12 else "photo"
        )
    kernel = _kernel(kind, rng)
    scene = with_bokeh(scene, basis, rng) if kind == "bokeh" else scene
    blur: Blurring = partial(basis.filter, gain=basis.response(kernel))
    if kind == "subject":
        blur = partial(in_part, blur, random_part(basis, rng))
    shot = (
        camera_shot(scene, blur, rng, kind == "night") if is_camera else plain_shot(scene, blur, rng, False)
    )
    # The blur has wrapped around at the borders.
    inside = np.s_[..., 18:-18, 18:-18]
    return Case(
        kind,
        kernel,
        Shot(*(each[inside] for each in (shot.sharp, shot.blurred, shot.data)), shot.noise, shot.curve),
        rng.random() < 0.7,
    )


def _kernel(kind: str, rng: np.random.Generator) -> Array:
    if kind in ("shake", "night", "page", "long"):
        path, dwell = shake_path(rng, rng.uniform(40, 64) if kind == "long" else rng.uniform(7, 34))
        return ndimage.gaussian_filter(np.pad(families.trace(*path, dwell), 2), rng.uniform(0.2, 0.7))
    if kind == "defocus":
        return families.defocus(rng.uniform(2, 9), rim=rng.uniform(-0.6, 1.2))
    if kind == "soft" and rng.random() < 0.5:
        return families.gaussian(np.exp(rng.uniform(-0.2, 1)))
    if kind == "soft":
        return families.moffat(rng.uniform(2.4, 5.5), rng.uniform(1.8, 5))
    if kind == "subject":
        return _kernel(rng.choice(["line", "defocus"]), rng)
    if kind == "line":
        return families.motion(rng.uniform(6, 30), rng.uniform(0, 180))
    if kind in ("plain", "slight"):
        return random_blur(rng, 30 if kind == "plain" else 6, lens=kind == "slight")[0]
    return families.none()
