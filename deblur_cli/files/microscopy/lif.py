"""Read Leica's LIF, through liffile. Each series is a page."""

from __future__ import annotations

from collections.abc import Iterator
from typing import Any
from xml.etree.ElementTree import Element

from deblur_cli.base.errors import InputError
from deblur_cli.files.document import Document, OpenFile, require
from deblur_cli.files.microscopy.optics import SETTINGS_NOTE, channel_facts, known, split_pages

# A dye's emission peaks about this many nm above the blue end of its detector's band.
_PEAK_NM = 25


def read(opened: OpenFile) -> Document:
    """Read every series of a LIF file, each with its own voxel size and optics."""
    with require("liffile", "microscopes", "reading LIF").LifFile(opened.file) as file:
        images = [image for image in file.images if {"X", "Y"} <= set(image.sizes) and not image.is_flim]
        if not images:
            raise InputError("it has no series of XY pictures; export the one to restore as TIFF")
        opened.check_size([sum(image.nbytes for image in images)])
        pages = [page for each in images for page in split_pages(each.asarray(), each.dims, _facts(each))]
        document = Document("lif", pages, [SETTINGS_NOTE])
        if left := len(file.images) - len(images):
            document.notes.append(f"{left} series that are not XY pictures were left out")
        return document


def _facts(image: Any) -> dict[str, float]:
    places = (image.coords.get(axis, ()) for axis in "XYZ")
    pixel, pixel_y, step = (len(metres) > 1 and 1e6 * abs(metres[1] - metres[0]) for metres in places)
    facts, xml = known(pixel=pixel, pixel_y=pixel_y, step=step), image.xml_element
    if (settings := xml.find(".//Attachment/ATLConfocalSettingDefinition")) is not None:
        scans = xml.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [settings]
        channels = [channel for scan in scans for channel in _detectors(scan, settings)]
    elif (settings := xml.find(".//Attachment/ATLCameraSettingDefinition")) is not None:
        channels = [
            {
                "mode": each.get("ContrastingMethodName", "").replace("TL-", "transmitted "),
                "wavelength": each.get("EmissionWavelength"),
            }
            for each in settings.iter("WideFieldChannelInfo")
        ]
    else:
        return facts
    facts |= known(na=settings.get("NumericalAperture"), index=settings.get("RefractionIndex"))
    # Nothing ties a detector to a channel but their order.
    if len(channels) == image.sizes.get("C", 1):
        for number, channel in enumerate(channels):
            facts |= channel_facts(number, na=facts.get("na"), **channel)
    return facts


def _detectors(scan: Element, scanner: Element) -> Iterator[dict[str, Any]]:
    """Yield the mode, wavelength and pinhole of each active detector. A scan overrides its scanner."""
    bands = {band.get("Channel"): band.attrib for each in (scanner, scan) for band in each.iter("MultiBand")}
    settings = scanner.attrib | scan.attrib
    for detector in scan.iterfind(".//Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"), {})
        low, high = (float(band.get(end, "nan")) for end in ("LeftWorld", "RightWorld"))
        yield {
            "mode": "sted" if settings.get("IsSTEDActive") == "1" else "confocal",
            "wavelength": min((low + high) / 2, low + _PEAK_NM),
            "pinhole": settings.get("PinholeAiry"),
        }
