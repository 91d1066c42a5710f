"""The photographs and fonts that training uses. Their terms all allow MIT-licensed weights.

docs/model-card.md lists the licences. Nothing here is a bundled sample or a test image.
"""

from __future__ import annotations

import subprocess
from dataclasses import dataclass
from pathlib import Path

import skimage


@dataclass(frozen=True)
class Album:
    repository: str
    commit: str
    pattern: str
    scale: float
    """Reduced to this share of its size, a photograph has lost its own blur, noise and JPEG blocks."""
    weight: float
    """How often each photograph is drawn. Some albums show one subject many times."""


ALBUMS = (
    Album("gianni-rosato/gb82-image-set", "502f9f94cb73d1ad5c89ce06fe6b100d0a27df8f", "png/*.png", 1, 1),
    Album("imazen/codec-corpus", "55decfe826d350815e3af3b5ac69b882fb2943d3", "clic2025/*/*.png", 0.7, 1.6),
    Album("google/dreambooth", "4f887af7970a06fc0cd3adaa1d0b368547d6a1d0", "dataset/*/*.jpg", 0.45, 0.25),
    Album("mapillary/OpenSfM", "238744cdf3b5d50149c50d136a87f7fea25ad5cd", "data/lund/images/*", 0.6, 0.3),
)
DEBIAN_FONTS = ("fonts-dejavu-core", "fonts-liberation2")
SKIMAGE_PHOTOS = ("astronaut.png", "brick.png", "grass.png", "gravel.png", "ihc.png")
SKIMAGE_HELD_BACK = ("chelsea.png", "coins.png", "rocket.jpg", "motorcycle_left.png")
SKIMAGE = Path(skimage.__file__).parent / "data"


@dataclass(frozen=True)
class Photograph:
    path: Path
    scale: float = 1
    weight: float = 1


def photographs(work: Path, held_back: bool) -> list[Photograph]:
    """The last sixth of each album is held back: neighbours in an album show the same subject."""
    found = [Photograph(SKIMAGE / name) for name in (SKIMAGE_HELD_BACK if held_back else SKIMAGE_PHOTOS)]
    for album in ALBUMS:
        paths = sorted(_cloned(album, work).glob(album.pattern))
        cut = len(paths) - len(paths) // 6
        found += [
            Photograph(p, album.scale, album.weight) for p in (paths[cut:] if held_back else paths[:cut])
        ]
    return found


def fonts(work: Path) -> list[Path]:
    return [path for name in DEBIAN_FONTS for path in sorted(_unpacked(name, work).rglob("*.ttf"))]


def _cloned(album: Album, work: Path) -> Path:
    home = work / "repositories" / Path(album.repository).name
    if not home.exists():
        subprocess.run(["git", "clone", "-q", f"https://github.com/{album.repository}", home], check=True)
        subprocess.run(["git", "checkout", "-q", album.commit], cwd=home, check=True)
    return home


def _unpacked(package: str, work: Path) -> Path:
    """Unpack a Debian package under `work`, without installing it."""
    home = work / "packages" / package
    if not (home / "usr").exists():
        home.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "download", "-qq", package], cwd=home, check=True)
        subprocess.run(["dpkg", "-x", next(home.glob("*.deb")), home], check=True)
    return home / "usr/share"
