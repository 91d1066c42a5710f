"""Cut the XML of a multi-file OME-TIFF set down to the planes that one of its files holds."""

from __future__ import annotations

import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

import numpy as np
import tifffile

from deblur_cli.base import limits
from deblur_cli.files.opening import read_bytes


def own_part(xml: str, path: Path, page_count: int) -> str | None:
    """Return the XML of this file's planes, or None if it is alone or they form no regular stack."""
    root = ElementTree.fromstring(xml)
    uuid, pointer = root.get("UUID"), root.find("{*}BinaryOnly")
    if pointer is not None:
        # The set's XML is in a file of its own, or in the first TIFF.
        other = path.with_name(Path(pointer.attrib["MetadataFile"]).name)
        if not other.is_file():
            return None
        is_xml = other.suffix.lower() in (".ome", ".xml")
        root = ElementTree.fromstring(
            read_bytes(other, limits.TABLE_BYTES) if is_xml else tifffile.tiffcomment(other)
        )

    def is_here(entry: Element) -> bool:
        file = entry.find("{*}UUID")
        return file is None or (
            (file.text or "").strip() == uuid if uuid else file.get("FileName") == path.name
        )

    here = [is_here(entry) for entry in root.iterfind(".//{*}TiffData")]
    if not any(here) or (all(here) and pointer is None):
        return None
    for image in root.findall("{*}Image"):
        (pixels,) = image.findall("{*}Pixels")
        for entry in pixels.findall("{*}TiffData"):
            if is_here(entry):
                del entry[:]
            else:
                pixels.remove(entry)
        if pixels.find("{*}TiffData") is None:
            _remove_image(root, image)
        elif not _cut_down(pixels, page_count):
            return None
    return ElementTree.tostring(root, "unicode")


def _cut_down(pixels: Element, page_count: int) -> bool:
    """Keep only the indices along C, Z and T that the TiffData cover. Return whether they are a full grid."""
    channels, axes = pixels.findall("{*}Channel"), pixels.get("DimensionOrder", "XYCZT")[:1:-1]
    shape = [(axis == "C" and len(channels)) or int(pixels.get(f"Size{axis}", 1)) for axis in axes]
    planes: set[int] = set()
    for entry in pixels.findall("{*}TiffData"):
        start = int(np.ravel_multi_index([int(entry.get(f"First{axis}", 0)) for axis in axes], shape))
        count = int(entry.get("PlaneCount", 1 if "IFD" in entry.attrib else page_count))
        planes.update(range(start, min(start + min(count, page_count), math.prod(shape))))
    indices = np.unravel_index(list(planes), shape)
    kept = {axis: sorted(set(each.tolist())) for axis, each in zip(axes, indices, strict=True)}
    if math.prod(map(len, kept.values())) != len(planes):
        return False
    samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
    for axis in axes:
        pixels.set(f"Size{axis}", str(len(kept[axis]) * (samples if axis == "C" else 1)))
    for number, channel in enumerate(channels):
        if number not in kept["C"]:
            pixels.remove(channel)
    for tag, prefix in (("{*}TiffData", "First"), ("{*}Plane", "The")):
        for element in pixels.findall(tag):
            try:
                for axis in axes:
                    element.set(prefix + axis, str(kept[axis].index(int(element.get(prefix + axis, 0)))))
            except ValueError:
                pixels.remove(element)
    return True


def _remove_image(root: Element, image: Element) -> None:
    root.remove(image)
    for parent in root.findall(".//{*}ImageRef/.."):
        for reference in parent.findall("{*}ImageRef"):
            if reference.get("ID") == image.get("ID"):
                parent.remove(reference)
