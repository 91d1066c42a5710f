"""Shots of scenes in depth: layers that hide each other, each under a blur that drifts over the frame."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.field.mapper_io import BENT, DISK, LINE, SHARP
from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families
from training.blurs import shake_path
from training.camera import Camera, lit
from training.scenes import Scenes, seamless
from training.shots import Shot, noise_level

Label = tuple[int, float, float]
"""The family, the radius or length, and the angle."""
Course = Callable[[float], tuple[Array, Label]]
"""A layer's kernel as a function of a drift from -1 to 1."""


@dataclass(frozen=True)
class LayeredShot:
    """A shot with the blur of each pixel, and the lens's softness and rim, the gamma and the shoulder."""

    shot: Shot
    labels: Array
    """For each pixel, as (3, rows, columns)."""
    optics: tuple[float, ...]


@dataclass(frozen=True)
class _Lens:
    softness: float
    rim: float
    ratio: float
    """Towards the corners the barrel cuts into the disk."""
    turn: float

    def kernel(self, radius: float) -> Array:
        kernel = families.defocus(max(radius, 0.5), rim=self.rim, soft=self.softness)
        if self.ratio == 1 or radius < 2:
            return kernel
        cos, sin, middle = np.cos(self.turn), np.sin(self.turn), len(kernel) // 2 + 2
        matrix = np.diag([self.ratio**-0.5, self.ratio**0.5]) @ [[cos, -sin], [sin, cos]]
        kernel = ndimage.affine_transform(np.pad(kernel, 2), matrix, middle - matrix.sum(1) * middle, order=1)
        return kernel / kernel.sum()


def layered_shot(
    scenes: Scenes, rng: np.random.Generator, side: int, is_colour: bool, cause: str | None = None
) -> LayeredShot:
    """Photograph a scene that wraps around. Under a `cause`, "motion" or "defocus", no layer is sharp."""
    basis, night = _basis(side), rng.random() < 0.1
    camera = Camera.random(rng, night)
    ratio = 1 if rng.random() < 0.5 else rng.uniform(0.7, 1)
    lens = _Lens(rng.random() ** 2.2, rng.uniform(-0.7, 1.3), ratio, rng.uniform(0, np.pi))
    optics = np.exp(-basis.laplacian * max(rng.uniform(-0.25, 0.3), 0))
    moves, shaken, sharp_share = rng.random() < 0.5, _motion(rng), rng.choice([0.1, 0.45])
    if cause:
        moves, sharp_share = cause == "motion", 0

    def content() -> Array:
        kind = "text" if rng.random() < 0.05 else None
        scene = scenes.colour_patch(rng, side, kind) if is_colour else scenes.patch(rng, side, kind)[None]
        light = camera.curve.to_linear(seamless(scene, basis))
        light = lit(light if is_colour else light[0], rng, night).reshape(scene.shape)
        return basis.filter(light, optics).clip(0)

    light = content()
    sharp, blurred, labels = 0 * light, 0 * light, np.zeros((3, side, side), np.float32)
    for number in range(rng.choice([1, 2, 3, 4], p=[0.3, 0.42, 0.18, 0.1])):
        mask = _outline(basis, rng) if number else np.ones(basis.shape, np.float32)
        light = content() if number and rng.random() < 0.8 else light
        if rng.random() < sharp_share:
            course, steps = _focus(lens, 0, 0), 1
        elif moves and rng.random() < 0.92:
            course, steps = shaken if rng.random() < 0.3 else _motion(rng)
        else:
            radius = float(np.exp(rng.normal(1.4, 0.7)).clip(2.5 if cause else 0, 17))
            drift = min(radius * rng.uniform(0, 1.1), 3) * (rng.random() < 0.55)
            course, steps = _focus(lens, radius, drift), 1 + int(np.ceil(2 * drift / max(0.7, radius / 8)))
        spread, own = _spread(np.concatenate([light * mask, mask[None]]), course, steps, basis, rng)
        sharp, blurred = mask * light + (1 - mask) * sharp, spread[:-1] + (1 - spread[-1]) * blurred
        labels = np.where(mask > 0.5, own, labels)
    data, clean = camera.shoot(blurred.clip(0), rng), camera.ideal(blurred)
    shot = Shot(camera.ideal(sharp), clean, data, noise_level((data - clean).mean(0)), camera.curve)
    return LayeredShot(shot, labels, (lens.softness, lens.rim, camera.curve.gamma, camera.curve.shoulder))


