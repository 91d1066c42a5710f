"""Synthetic grey scenes: overlapping shapes, walls, pages of text and star fields."""

from __future__ import annotations

import string
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw
from scipy import ndimage

from deblur_cli.base.types import Array
from training.graphics import random_font

SIDE, WALL_SIDE = 288, 432


def dead_leaves(rng: np.random.Generator, grains: list[Array]) -> Array:
    """Draw shapes of every size that hide each other, each shaded, striped or textured."""
    side = 3 * SIDE
    canvas = np.full((side, side), rng.random(), np.float32)
    smallest, texture = rng.uniform(6, 30), rng.uniform(0, 1)
    radii = np.minimum(smallest * rng.random(int(1.6e4 / smallest**1.5) + 40) ** -0.7, 300)
    radii = radii[np.argsort(-np.log(radii) + rng.normal(0, 0.9, radii.size))]
    slant, contrast = rng.choice([0, rng.uniform(0, np.pi)]), rng.uniform(0.12, 0.35)
    for radius in radii.astype(int):
        row, col = rng.integers(side, size=2)
        top, left = max(row - radius, 0), max(col - radius, 0)
        area = canvas[top : row + radius, left : col + radius]
        y, x = np.ogrid[top - row : top - row + len(area), left - col : left - col + area.shape[1]]
        angle = slant + rng.normal(0, 0.03) if rng.random() < 0.5 else rng.uniform(0, np.pi)
        u = ((x * np.cos(angle) + y * np.sin(angle)) / radius).astype(np.float32)
        v = ((y * np.cos(angle) - x * np.sin(angle)) / radius).astype(np.float32)
        paint = rng.normal(0.5, contrast) + rng.normal(0, 0.08) * u + rng.normal(0, 0.08) * v**2
        if rng.random() < 0.08:
            wave = np.sin((v + rng.normal(0, 0.2) * u**2) * radius / rng.uniform(1.6, 8))
            paint += rng.uniform(0.03, 0.25) * np.tanh(wave * rng.uniform(1, 4))
        elif rng.random() < texture:
            down, across = (rng.integers(601 - size) for size in area.shape)
            grain = grains[rng.integers(len(grains))][down:, across:]
            paint += grain[: len(area), : area.shape[1]] * rng.uniform(0.2, 1)
        np.copyto(area, paint, where=_outline(u, v, radius, rng))
    canvas = ndimage.gaussian_filter(canvas.clip(0, 1), rng.uniform(0, 1.5))
    return np.asarray(Image.fromarray((canvas * 255).astype(np.uint8)).resize((SIDE, SIDE)))


def _outline(u: Array, v: Array, radius: int, rng: np.random.Generator) -> Array:
    kind = rng.integers(5)
    if kind == 0:
        return u**2 + (v / rng.uniform(0.3, 1)) ** 2 < 1
    if kind == 1:
        return (abs(u) < 0.7) & (abs(v) < rng.uniform(0.1, 0.7))
    if kind == 2:
        return (abs(v + rng.normal(0, 0.2) * u**2) < rng.uniform(1, 7) / radius) & (u**2 + v**2 < 1)
    if kind == 3:
        return (u > -0.6) & (abs(v) < (0.9 - u) * rng.uniform(0.1, 0.5))
    turn = np.arctan2(v, u)
    wobble = sum(rng.normal(0, 0.2 / k) * np.cos(k * turn + rng.uniform(0, 6)) for k in (2, 3, 5))
    return np.hypot(u, v) < 0.7 + wobble


def walls(rng: np.random.Generator, grains: list[Array]) -> Array:
    """Draw bricks, tiles, boards and weaves in perspective. What repeats must not be taken for an echo."""
    side = 2 * WALL_SIDE
    y, x = np.indices((side, side), np.float32) - side / 2
    canvas, slant = np.zeros((side, side), np.float32), rng.normal(0, 0.1)
    for number in range(rng.integers(2, 14)):
        top, left = rng.integers(side - 60, size=2) * (number > 0)
        rows, cols = rng.integers(60, side // 2, 2) if number else (side, side)
        area = np.s_[top : top + rows, left : left + cols]
        angle = slant + rng.normal(0, 0.04) + np.pi / 2 * (rng.random() < 0.3)
        depth = 1 + np.tanh(rng.normal(0, 0.4) * x[area] / side) / 2
        u, v = ((np.cos(t) * x[area] + np.sin(t) * y[area]) / depth for t in (angle, angle + np.pi / 2))
        grain = np.pad(grains[rng.integers(len(grains))], (0, side - 600), "reflect")[area]
        canvas[area] = _courses(u, v, rng) + rng.uniform(0, 0.8) * grain
    canvas = ndimage.gaussian_filter(canvas.clip(0, 1), rng.uniform(0, 1.2))
    return np.asarray(Image.fromarray((canvas * 255).astype(np.uint8)).resize((WALL_SIDE, WALL_SIDE)))


def _courses(u: Array, v: Array, rng: np.random.Generator) -> Array:
    height = np.exp(rng.uniform(2, 4.2))
    length, joint = height * np.exp(rng.uniform(0, 1.8) ** 2), rng.uniform(1.5, 2 + height / 4)
    course, down = np.divmod(v + rng.uniform(0, 1.5) * np.sin(u / rng.uniform(8, 40)), height)
    block, across = np.divmod(u + course * length * rng.choice([0, 0.5, rng.random()]), length)
    tones = rng.normal(rng.uniform(0.2, 0.8), rng.uniform(0.01, 0.14), (61, 61))
    paint = tones[course.astype(int) % 61, block.astype(int) % 61] + rng.normal(0, 0.1) * down / height
    return np.where((down < joint) | (across < joint * rng.uniform(0.3, 1.2)), rng.uniform(0.05, 0.9), paint)


def page(rng: np.random.Generator, fonts: list[Path], pixels: int = SIDE, least_size: int = 26) -> Array:
    """Draw lines of random print, so many pixels a side. Letters have a third of their size in pixels."""
    side, size = 3 * pixels, int(np.exp(rng.uniform(np.log(least_size), np.log(170))))
    page = Image.new("L", (side, side), int(rng.uniform(150, 250)))
    font, ink = random_font(rng, fonts, size), int(rng.uniform(0, 90))
    letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 22)
    for top in range(0, side, int(size * rng.uniform(1.05, 1.6))):
        ImageDraw.Draw(page).text((0, top), "".join(rng.choice(letters, 2 * side // size)), ink, font)
    page = page.rotate(rng.normal(0, 4), Image.Resampling.BICUBIC, fillcolor=200)
    return np.asarray(page.resize((pixels, pixels)))


def stars(rng: np.random.Generator) -> Array:
    """Draw a star field with a power law of fluxes, on a cloudy sky."""
    sky = np.zeros((SIDE, SIDE))
    count = rng.integers(100, 1500)
    sky[tuple(rng.integers(SIDE, size=(2, count)))] = 0.15 * rng.random(count) ** -0.9
    clouds = ndimage.gaussian_filter(rng.normal(size=sky.shape), rng.uniform(4, 20))
    sky = ndimage.gaussian_filter(sky, rng.uniform(0.5, 1.1)) + 0.1 + 0.03 * clouds / clouds.std()
    return (sky.clip(0, 1) * 255).astype(np.uint8)
