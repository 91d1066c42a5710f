"""An OME-TIFF that is one file of a set. Its XML is cut down to the planes that it holds itself."""

from __future__ import annotations

import itertools
import math
from pathlib import Path
from xml.etree import ElementTree
from xml.etree.ElementTree import Element

Position = tuple[int, ...]
_AXES = "CZT"
_MOST_XML = 2**28


def own_part(xml: str, path: Path | None, pages: int) -> str | None:
    """Return the XML of this file's planes, or None if it is alone or they form no regular stack."""
    root = ElementTree.fromstring(xml)
    uuid, name = root.get("UUID"), path and path.name
    if (pointer := root.find("{*}BinaryOnly")) is not None and path:
        root = _companion(path.with_name(Path(pointer.get("MetadataFile", "")).name))

    def is_here(entry: Element) -> bool:
        file = entry.find("{*}UUID")
        return file is None or ((file.text or "").strip() == uuid if uuid else file.get("FileName") == name)

    here = [is_here(entry) for entry in root.iterfind(".//{*}TiffData")]
    if not any(here) or (all(here) and pointer is None):
        return None
    for image in root.findall("{*}Image"):
        for pixels in image.findall("{*}Pixels"):
            entries = filter(is_here, pixels.findall("{*}TiffData"))
            if not (planes := {at: page for entry in entries for at, page in _planes(pixels, entry, pages)}):
                _remove_image(root, image)
            elif not _cut_down(pixels, planes):
                return None
    return ElementTree.tostring(root, "unicode")


def _companion(path: Path) -> Element:
    """Return the set's XML, from a file of its own or from the first TIFF."""
    if not path.is_file():
        return Element("OME")
    if path.suffix.lower() in (".ome", ".xml"):
        with path.open("rb") as file:
            return ElementTree.fromstring(file.read(_MOST_XML))
    import tifffile

    with tifffile.TiffFile(path) as tiff:
        return ElementTree.fromstring(tiff.pages.first.description)


def _planes(pixels: Element, entry: Element, pages: int) -> list[tuple[Position, int]]:
    sizes = {axis: max(int(pixels.get(f"Size{axis}", 1)), 1) for axis in _AXES}
    sizes["C"] = len(pixels.findall("{*}Channel")) or sizes["C"]
    strides, total = {}, 1
    for axis in pixels.get("DimensionOrder", "XYCZT")[2:]:
        strides[axis], total = total, total * sizes[axis]
    start = sum(int(entry.get(f"First{axis}", 0)) * strides[axis] for axis in _AXES)
    first, count = (
        int(entry.get("IFD", 0)),
        int(entry.get("PlaneCount", 1 if "IFD" in entry.attrib else pages)),
    )
    return [
        (tuple((start + step) // strides[axis] % sizes[axis] for axis in _AXES), first + step)
        for step in range(min(count, pages, total - start))
    ]


def _cut_down(pixels: Element, planes: dict[Position, int]) -> bool:
    kept = [sorted(set(indices)) for indices in zip(*planes, strict=True)]
    if math.prod(map(len, kept)) != len(planes):
        return False
    renumbered = dict(
        zip(itertools.product(*kept), itertools.product(*(range(len(k)) for k in kept)), strict=True)
    )
    channels = pixels.findall("{*}Channel")
    samples = int(channels[0].get("SamplesPerPixel", 1)) if channels else 1
    pixels.attrib.update(SizeC=str(len(kept[0]) * samples), SizeZ=str(len(kept[1])), SizeT=str(len(kept[2])))
    for child in [*pixels.findall("{*}TiffData"), *(c for n, c in enumerate(channels) if n not in kept[0])]:
        pixels.remove(child)
    for plane in pixels.findall("{*}Plane"):
        if new := renumbered.get(tuple(int(plane.get(f"The{axis}", 0)) for axis in _AXES)):
            plane.attrib.update({f"The{axis}": str(index) for axis, index in zip(_AXES, new, strict=True)})
        else:
            pixels.remove(plane)
    tag, after = pixels.tag.removesuffix("Pixels") + "TiffData", len(pixels.findall("{*}Channel"))
    pixels[after:after] = [
        Element(
            tag,
            {f"First{a}": str(i) for a, i in zip(_AXES, new, strict=True)},
            IFD=str(planes[old]),
            PlaneCount="1",
        )
        for old, new in renumbered.items()
    ]
    return True


def _remove_image(root: Element, image: Element) -> None:
    root[:] = [child for child in root if child is not image]
    for parent in root.findall(".//{*}ImageRef/.."):
        parent[:] = [c for c in parent if not (c.tag.endswith("ImageRef") and c.get("ID") == image.get("ID"))]
