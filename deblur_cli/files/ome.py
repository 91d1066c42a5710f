"""OME-XML: the optics that it states, and pointing it at a new file's planes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from xml.etree import ElementTree

from deblur_cli.image.source import Source

MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "millimeter": 1e3, "nm": 1e-3, "nanometer": 1e-3, "Å": 1e-4}
MICROMETRES |= dict.fromkeys(("µm", "μm", "um", "\\u00B5m", "micron", "microns", "micrometer"), 1.0)
_IMMERSIONS = {"Oil": 1.515, "Water": 1.333, "WaterDipping": 1.333, "Glycerol": 1.47, "Air": 1.0}
_TYPES = {"float32": "float", "float64": "double"}


def optics(xml: str, number: int) -> dict[str, float]:
    root, facts = ElementTree.fromstring(xml), {}
    image = root.findall("{*}Image")[number]
    used = image.find("{*}ObjectiveSettings")
    lenses = [
        lens for lens in root.iterfind(".//{*}Objective") if used is None or lens.get("ID") == used.get("ID")
    ]

    def take(key: str, element: ElementTree.Element | None, name: str, unit: str = "um") -> None:
        stated = {} if element is None else element.attrib
        with contextlib.suppress(ValueError, KeyError):
            facts[key] = (
                float(stated[name]) * MICROMETRES[stated.get(f"{name}Unit", unit)] / MICROMETRES[unit]
            )

    take("pixel", image.find("{*}Pixels"), "PhysicalSizeX")
    take("step", image.find("{*}Pixels"), "PhysicalSizeZ")
    if len(lenses) == 1:
        take("na", lenses[0], "LensNA")
        if lenses[0].get("Immersion") in _IMMERSIONS:
            facts["index"] = _IMMERSIONS[lenses[0].attrib["Immersion"]]
    take("index", used, "RefractiveIndex")
    for index, channel in enumerate(image.iterfind(".//{*}Channel")):
        take(f"wavelength{index}", channel, "EmissionWavelength", "nm")
    return {key: value for key, value in facts.items() if 0 < value < math.inf}


def repointed(xml: str, pages: Sequence[Source]) -> bytes:
    """The same description, for these images' planes stored one after another in one file."""
    root, first = ElementTree.fromstring(xml), 0
    space = root.tag.removesuffix("OME")
    ElementTree.register_namespace("", space.strip("{}"))
    root.attrib.pop("UUID", None)
    for pixels, page in zip(root.iterfind("{*}Image/{*}Pixels"), pages, strict=False):
        count = math.prod(page.pixels.shape) // math.prod(map(page.length, "YXS"))
        for old in pixels.findall("{*}TiffData"):
            pixels.remove(old)
        planes = ElementTree.Element(f"{space}TiffData", IFD=str(first), PlaneCount=str(count))
        pixels.insert(len(pixels.findall("{*}Channel")), planes)
        kind = _TYPES.get(page.pixels.dtype.name, page.pixels.dtype.name)
        if kind != pixels.get("Type"):
            pixels.attrib.pop("SignificantBits", None)
        pixels.attrib.update(Type=kind, BigEndian="false", Interleaved=str("S" in page.axes).lower())
        first += count
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
