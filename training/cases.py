"""Whole pictures of each kind that users bring, each with the picture that it should have been."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from PIL import Image
from scipy import ndimage
from skimage.registration import phase_cross_correlation

from deblur_cli.base.types import Array
from deblur_cli.image.source import Source
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families, kernels
from training import drawings, graphics
from training.blurs import random_blur, shake_path
from training.camera import compressed
from training.layered import layered_shot
from training.scenes import Scenes, random_part
from training.shots import Blurring, camera_shot, in_part, plain_shot

KINDS = (
    *("shake", "finished", "roll", "defocus", "graphic", "night", "finished", "slant"),
    *("street", "sharp", "soft", "finished", "moving", "page", "bokeh", "plain"),
    *("long", "finished", "misfocus", "roll", "screen", "line", "finished", "caption"),
    *("shake", "spine", "spine", "finished", "street", "night", "soft", "defocus"),
    *("depth", "finished", "traffic", "depth", "roll", "finished", "traffic", "depth"),
    *("clean", "bokeh", "plain", "page", "moving", "graphic", "plain", "misfocus"),
)
"""Cases are of each kind in turn. `plain` and `clean` have been through no camera.

`depth` and `traffic` are scenes in layers, each defocused or moving in its own way.
"""
FINISHED = ("finished", "graphic", "screen", "sharp", "bokeh", "clean")
"""These kinds have nothing wrong. `finished` is a real photograph, many with a shallow depth of field."""
LEAST_GAIN = 0.2
"""Restoring helps if it gains this many dB."""
# A picture is blurred if its PSF's σ is this many pixels.
_LEAST_WIDTH = 0.8
# A finished picture has neighbouring pixels that differ by this share of white.
_SHARP_STEP = 0.15
# A good lens and a resizing leave a Gaussian of up to this σ, which few call blur. A subject before a
# soft background still looks sharp with more.
_SOFTNESS = 0.7
_SUBJECT_SOFTNESS = 0.88
_RIM = 24
_NO_CAMERA = ("plain", "clean")
_LAYERED = ("depth", "traffic")
# Photographed print is at least a third of so many pixels high.
_LEAST_PRINT = 40


@dataclass(frozen=True)
class Case:
    """The pictures are (channels, rows, columns), from 0 to 1."""

    kind: str
    sharp: Array
    data: Array
    kernel: Array | None = None
    """The true PSF, where one holds for the whole frame."""
    is_lossy: bool = False
    has_exif: bool = False

    @property
    def source(self) -> Source:
        """The case as a file would give it."""
        pixels = (self.data * 255).round().astype(np.uint8)
        if len(pixels) == 1:
            return Source(pixels[0], "YX")
        return Source(np.dstack(list(pixels)), "YXS", camera=self.has_exif, lossy=self.is_lossy)

    def gain(self, restored: Array) -> float:
        """Measure how many dB nearer to the sharp picture a result is than the data. A shift is forgiven."""
        inner = np.s_[..., 16:-16, 16:-16]
        before, after = (
            np.mean((each - moved_onto(self.sharp, each))[inner] ** 2) + 255**-2
            for each in (self.data, restored)
        )
        return float(10 * np.log10(before / after))


def needs_restoring(kind: str, kernel: Array | None) -> bool:
    """Say whether a case has blur that was not meant, and is wide enough to see."""
    return kind not in FINISHED and (kernel is None or kernels.major_sigma(kernel) > _LEAST_WIDTH)


def moved_onto(sharp: Array, image: Array) -> Array:
    """Shift a sharp picture to where it lies best on another: a PSF is known only up to a shift."""
    greys = (each.reshape(-1, *each.shape[-2:]).mean(0) for each in (image, sharp))
    window = np.outer(*(np.hanning(side) ** 0.25 for side in sharp.shape[-2:]))
    details = [window * (each - ndimage.uniform_filter(each, 31)) for each in greys]
    shift = phase_cross_correlation(*details, upsample_factor=10, normalization=None)[0]
    if abs(shift).max() < 0.15:
        return sharp
    return ndimage.shift(sharp, [0] * (sharp.ndim - 2) + [*shift], mode="nearest")


def case(scenes: Scenes, number: int) -> Case:
    """Make the case with this number. The same scenes and number always give the same case."""
    rng, kind = np.random.default_rng([7, number]), KINDS[number % len(KINDS)]
    if kind in ("finished", "graphic", "screen"):
        scene = _finished_scene(scenes, "photo" if kind == "finished" else kind, rng)
        if kind == "graphic" and rng.random() < 0.6:
            scene = _line_art(scenes, rng)
        elif rng.random() < 0.5:
            scene = ndimage.gaussian_filter(scene, _softness(kind, rng), axes=(1, 2))
        quality = int(rng.uniform(70, 97)) if rng.random() < 0.4 else None
        return Case(kind, scene, compressed(scene, quality, rng), families.none(), quality is not None)
    side = 800 if kind == "long" else int(rng.choice([360, 540, 800], p=[0.3, 0.5, 0.2]))
    if kind in _NO_CAMERA and rng.random() < 0.6:
        side = int(rng.choice([180, 220, 280]))
    if kind in _LAYERED:
        shot = layered_shot(scenes, rng, side, moves=kind == "traffic")
        return Case(kind, shot.sharp, shot.data, None, rng.random() < 0.7, rng.random() < 0.5)
    basis, scene = Fourier((side, side), np.float32), _scene(scenes, kind, side, rng)
    if kind == "bokeh":
        behind = basis.filter(_scene(scenes, kind, side, rng), basis.response(_disk(rng, 3, 12)))
        scene = (behind + _subject(side, rng, 0.08) * (scene - behind)).clip(0, 1)
    kernel = _kernel(kind, rng)
    blur = _varying_blur(kind, basis, rng) or partial(basis.filter, gain=basis.response(kernel))
    is_camera = kind not in _NO_CAMERA and not (kind in ("spine", "caption") and rng.random() < 0.3)
    shot = (
        camera_shot(scene, blur, rng, kind == "night")
        if is_camera
        else plain_shot(scene.mean(0), blur, rng, messy=False)
    )
    sharp, data = (each.reshape(-1, side, side) for each in (shot.sharp, shot.data))
    if kind == "caption":
        grey, opacity = graphics.caption(rng, scenes.fonts, side)
        sharp, data = (each + opacity * (grey - each) for each in (sharp, data))
    # The blur has wrapped around at the borders.
    rim = _RIM if kernel is None else max(_RIM, max(kernel.shape) // 2)
    inside = np.s_[:, rim:-rim, rim:-rim]
    return Case(kind, sharp[inside], data[inside], kernel, is_camera, is_camera and rng.random() < 0.6)


def retaken(scenes: Scenes, number: int) -> Case:
    """Take a finished picture as it is or slightly blurred, with or without a camera's noise.

    The other cases' blurred scenes are sharp all over and noisy, and neither must come to stand for blur.
    """
    rng = np.random.default_rng([8, number])
    content = rng.choice(["photo", "graphic", "screen"], p=[0.9, 0.08, 0.02])
    scene = _finished_scene(scenes, content, rng, (260, 330, 420))
    kind = rng.choice(["finished", "soft", "defocus", "line", "shake"], p=[0.4, 0.4, 0.12, 0.05, 0.03])
    slight = {
        "finished": families.none(),
        "soft": families.gaussian(np.exp(rng.uniform(-0.9, 0.6))),
        "line": families.motion(rng.uniform(4, 12), rng.uniform(0, 180)),
    }
    kernel = slight[kind] if kind in slight else _kernel(kind, rng)
    assert kernel is not None
    padded = np.pad(scene, [(0, 0), (_RIM, _RIM), (_RIM, _RIM)], "reflect")
    basis = Fourier(padded.shape[1:], np.float32)
    blur = partial(basis.filter, gain=basis.response(kernel))
    quality = int(rng.uniform(70, 97)) if rng.random() < 0.4 else None
    is_camera = content == "photo" and rng.random() < 0.45
    data = camera_shot(padded, blur, rng).data if is_camera else compressed(blur(padded), quality, rng)
    data = data[:, _RIM:-_RIM, _RIM:-_RIM]
    if rng.random() < 0.12:
        scene, data = scene.mean(0, keepdims=True), data.mean(0, keepdims=True)
    return Case(kind, scene, data, kernel, is_camera or quality is not None)


def _finished_scene(
    scenes: Scenes, kind: str, rng: np.random.Generator, sides: Sequence[int] = (300, 400, 550)
) -> Array:
    """Frame a picture, and again if that shows only a soft backdrop, which nobody would call finished."""
    for _ in range(10):
        scene = scenes.whole(rng, rng.choice(sides), kind)
        if abs(np.diff(scene.mean(0))).max() > _SHARP_STEP:
            break
    return scene


def _softness(kind: str, rng: np.random.Generator) -> float:
    return rng.uniform(0.35, _SUBJECT_SOFTNESS if kind in ("finished", "bokeh") else _SOFTNESS)


def _line_art(scenes: Scenes, rng: np.random.Generator) -> Array:
    """Reduce a sheet of illustrations until its lines and letters are thinner than a pixel."""
    drawn = [graphics.illustration(rng, scenes.fonts) for _ in range(4)]
    sheet = np.vstack([np.hstack(drawn[:2]), np.hstack(drawn[2:])])
    if rng.random() < 0.6:
        sheet = np.where(
            (ndimage.morphological_gradient(sheet, (2, 2, 1)) > 40).any(2, keepdims=True), sheet // 2, 255
        )
    resampling = rng.choice([Image.Resampling.BILINEAR, Image.Resampling.BICUBIC, Image.Resampling.LANCZOS])
    reduced = Image.fromarray(sheet.astype(np.uint8)).resize((rng.integers(300, 600),) * 2, resampling)
    return np.moveaxis(np.asarray(reduced), 2, 0) / np.float32(255)


def _scene(scenes: Scenes, kind: str, side: int, rng: np.random.Generator) -> Array:
    if kind in ("page", "spine"):
        tint = rng.uniform(0.85, 1, (3, 1, 1)).astype(np.float32) / 255
        return tint * drawings.page(rng, scenes.fonts, side, _LEAST_PRINT)
    choices = [scenes.colour_patch(rng, side, "walls" if rng.random() < 0.1 else "photo") for _ in range(5)]
    # Many of the photographs are soft or have a soft background, and would be no sharp truth.
    return max(choices, key=_sharpness)


def _sharpness(scene: Array) -> float:
    """Compare the finest detail with the coarser, and favour scenes that have detail all over."""
    rows = scene[1, ::4]
    fine, coarse = abs(np.diff(rows, 2)), abs(rows[:, 4:] - rows[:, :-4])
    return float(fine.mean() / (coarse.mean() + 1e-3) * np.median(coarse) ** 0.25)


def _disk(rng: np.random.Generator, least: float, most: float) -> Array:
    return families.defocus(rng.uniform(least, most), rim=rng.uniform(-0.6, 1.2), soft=rng.random() ** 3)


def _kernel(kind: str, rng: np.random.Generator) -> Array | None:
    if kind in ("shake", "night", "page", "long") or (kind == "caption" and rng.random() < 0.5):
        path, dwell = shake_path(rng, rng.uniform(45, 110) if kind == "long" else rng.uniform(7, 38))
        return ndimage.gaussian_filter(np.pad(families.trace(*path, dwell), 2), rng.uniform(0.2, 0.7))
    if kind in ("defocus", "caption"):
        return _disk(rng, 2, 9)
    if kind == "soft" and rng.random() < 0.6:
        return families.gaussian(np.exp(rng.uniform(-0.2, 0.9)))
    if kind == "soft":
        return families.moffat(rng.uniform(2.4, 5.5), rng.uniform(1.8, 5))
    if kind == "line":
        return families.motion(rng.uniform(6, 40), rng.uniform(0, 180))
    if kind == "plain":
        return random_blur(rng, 30)[0]
    if kind in FINISHED and rng.random() < 0.5:
        return families.gaussian(_softness(kind, rng))
    return families.none() if kind in FINISHED else None


def _varying_blur(kind: str, basis: Fourier, rng: np.random.Generator) -> Blurring | None:
    side = basis.shape[0]
    if kind in ("moving", "misfocus"):
        line = families.motion(rng.uniform(7, 30), rng.uniform(0, 180))
        blur = partial(basis.filter, gain=basis.response(line if kind == "moving" else _disk(rng, 2.5, 7)))
        return partial(in_part, blur, _subject(side, rng, 0.1 if kind == "moving" else 0.22))
    if kind in ("slant", "spine"):
        turn = rng.uniform(0, 2 * np.pi)
        ramp = np.tensordot([np.cos(turn), np.sin(turn)], np.indices(basis.shape), 1)
        # A book's page lies flat, but for the side at its spine.
        ends = rng.uniform((-3, 4), (2, 9)) if kind == "slant" else rng.uniform((-9, 3.5), (0, 7))
        radii = np.interp((ramp - ramp.min()) / np.ptp(ramp), [0, 1], ends)
        return partial(_defocused, basis, radii.clip(0), rng.uniform(-0.6, 1.2), rng.random() ** 2)
    if kind == "roll":
        shifts, turns = shake_path(rng, rng.uniform(5, 22))[0], shake_path(rng, rng.uniform(0.01, 0.06))[0]
        return partial(_exposed, shifts, np.exp(1j * turns[0]))
    if kind == "street":
        # The camera travels, so the scene grows and drifts, and things in it go their own way.
        time = np.linspace(-0.5, 0.5, 200)
        growth = np.exp(time * complex(*rng.normal(0, [0.025, 0.012])))
        travel = partial(_exposed, np.outer(rng.normal(0, 8, 2), time), growth)
        line = basis.response(families.motion(rng.uniform(4, 20), rng.uniform(0, 180)))
        part = random_part(basis, rng) * _subject(side, rng)
        return lambda light: travel(in_part(partial(basis.filter, gain=line), part, light))
    return None


def _subject(side: int, rng: np.random.Generator, least: float = 0.2) -> Array:
    """Draw the mask of a figure that stands near the middle of the frame."""
    y, x = np.indices((side, side)) / side - rng.uniform([0.4, 0.35], [0.7, 0.65])[:, None, None]
    angle = np.arctan2(y, x)
    outline = 1 + sum(
        rng.normal(0, 0.25 / order) * np.cos(order * angle + rng.uniform(0, 7)) for order in range(2, 9)
    )
    depth = rng.uniform(least, 0.38) * outline - np.hypot(y * rng.uniform(0.7, 1.1), x)
    return np.clip(side * depth, 0, 1).astype(np.float32)


def _defocused(basis: Fourier, radii: Array, rim: float, softness: float, light: Array) -> Array:
    """Blur each pixel by a disk of its own radius."""
    total = np.zeros_like(light)
    for radius in np.arange(0, radii.max() + 0.7, 0.7):
        disk = families.defocus(max(radius, 0.5), rim=rim, soft=softness)
        total += (1 - abs(radii - radius) / 0.7).clip(0) * basis.filter(light, basis.response(disk))
    return total


def _exposed(shifts: Array, similarities: Array, light: Array) -> Array:
    """Average a scene over a camera's poses. Complex `similarities` turn and scale it about its middle."""
    middle, total = (light.shape[-1] - 1) / 2 * (1 + 1j), np.zeros_like(light)
    # The sharp picture is the one at the mean pose: no estimate could know any other.
    moves, turns = shifts[1, 3::6] + 1j * shifts[0, 3::6], similarities[3::6]
    poses = list(zip(moves - moves.mean(), turns - turns.mean() + 1, strict=True))
    for plane, channel in zip(light, total, strict=True):
        picture = Image.fromarray(np.pad(plane, _RIM, "reflect").astype(np.float32))
        for shift, turn in poses:
            offset = middle - turn * middle + shift + _RIM * (1 + 1j)
            matrix = turn.real, -turn.imag, offset.real, turn.imag, turn.real, offset.imag
            moved = picture.transform(plane.shape, Image.Transform.AFFINE, matrix, Image.Resampling.BILINEAR)
            channel += np.asarray(moved) / len(poses)
    return total
