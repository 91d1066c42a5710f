"""OME-XML: the optics that it states, and pointing it at a new file's planes."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from xml.etree import ElementTree

from deblur_cli.base.errors import InputError
from deblur_cli.files.microscopy.optics import IMMERSIONS, channel_facts, known, voxel_sizes
from deblur_cli.image.source import Source

MICROMETRES = {"m": 1e6, "cm": 1e4, "mm": 1e3, "millimeter": 1e3, "nm": 1e-3, "nanometer": 1e-3, "Å": 1e-4}
MICROMETRES |= {"meter": 1e6, "centimeter": 1e4, "angstrom": 1e-4}
MICROMETRES |= dict.fromkeys(("µm", "μm", "um", "\\u00B5m", "micron", "microns", "micrometer"), 1.0)
_TYPES = {"float32": "float", "float64": "double"}


def optics(xml: str | bytes, number: int) -> dict[str, float]:
    """Return the voxel size and the optics that the XML states for the image of this number."""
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
    take("pixel_y", image.find("{*}Pixels"), "PhysicalSizeY")
    take("step", image.find("{*}Pixels"), "PhysicalSizeZ")
    if len(lenses) == 1:
        take("na", lenses[0], "LensNA")
        if lenses[0].get("Immersion") in IMMERSIONS:
            facts["index"] = IMMERSIONS[lenses[0].attrib["Immersion"]]
    take("index", used, "RefractiveIndex")
    found = known(**facts)
    for index, channel in enumerate(image.iterfind(".//{*}Channel")):
        facts = {}
        take("wavelength", channel, "EmissionWavelength", "nm")
        take("excitation", channel, "ExcitationWavelength", "nm")
        take("diameter", channel, "PinholeSize")
        take("magnification", lenses[0] if len(lenses) == 1 else None, "NominalMagnification")
        mode = " ".join(
            channel.get(name, "") for name in ("AcquisitionMode", "IlluminationType", "ContrastMethod")
        )
        found |= channel_facts(index, mode, found.get("na"), channel.get("Name"), **facts)
    return found


def standard_axes(axes: str) -> str:
    """Rename the axes to OME's T, C, Z, Y, X and S. The innermost other axis becomes Z, the next T."""
    free = [axis for axis in "ZTC" if axis not in axes]
    named = ""
    for axis in reversed(axes):
        if axis not in "TCZYXS" or axis in named:
            if not free:
                raise InputError(f"OME cannot hold the axes {axes}; write plain TIFF instead")
            axis = free.pop(0)
        named = axis + named
    return named


def described(pages: Sequence[Source]) -> str:
    """Return new XML, with voxel sizes and wavelengths, for images that had none."""
    import tifffile

    xml = tifffile.OmeXml(Creator="deblur")
    for page in pages:
        if page.pixels.dtype.name in ("int64", "uint64", "float16"):
            raise InputError(f"OME-TIFF cannot hold {page.pixels.dtype.name}; leave .ome out of the name")
        front = [
            (axis, size) for axis, size in zip(page.axes, page.pixels.shape, strict=True) if axis not in "YXS"
        ]
        axes, shape = zip(
            *front, *((axis, page.length(axis)) for axis in "YXS" if axis in page.axes), strict=True
        )
        stored = math.prod(size for _, size in front), 1, 1, *map(page.length, "YXS")
        sizes = {f"PhysicalSize{axis}": size for axis, size in voxel_sizes(page.facts).items()}
        colours = [page.facts.get(f"wavelength{number}") for number in range(page.length("C"))]
        channels = {"Channel": [{"EmissionWavelength": each} if each else {} for each in colours]}
        xml.addimage(page.pixels.dtype, shape, stored, axes=standard_axes("".join(axes)), **sizes, **channels)
    return str(xml.tostring())


def retyped(xml: bytes, pages: Sequence[Source]) -> bytes:
    """Return the XML with these images' sample types. XML that cannot be parsed passes as it is."""
    try:
        root = ElementTree.fromstring(xml)
    except (SyntaxError, LookupError, ValueError):
        return xml
    for pixels, page in zip(root.iterfind("{*}Image/{*}Pixels"), pages, strict=False):
        _set_type(pixels, page)
    return _text(root)


def repointed(xml: str, pages: Sequence[Source], order: str = "<") -> bytes:
    """Return the XML for these images' planes, stored one after another in one file."""
    root, first = ElementTree.fromstring(xml), 0
    root.attrib.pop("UUID", None)
    for pixels, page in zip(root.iterfind("{*}Image/{*}Pixels"), pages, strict=False):
        count = math.prod(page.pixels.shape) // math.prod(map(page.length, "YXS"))
        for old in pixels.findall("{*}TiffData"):
            pixels.remove(old)
        tag, channels = pixels.tag.removesuffix("Pixels") + "TiffData", pixels.findall("{*}Channel")
        pixels.insert(len(channels), ElementTree.Element(tag, IFD=str(first), PlaneCount=str(count)))
        # A palette or inks have become RGB.
        if channels and channels[0].get("SamplesPerPixel", "1") != str(page.length("S")):
            pixels.set("SizeC", str(len(channels) * page.length("S")))
            for channel in channels:
                channel.set("SamplesPerPixel", str(page.length("S")))
        _set_type(pixels, page)
        pixels.attrib.update(BigEndian=str(order == ">").lower(), Interleaved=str("S" in page.axes).lower())
        first += count
    return _text(root)


def _set_type(pixels: ElementTree.Element, page: Source) -> None:
    kind = _TYPES.get(page.pixels.dtype.name, page.pixels.dtype.name)
    if kind != pixels.get("Type"):
        pixels.attrib.pop("SignificantBits", None)
    pixels.set("Type", kind)


def _text(root: ElementTree.Element) -> bytes:
    ElementTree.register_namespace("", root.tag.removesuffix("OME").strip("{}"))
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
