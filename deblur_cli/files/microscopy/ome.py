"""OME-XML: the optics that it states, and making it describe a new file's planes."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import tifffile

from deblur_cli.base.errors import InputError
from deblur_cli.files.microscopy.optics import IMMERSIONS, MICROMETRES, channel_facts, known, voxel_sizes
from deblur_cli.image.source import Source

_TYPES = {"float32": "float", "float64": "double"}


def optics(xml: str | bytes, number: int) -> dict[str, float]:
    """Return the voxel size and the optics that the XML states for the image of this number."""
    root = ElementTree.fromstring(xml)
    image = root.findall("{*}Image")[number]
    pixels, used = (_attributes(image, tag) for tag in ("Pixels", "ObjectiveSettings"))
    lenses = [
        each for each in root.iterfind(".//{*}Objective") if not used or each.get("ID") == used.get("ID")
    ]
    lens = lenses[0].attrib if len(lenses) == 1 else {}
    pixel, pixel_y, step = (_length(pixels, f"PhysicalSize{axis}", "um") for axis in "XYZ")
    index = used.get("RefractiveIndex") or IMMERSIONS.get(lens.get("Immersion", ""))
    facts = known(pixel=pixel, pixel_y=pixel_y, step=step, na=lens.get("LensNA"), index=index)
    for place, channel in enumerate(image.iterfind(".//{*}Channel")):
        facts |= channel_facts(
            place,
            " ".join(
                channel.get(name, "") for name in ("AcquisitionMode", "IlluminationType", "ContrastMethod")
            ),
            facts.get("na"),
            channel.get("Name"),
            wavelength=_length(channel, "EmissionWavelength", "nm"),
            excitation=_length(channel, "ExcitationWavelength", "nm"),
            diameter=_length(channel, "PinholeSize", "um"),
            magnification=lens.get("NominalMagnification"),
        )
    return facts


def _attributes(parent: Element, tag: str) -> dict[str, str]:
    return next((child.attrib for child in parent.iterfind("{*}" + tag)), {})


def _length(attributes: Any, name: str, unit: str) -> float | None:
    """Return a length in `unit`, which is also what it is stated in unless it names its own."""
    try:
        return (
            float(attributes.get(name)) * MICROMETRES[attributes.get(f"{name}Unit", unit)] / MICROMETRES[unit]
        )
    except (TypeError, ValueError, KeyError):
        return None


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


def new_xml(pages: Sequence[Source]) -> str:
    """Return XML with the voxel sizes and wavelengths of images whose last axes are Y, X and any S."""
    xml = tifffile.OmeXml(Creator="deblur")
    for page in pages:
        dtype = page.pixels.dtype
        if dtype.name in ("int64", "uint64", "float16"):
            raise InputError(f"OME-TIFF cannot hold {dtype.name}; leave .ome out of the name")
        stored = _plane_count(page), 1, 1, *map(page.length, "YXS")
        sizes = {f"PhysicalSize{axis}": size for axis, size in voxel_sizes(page.facts).items()}
        channels = [
            known(EmissionWavelength=page.facts.get(f"wavelength{n}")) for n in range(page.length("C"))
        ]
        xml.addimage(
            dtype, page.pixels.shape, stored, axes=standard_axes(page.axes), Channel=channels, **sizes
        )
    return xml.tostring()


def for_zarr(xml: bytes, pages: Sequence[Source]) -> bytes:
    """Return the XML with these images' sample types. XML that cannot be parsed passes as it is."""
    try:
        return _to_bytes(_with_types(xml, pages)[0])
    except (SyntaxError, LookupError, ValueError):
        return xml


def for_tiff(xml: str, pages: Sequence[Source], byte_order: str) -> bytes:
    """Return the XML for these images' planes, stored one after another in one file."""
    (root, images), first = _with_types(xml, pages), 0
    root.attrib.pop("UUID", None)
    for pixels, page in images:
        for old in pixels.findall("{*}TiffData"):
            pixels.remove(old)
        count, samples, channels = _plane_count(page), page.length("S"), pixels.findall("{*}Channel")
        tag = pixels.tag.removesuffix("Pixels") + "TiffData"
        pixels.insert(len(channels), Element(tag, IFD=str(first), PlaneCount=str(count)))
        first += count
        # A palette or inks have become RGB.
        if channels and channels[0].get("SamplesPerPixel", "1") != str(samples):
            pixels.set("SizeC", str(len(channels) * samples))
            for channel in channels:
                channel.set("SamplesPerPixel", str(samples))
        pixels.set("BigEndian", "true" if byte_order == ">" else "false")
        pixels.set("Interleaved", "true" if "S" in page.axes else "false")
    return _to_bytes(root)


def _plane_count(page: Source) -> int:
    return math.prod(page.pixels.shape[: page.axes.index("Y")])


def _with_types(xml: str | bytes, pages: Sequence[Source]) -> tuple[Element, list[tuple[Element, Source]]]:
    """Parse the XML and give it the pages' sample types. Also return each page with its Pixels element."""
    root = ElementTree.fromstring(xml)
    images = list(zip(root.iterfind("{*}Image/{*}Pixels"), pages, strict=False))
    for pixels, page in images:
        name = page.pixels.dtype.name
        if (kind := _TYPES.get(name, name)) != pixels.get("Type"):
            pixels.attrib.pop("SignificantBits", None)
            pixels.set("Type", kind)
    return root, images


def _to_bytes(root: Element) -> bytes:
    ElementTree.register_namespace("", root.tag.removesuffix("OME").strip("{}"))
    return ElementTree.tostring(root, "utf-8", xml_declaration=True)
