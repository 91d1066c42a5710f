"""What the microscopes' formats share: their optics under one set of names, and their axes.

The optics are a `Source`'s facts: `pixel`, `pixel_y` and `step` in µm, the numerical aperture `na`, the
immersion's refractive `index`, and those of `channel_facts` for each channel.
"""

from __future__ import annotations

import contextlib
import math
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from deblur_cli.base.types import Array
from deblur_cli.image.source import Source

SETTINGS_NOTE = "of the microscope's settings, only voxel sizes and wavelengths are kept"
IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
"""The refractive index of each medium."""
MICROMETRES = {
    "m": 1e6, "meter": 1e6, "cm": 1e4, "centimeter": 1e4, "mm": 1e3, "millimeter": 1e3,
    "µm": 1, "μm": 1, "um": 1, "\\u00B5m": 1, "micron": 1, "microns": 1, "micrometer": 1,
    "nm": 1e-3, "nanometer": 1e-3, "Å": 1e-4, "angstrom": 1e-4,
}  # fmt: skip
"""The length of each unit, as OME, OME-Zarr and ImageJ spell them."""
# The techniques whose PSF is neither the widefield nor the confocal one.
_UNMODELLED = re.compile(
    "photon|sted|spim|sheet|structured|sim\\b|airyscan|total|tirf|storm|palm|harmonic|sora|livesr|rcm|vcs"
)
# Some programs state the technique only in the channel's name, as in "488 SIM".
_UNMODELLED_NAME = re.compile("(?<![a-z])(i?sim|sted|tirf|d?storm|palm|airyscan|sora)(?![a-z])")
_TRANSMITTED = re.compile("transmi|bright ?field|phase|dic\\b|dicontrast|dark ?field")
# A wavelength outside these is a placeholder, or in another unit.
_SHORTEST_NM, _LONGEST_NM = 200, 2000
# A pinhole of more Airy units than this is as good as none.
_OPEN_PINHOLE = 20


def known(**stated: Any) -> dict[str, float]:
    """Return the values that are positive numbers. Files hold blanks, 0 and −1 for what is unknown."""
    facts = {}
    for name, value in stated.items():
        with contextlib.suppress(TypeError, ValueError):
            if 0 < float(value) < math.inf:
                facts[name] = float(value)
    return facts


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
    wavelength = facts.get("wavelength", 0)
    if _TRANSMITTED.search(mode) or not _SHORTEST_NM <= wavelength <= _LONGEST_NM:
        return {}
    if "confocal" not in mode and (mode.strip() or not diameter):
        facts = {"wavelength": wavelength}
    elif "pinhole" not in facts and "disk" in mode and diameter and magnification and na:
        # An Airy unit is 1.22 λ / NA.
        facts["pinhole"] = diameter / magnification / (1.22e-3 * wavelength / na)
    elif "pinhole" not in facts:
        # A scanner magnifies its pinhole by a factor that no file states, and is usually set to this.
        facts |= known(pinhole=1, diameter=diameter)
    if _UNMODELLED.search(mode) or _UNMODELLED_NAME.search((name or "").lower()):
        facts["unmodelled"] = 1
    return {
        f"{key}{number}": min(value, _OPEN_PINHOLE) if key == "pinhole" else value
        for key, value in facts.items()
    }


def voxel_sizes(facts: Mapping[str, float]) -> dict[str, float]:
    """Return the stated size of a voxel along X, Y and Z, in µm. Pixels are square unless stated."""
    return known(X=facts.get("pixel"), Y=facts.get("pixel_y", facts.get("pixel")), Z=facts.get("step"))


def split_pages(pixels: Array, axes: Sequence[str], facts: dict[str, float]) -> list[Source]:
    """Return a page for each index along the axes that OME lacks, such as the stage position."""
    kept = [number for axis in "TCZYXS" for number, name in enumerate(axes) if name == axis]
    kept = [number for number in kept if pixels.shape[number] > 1 or axes[number] in "YX"]
    pixels, names = np.moveaxis(pixels, kept, range(-len(kept), 0)), "".join(axes[number] for number in kept)
    return [
        Source(pixels[index], names, measurement="a microscope's file", is_micrograph=True, facts=facts)
        for index in np.ndindex(pixels.shape[: -len(kept)])
    ]
