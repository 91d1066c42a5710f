"""The openly licensed photographs and fonts that training uses, fetched from their packages.

docs/model-card.md lists the licences. Nothing here is a bundled sample or a test image.
"""

from __future__ import annotations

import io
import re
import subprocess
from collections.abc import Iterator
from pathlib import Path

import skimage
from PIL import Image

DEBIAN_PHOTOS = {
    "lomiri-wallpapers-16.04": [
        f"backgrounds/{name}_by_*.jpg"
        for name in (
            "aitzgorri", "Bridge", "Dragonfly", "free", "friends", "greentock", "life",
            "picosdeeuropa", "Picture_0B", "Picture_1A", "seeding", "sunset", "Wine",
        )
    ],
    "lomiri-wallpapers-20.04": ["backgrounds/Kleiber_by_*.jpg"],
    "mate-backgrounds": [
        *(
            f"backgrounds/mate/nature/{name}.jpg"
            for name in (
                "Aqua", "Dune", "FreshFlower", "Garden", "GreenMeadow", "LadyBird", "RainDrops",
                "TwoWings", "YellowFlower",
            )
        ),
        "backgrounds/mate/abstract/Elephants.jpg",
    ],
    "palapeli-data": ["palapeli/collection/*.jpg"],
    "plasma-workspace-wallpapers": [
        f"wallpapers/{name}/contents/images/2560x1600.jpg"
        for name in (
            "BytheWater", "ColdRipple", "ColorfulCups", "EveningGlow", "FallenLeaf", "Grey",
            "OneStandsOut", "Path",
        )
    ],
}  # fmt: skip
GCOMPRIS_ALBUMS = (
    "erase", "explore_farm_animals", "explore_monuments", "explore_world_animals", "explore_world_music",
)  # fmt: skip
DEBIAN_FONTS = ("fonts-dejavu-core", "fonts-liberation2")
SKIMAGE_PHOTOS = ("astronaut.png", "brick.png", "grass.png", "gravel.png", "ihc.png")
SKIMAGE_VALIDATION = ("chelsea.png", "coins.png", "rocket.jpg", "motorcycle_left.png")
SKIMAGE = Path(skimage.__file__).parent / "data"


def photographs(work: Path) -> list[Path]:
    found = [SKIMAGE / name for name in SKIMAGE_PHOTOS]
    for package, patterns in DEBIAN_PHOTOS.items():
        share = _unpacked(package, work)
        found += [path for pattern in patterns for path in sorted(share.glob(pattern))]
    return found


def album_photographs(work: Path) -> Iterator[Image.Image]:
    """Animals, buildings and musicians. Qt's resource files hold each WebP file as it is."""
    home = _unpacked("gcompris-qt-data", work) / "gcompris-qt/rcc"
    for album in GCOMPRIS_ALBUMS:
        content = (home / f"{album}.rcc").read_bytes()
        for header in re.finditer(rb"RIFF(....)WEBP", content, re.DOTALL):
            end = header.end(1) + int.from_bytes(header[1], "little")
            photo = Image.open(io.BytesIO(content[header.start() : end]))
            if min(photo.size) >= 400:
                yield photo


def validation_photographs() -> list[Path]:
    return [SKIMAGE / name for name in SKIMAGE_VALIDATION]


def fonts(work: Path) -> list[Path]:
    return [path for name in DEBIAN_FONTS for path in sorted(_unpacked(name, work).rglob("*.ttf"))]


def _unpacked(package: str, work: Path) -> Path:
    """Unpack a Debian package under `work`, without installing it."""
    home = work / "packages" / package
    if not (home / "usr").exists():
        home.mkdir(parents=True, exist_ok=True)
        subprocess.run(["apt-get", "download", "-qq", package], cwd=home, check=True)
        subprocess.run(["dpkg", "-x", next(home.glob("*.deb")), home], check=True)
    return home / "usr/share"
