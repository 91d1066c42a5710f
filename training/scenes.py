"""Sharp scenes in 0..1: photographs at several scales, and synthetic pictures."""

from __future__ import annotations

import math
import pickle
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image

from deblur_cli.base.types import Array
from deblur_cli.operators.bases import Fourier
from deblur_cli.psf import families
from training import drawings, graphics, sources

SHARES = {
    "photo": 0.66,
    "leaves": 0.1,
    "walls": 0.08,
    "text": 0.08,
    "graphic": 0.05,
    "screen": 0.02,
    "stars": 0.01,
}


@dataclass(frozen=True)
class Picture:
    """An 8-bit scene, and how often it is drawn among those of its kind."""

    pixels: Array
    kind: str
    weight: float = 1


class Scenes:
    """The pictures in `data`, and `share` of the usual number of synthetic ones. They are cached in `out`."""

    def __init__(self, data: Path, out: Path, held_back: bool, share: float) -> None:
        cache = out / f"{'held-back' if held_back else 'scenes'}-{share:g}.pickle"
        if not cache.exists():
            cache.write_bytes(pickle.dumps(_build(data, held_back, share)))
        self.pictures: list[Picture] = pickle.loads(cache.read_bytes())
        self.fonts = sources.fonts(data)
        self.sides = np.array([min(each.pixels.shape[:2]) for each in self.pictures])
        self.kinds = np.array([each.kind for each in self.pictures])
        self.weights = np.array([each.weight for each in self.pictures])

    def patch(self, rng: np.random.Generator, side: int, kind: str | None = None) -> Array:
        """Grey: the busier of two random patches, with its tones and orientation shuffled."""
        choices = self._windows(rng, side, kind)
        mix = rng.dirichlet([1.0, 1.6, 0.7]).astype(np.float32)
        return _shuffled([each if each.ndim == 2 else each @ mix for each in choices], rng)

    def colour_patch(self, rng: np.random.Generator, side: int, kind: str | None = None) -> Array:
        """Channels first. A synthetic picture is painted by its tones, under a faint second one."""
        choices = self._windows(rng, side, kind)
        if choices[0].ndim == 2:
            grey, tint = choices[0], choices[1][..., None] * rng.normal(0, 0.03, 3)
            tones = np.linspace(0, 1, rng.integers(2, 6))
            hues = [np.interp(grey, tones, rng.normal(0, 0.1, len(tones))) for _ in range(3)]
            choices = [(grey[..., None] + np.dstack(hues) + tint).astype(np.float32).clip(0, 1)]
        patch = np.moveaxis(_shuffled(choices, rng), 2, 0)
        patch = patch + np.float32(np.expm1(rng.normal(0.05, 0.3))) * (patch - patch.mean(0))
        return np.ascontiguousarray(patch[rng.permutation(3)] if rng.random() < 0.2 else patch).clip(0, 1)

    def whole(self, rng: np.random.Generator, side: int, kind: str) -> Array:
        """Return most of one picture as its maker framed it, as (3, rows, columns), upright and untouched."""
        kind = kind if kind in self.kinds else "graphic"
        side = min(side, self.sides[self.kinds == kind].max())
        odds = self.weights * (self.kinds == kind) * (self.sides >= side) * (side / self.sides) ** 3
        pixels = self.pictures[rng.choice(len(odds), p=odds / odds.sum())].pixels
        window = _window(pixels, rng, int(min(*pixels.shape[:2], 1.7 * side) * rng.uniform(0.85, 1)))
        return np.moveaxis(window[:, :: rng.choice([-1, 1])], 2, 0)

    def _windows(self, rng: np.random.Generator, side: int, kind: str | None) -> list[Array]:
        kind = kind or rng.choice(list(SHARES), p=list(SHARES.values()))
        odds = self.weights * (self.kinds == kind) * (self.sides >= side)
        if not odds.any():
            if kind != "photo":
                return self._windows(rng, side, "photo")
            # No photograph is large enough, so smaller windows are mirrored outwards.
            small = self._windows(rng, self.sides[self.kinds == kind].max(), kind)
            return [np.pad(each, [(0, side - len(each))] * 2 + [(0, 0)], "reflect") for each in small]
        chosen = rng.choice(len(odds), 2, p=odds / odds.sum())
        return [_window(self.pictures[index].pixels, rng, side) for index in chosen]


