"""Sharp scenes in 0..1: photographs at several scales, and synthetic pictures."""

from __future__ import annotations

import pickle
import string
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from deblur_cli.model import Array
from training import sources

SHARES = {"photo": 0.64, "leaves": 0.29, "text": 0.055, "stars": 0.015}
SHARES_WITH_ALBUMS = {"photo": 0.29, "album": 0.43, "leaves": 0.21, "text": 0.055, "stars": 0.015}
SIDE = 256


class Scenes:
    def __init__(self, work: Path, shares: dict[str, float] = SHARES) -> None:
        self.shares, cache = shares, work / "scenes.pickle"
        if not cache.exists():
            cache.write_bytes(pickle.dumps(_build(work)))
        self.pictures: dict[str, list[Array]] = pickle.loads(cache.read_bytes())

    def patch(self, rng: np.random.Generator, side: int, kind: str | None = None) -> Array:
        """The busier of two random patches, with its tones and orientation shuffled."""
        pool = self._pool(rng, kind)
        return _shuffled([_crop(pool[rng.integers(len(pool))], rng, side) for _ in range(2)], rng)

    def colour_patch(self, rng: np.random.Generator, side: int) -> Array:
        """Channels first. A synthetic picture is painted by its tones, under a faint second one."""
        pool = self._pool(rng, None)
        choices = [_window(pool[rng.integers(len(pool))], rng, side) for _ in range(2)]
        if choices[0].ndim == 2:
            grey, tint = choices[0], choices[1][..., None] * rng.normal(0, 0.08, 3)
            tones = np.linspace(0, 1, rng.integers(2, 6))
            hues = [np.interp(grey, tones, rng.normal(0, 0.12, len(tones))) for _ in range(3)]
            choices = [(grey[..., None] + np.dstack(hues) + tint).astype(np.float32)]
        saturation = np.float32(np.exp(rng.normal(0.1, 0.35)))
        choices = [each + (saturation - 1) * (each - each.mean(2, keepdims=True)) for each in choices]
        patch = np.moveaxis(_shuffled([each.clip(0, 1) for each in choices], rng), 2, 0)
        return np.ascontiguousarray(patch[rng.permutation(3)] if rng.random() < 0.3 else patch)

    def _pool(self, rng: np.random.Generator, kind: str | None) -> list[Array]:
        return self.pictures[kind or rng.choice(list(self.shares), p=list(self.shares.values()))]


def _shuffled(choices: list[Array], rng: np.random.Generator) -> Array:
    patch = max(choices, key=lambda p: abs(np.diff(p[::2, ::2], axis=1)).mean())
    patch = np.rot90(patch[:: rng.choice([-1, 1])], rng.integers(4))
    patch = patch ** np.float32(np.exp(rng.normal(0, 0.2)))
    if rng.random() < 0.15:
        patch = 1 - patch
    low, span = patch.min(), max(float(np.ptp(patch)), 1e-3)
    wanted = min(span * np.exp(rng.normal(0.05, 0.25)), 0.97)
    floor = np.clip(low + rng.normal(0, 0.08), 0, 1 - wanted)
    return ((patch - low) * (wanted / span) + floor).astype(np.float32)


def _window(picture: Array, rng: np.random.Generator, side: int) -> Array:
    top, left = (rng.integers(size - side + 1) for size in picture.shape[:2])
    return picture[top : top + side, left : left + side].astype(np.float32) / 255


def _crop(picture: Array, rng: np.random.Generator, side: int) -> Array:
    patch = _window(picture, rng, side)
    return patch if patch.ndim == 2 else patch @ rng.dirichlet([1.0, 1.6, 0.7]).astype(np.float32)


def _build(work: Path) -> dict[str, list[Array]]:
    rng = np.random.default_rng(0)
    photos = [view for path in sources.photographs(work) for view in _views(Image.open(path), rng)]
    fonts = sources.fonts(work)
    crops = (_crop(photos[index], rng, 160) for index in rng.integers(len(photos), size=150))
    grains = [np.asarray(Image.fromarray(crop - crop.mean()).resize((600, 600))) for crop in crops]
    return {
        "photo": photos,
        "leaves": [_dead_leaves(rng, grains) for _ in range(400)],
        "text": [_text(rng, fonts) for _ in range(200)],
        "stars": [_stars(rng) for _ in range(40)],
        # These are compressed harder, so they are reduced further.
        "album": [view for photo in sources.album_photographs(work) for view in _views(photo, rng, 0.5, 0)],
    }


def _views(photo: Image.Image, rng: np.random.Generator, scale: float = 0.6, least: int = 512) -> list[Array]:
    """Reduced copies: reducing removes the photograph's own blur, noise and JPEG blocks.

    The largest has `scale` times the photograph's size, or a short side of `least` if that is more.
    """
    photo = photo.convert("RGB")
    photo.thumbnail((2000, 2000), Image.Resampling.LANCZOS)
    short = min(photo.size)
    filters = [Image.Resampling.LANCZOS, Image.Resampling.BICUBIC, Image.Resampling.BOX]
    views = []
    for side in np.geomspace(190, max(scale * short, min(short, least)), 10):
        turned = photo
        if rng.random() < 0.4 and side < 0.3 * short:
            turned = photo.reduce(2).rotate(rng.uniform(-12, 12), Image.Resampling.BICUBIC)
            turned = turned.crop(tuple([0.13, 0.16, 0.87, 0.84] * np.tile(turned.size, 2)))
        size = np.array(turned.size) * side / min(turned.size) * [rng.uniform(0.85, 1.15), 1]
        views.append(np.asarray(turned.resize(tuple(size.astype(int)), filters[rng.integers(3)])))
    return views


def _dead_leaves(rng: np.random.Generator, grains: list[Array]) -> Array:
    """Shapes of every size that hide each other, each shaded, striped or textured."""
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


def _text(rng: np.random.Generator, fonts: list[Path]) -> Array:
    side, size = 3 * SIDE, int(np.exp(rng.uniform(np.log(26), np.log(170))))
    page = Image.new("L", (side, side), int(rng.uniform(150, 250)))
    font, ink = ImageFont.truetype(fonts[rng.integers(len(fonts))], size), int(rng.uniform(0, 90))
    letters = list(string.ascii_lowercase * 3 + string.ascii_uppercase + string.digits + " " * 22)
    for top in range(0, side, int(size * rng.uniform(1.05, 1.6))):
        ImageDraw.Draw(page).text((0, top), "".join(rng.choice(letters, 2000 // size)), ink, font)
    page = page.rotate(rng.normal(0, 4), Image.Resampling.BICUBIC, fillcolor=200)
    return np.asarray(page.resize((SIDE, SIDE)))


def _stars(rng: np.random.Generator) -> Array:
    sky = np.zeros((SIDE, SIDE))
    count = rng.integers(100, 1500)
    sky[tuple(rng.integers(SIDE, size=(2, count)))] = 0.15 * rng.random(count) ** -0.9
    clouds = ndimage.gaussian_filter(rng.normal(size=sky.shape), rng.uniform(4, 20))
    sky = ndimage.gaussian_filter(sky, rng.uniform(0.5, 1.1)) + 0.1 + 0.03 * clouds / clouds.std()
    return (sky.clip(0, 1) * 255).astype(np.uint8)