@cache
def _basis(side: int) -> Fourier:
    return Fourier((side, side), np.float32)


def _spread(
    layer: Array, course: Course, steps: int, basis: Fourier, rng: np.random.Generator
) -> tuple[Array, Array]:
    """The layer and its mask under the course's kernels, and each pixel's label."""
    if steps == 1:
        kernel, label = course(0)
        return basis.filter(layer, basis.response(kernel)), np.float32(label)[:, None, None]
    drift = _clouds(basis, rng, rng.uniform(4, 14))
    position = (drift - drift.min()) / np.ptp(drift) * (steps - 1)
    kernels, labels = zip(*map(course, np.linspace(-1, 1, steps)), strict=True)
    spectrum = sum(
        basis.forward(np.concatenate([layer, 1 + 0 * layer[:1]]) * (1 - abs(position - index)).clip(0))
        * basis.response(kernel)
        for index, kernel in enumerate(kernels)
    )
    spread, table = basis.inverse(spectrum), np.float32(labels).T
    own = table[:, position.round().astype(int)]
    own[1] = np.interp(position, np.arange(steps), table[1])
    return spread[:-1] / spread[-1], own


def _focus(lens: _Lens, radius: float, drift: float) -> Course:
    def course(at: float) -> tuple[Array, Label]:
        own = abs(radius + at * drift)
        return lens.kernel(own), (DISK if own > 0.8 else SHARP, own, 0)

    return course


def _motion(rng: np.random.Generator) -> tuple[Course, int]:
    """A path that is straight, bent a little, or a hand's tremor; and how many kernels its drift needs."""
    length, turn = float(np.exp(rng.normal(2.6, 0.65)).clip(2, 56)), rng.uniform(0, np.pi)
    time, kind = np.linspace(-0.5, 0.5, 200), rng.random()
    path, dwell = np.outer([np.sin(turn), np.cos(turn)], length * time), np.ones(200)
    if kind < 0.33:
        path, dwell = shake_path(rng, min(length, 36))
    elif kind < 0.65:
        path += np.outer(rng.normal(0, 0.13 * length, 2), time**2 - 1 / 12)
    change = rng.normal(0, min(0.18 * length, 3.5), 2) * (rng.random() < 0.55)

    def course(at: float) -> tuple[Array, Label]:
        points = path + np.outer(at * change, time)
        points -= np.average(points, 1, dwell)[:, None]
        (across, along), axes = np.linalg.eigh(np.cov(points, aweights=dwell))
        extent = (12 * max(along, 0)) ** 0.5
        family = SHARP if extent < 2 else BENT if across > 0.6 else LINE
        angle = np.degrees(np.arctan2(-axes[0, 1], axes[1, 1])) % 180
        return families.trace(*points, dwell), (family, extent, angle)

    return (course, 1 + min(int(np.ceil(np.hypot(*change) * 1.2)), 7))


def _clouds(basis: Fourier, rng: np.random.Generator, frequency: float) -> Array:
    """Smooth noise of unit variance. `frequency` is about in radians across the picture."""
    smoothing = np.exp(-basis.laplacian * (basis.shape[0] / frequency) ** 2)
    clouds = basis.filter(rng.standard_normal(basis.shape, np.float32), smoothing * (basis.laplacian > 0))
    return clouds / clouds.std()


def _outline(basis: Fourier, rng: np.random.Generator) -> Array:
    """A mask of boxes, of round things, or of leafy ones."""
    side = basis.shape[0]
    if rng.random() < 0.3:
        y, x = np.indices(basis.shape, np.float32) - side / 2
        turn = rng.normal(0, 0.2) if rng.random() < 0.6 else rng.uniform(0, np.pi)
        inside = [
            rng.uniform(0.04, 0.42) * side - abs(np.cos(t) * x + np.sin(t) * y)
            for t in (turn, turn + np.pi / 2)
        ]
        return np.roll(np.minimum(*inside).clip(0, 1), rng.integers(side, size=2), (0, 1)).astype(np.float32)
    height = _clouds(basis, rng, rng.uniform(5, 16))
    height += np.float32(rng.uniform(0, 0.8) ** 3) * _clouds(basis, rng, rng.uniform(25, 80))
    slope = np.hypot(*np.gradient(height)) + 1e-6
    return ((height - rng.uniform(-0.2, 0.9)) / slope + 0.5).clip(0, 1).astype(np.float32)