def seamless(scene: Array, basis: Fourier) -> Array:
    """Without the step where opposite borders meet, which would betray the blur (Moisan, 2011)."""
    jumps = np.zeros_like(scene)
    for axis in (-2, -1):
        lines, ends = np.moveaxis(scene, axis, 0), np.moveaxis(jumps, axis, 0)
        ends[0] += lines[-1] - lines[0]
        ends[-1] += lines[0] - lines[-1]
    return (scene + basis.filter(jumps, (basis.laplacian > 0) / (basis.laplacian + 1e-9))).clip(0, 1)


def random_part(basis: Fourier, rng: np.random.Generator) -> Array:
    """A mask of large blobs that cover about half the picture."""
    smoothing = np.exp(-basis.laplacian * basis.shape[0] ** 2 / 150)
    field = basis.filter(rng.standard_normal(basis.shape, np.float32), smoothing)
    field = (field - np.quantile(field, rng.uniform(0.3, 0.7))) / field.std()
    return (field * rng.uniform(2, 30) + 0.5).clip(0, 1).astype(np.float32)


def with_bokeh(scene: Array, basis: Fourier, rng: np.random.Generator) -> Array:
    """Part of the scene is meant to be out of focus."""
    subject = random_part(basis, rng)
    behind = basis.filter(scene, basis.response(families.defocus(rng.uniform(2, 11))))
    return (subject * scene + (1 - subject) * behind).clip(0, 1)


def _shuffled(choices: list[Array], rng: np.random.Generator) -> Array:
    patch = max(choices, key=lambda p: abs(np.diff(p[::4, ::2], axis=1)).mean())
    patch = np.rot90(patch[:: rng.choice([-1, 1])], rng.integers(4))
    patch = patch ** np.float32(np.exp(rng.normal(0, 0.2)))
    if rng.random() < 0.08:
        patch = 1 - patch
    low, span = patch.min(), max(float(np.ptp(patch)), 1e-3)
    wanted = min(span * np.exp(rng.normal(0.05, 0.25)), 0.99)
    floor = np.clip(low + rng.normal(0, 0.08), 0, 1 - wanted)
    return ((patch - low) * (wanted / span) + floor).astype(np.float32)


def _window(picture: Array, rng: np.random.Generator, side: int) -> Array:
    top, left = (rng.integers(size - side + 1) for size in picture.shape[:2])
    return picture[top : top + side, left : left + side].astype(np.float32) / 255


def _build(data: Path, held_back: bool, share: float) -> list[Picture]:
    rng = np.random.default_rng(int(held_back))
    photos = [
        Picture(view, photo.kind, photo.weight)
        for photo in sources.photographs(data, held_back)
        for view in _views(photo, rng)
    ]
    fonts = sources.fonts(data)
    crops = (_window(photos[index].pixels, rng, 160).mean(2) for index in rng.integers(len(photos), size=150))
    grains = [np.asarray(Image.fromarray(crop - crop.mean()).resize((600, 600))) for crop in crops]
    return [
        *photos,
        *(Picture(drawings.dead_leaves(rng, grains), "leaves") for _ in range(math.ceil(300 * share))),
        *(Picture(drawings.walls(rng, grains), "walls") for _ in range(math.ceil(200 * share))),
        *(Picture(drawings.page(rng, fonts), "text") for _ in range(math.ceil(150 * share))),
        *(Picture(graphics.illustration(rng, fonts), "graphic") for _ in range(math.ceil(200 * share))),
        *(Picture(drawings.stars(rng), "stars") for _ in range(math.ceil(30 * share))),
    ]


def _views(photograph: sources.Photograph, rng: np.random.Generator) -> list[Array]:
    """Reduced copies, some of them turned a little."""
    photo = Image.open(photograph.path).convert("RGB")
    photo.thumbnail((2048, 2048), Image.Resampling.BICUBIC)
    short = min(photo.size)
    filters = [Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.BOX]
    views = []
    for side in np.geomspace(200, max(photograph.scale * short, 200), 6):
        turned = photo
        if rng.random() < 0.3 and side < 0.22 * short:
            turned = photo.reduce(2).rotate(rng.uniform(-12, 12), Image.Resampling.BICUBIC)
            turned = turned.crop(tuple([0.13, 0.16, 0.87, 0.84] * np.tile(turned.size, 2)))
        size = np.array(turned.size) * side / min(turned.size)
        views.append(np.asarray(turned.resize(tuple(size.round().astype(int)), filters[rng.integers(3)])))
    return views
