"""What the microscopes' formats share: their optics under one set of names, and their axes."""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.source import Source

SETTINGS_NOTE = "of the microscope's settings, only voxel sizes and wavelengths are kept"
IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
_UNMODELLED = re.compile(
    "photon|sted|spim|sheet|structured|sim\\b|airyscan|total|tirf|storm|palm|harmonic|sora|livesr|rcm|vcs"
)
# Some programs state the technique only in the channel's name, as in "488 SIM".
_UNMODELLED_NAME = re.compile("(?<![a-z])(i?sim|sted|tirf|d?storm|palm|airyscan|sora)(?![a-z])")
_TRANSMITTED = re.compile("transmi|bright ?field|phase|dic\\b|dicontrast|dark ?field")


def known(**stated: Any) -> dict[str, float]:
    """Return the values that are positive numbers. Files hold blanks, 0 and −1 for what is unknown."""
    facts = {}
    for name, value in stated.items():
        with contextlib.suppress(TypeError, ValueError):
            facts[name] = float(value)
    return {name: value for name, value in facts.items() if 0 < value < math.inf}


def channel_facts(
    number: int, mode: str, na: float | None, name: str | None = None, **stated: Any
) -> dict[str, float]:
    """Return one channel's optics, under keys that end in its number.

    `mode` is the file's words for how the channel was taken, and `name` is its label. Stated may be the
    `wavelength` and `excitation` in nm, the `pinhole` in Airy units, or else its `diameter` in µm with the
    objective's `magnification`. The diameter is passed on only where the pinhole had to be assumed.
    """
    facts, mode = known(**stated), mode.lower()
    diameter, magnification = facts.pop("diameter", 0), facts.pop("magnification", 0)
    if _TRANSMITTED.search(mode) or not 200 <= facts.get("wavelength", 0) <= 2000:
        return {}
    if _UNMODELLED.search(mode) or _UNMODELLED_NAME.search((name or "").lower()):
        facts["unmodelled"] = 1
    if "confocal" not in mode and (mode.strip() or not diameter):
        facts = {key: facts[key] for key in facts.keys() - {"pinhole", "excitation"}}
    elif "disk" in mode and diameter and magnification and na:
        facts.setdefault("pinhole", diameter / magnification / (1.22e-3 * facts["wavelength"] / na))
    elif "pinhole" not in facts:
        # A scanner magnifies its pinhole by a factor that no file states, and is usually set to this.
        facts |= known(pinhole=1, diameter=diameter)
    return {f"{key}{number}": min(value, 20) if key == "pinhole" else value for key, value in facts.items()}


def voxel_sizes(facts: Mapping[str, float]) -> dict[str, float]:
    """Return the stated size of a voxel along X, Y and Z, in µm. Pixels are square unless stated."""
    return known(X=facts.get("pixel"), Y=facts.get("pixel_y", facts.get("pixel")), Z=facts.get("step"))


def split_pages(pixels: Array, axes: Any, facts: dict[str, float]) -> list[Source]:
    """Return a page for each index along the axes that OME lacks, such as the stage position."""
    kept = [number for axis in "TCZYXS" for number, name in enumerate(axes) if name == axis]
    kept = [number for number in kept if pixels.shape[number] > 1 or axes[number] in "YX"]
    others = [number for number in range(pixels.ndim) if number not in kept]
    pixels, names = pixels.transpose(others + kept), "".join(axes[number] for number in kept)
    return [
        Source(pixels[index], names, measurement="a microscope's file", is_micrograph=True, facts=facts)
        for index in np.ndindex(pixels.shape[: len(others)])
    ]
