"""The facts of a microscope, from what the formats call its parts."""

from __future__ import annotations

import contextlib
import math
import re
from typing import Any

IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
_UNMODELLED = re.compile(
    "photon|sted|spim|sheet|structured|sim\\b|airyscan|total|tirf|storm|palm|harmonic|sora"
)
_TRANSMITTED = re.compile("transmi|bright ?field|phase|dic\\b|dicontrast|dark ?field")


def known(**stated: Any) -> dict[str, float]:
    """Those that are positive numbers. Files hold blanks, zeros and −1 for what they do not know."""
    facts = {}
    for name, value in stated.items():
        with contextlib.suppress(TypeError, ValueError):
            facts[name] = float(value)
    return {name: value for name, value in facts.items() if 0 < value < math.inf}


def channel_facts(number: int, mode: str, na: float | None, **stated: Any) -> dict[str, float]:
    """`mode` is the file's words for how the channel was taken.

    Stated may be the `wavelength` and `excitation` in nm, the `pinhole` in Airy units, or else its
    `diameter` in µm with the objective's `magnification`.
    """
    facts, mode = known(**stated), mode.lower()
    diameter, magnification = facts.pop("diameter", 0), facts.pop("magnification", 0)
    if _TRANSMITTED.search(mode) or not 200 <= facts.get("wavelength", 0) <= 2000:
        return {}
    if _UNMODELLED.search(mode):
        facts["unmodelled"] = 1
    if "confocal" not in mode and (mode.strip() or not diameter):
        facts = {name: facts[name] for name in facts.keys() - {"pinhole", "excitation"}}
    elif "disk" in mode and diameter and magnification and na:
        facts.setdefault("pinhole", diameter / magnification / (1.22e-3 * facts["wavelength"] / na))
    else:
        # A scanner magnifies its pinhole by a factor that no file states, and is usually set to this.
        facts.setdefault("pinhole", 1)
    return {
        f"{name}{number}": min(value, 20) if name == "pinhole" else value for name, value in facts.items()
    }
