"""Leica's LIF. It is read only, and each series is a page."""

from __future__ import annotations

import math
from typing import Any
from xml.etree import ElementTree

from deblur_cli.base.errors import InputError
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.files.microscopy.optics import SETTINGS_NOTE, channel_facts, known, split_pages


def read(opened: Opened) -> Document:
    """Read every series of a LIF file, each with its own voxel size and optics."""
    with require("liffile", "microscopes", "reading LIF").LifFile(opened.file) as file:
        images = [image for image in file.images if {"X", "Y"} <= set(image.sizes) and not image.is_flim]
        if not images:
            raise InputError("it has no series of XY pictures; export the one to restore as TIFF")
        opened.check_size((sum(image.nbytes for image in images),), 1)
        pages = [page for each in images for page in split_pages(each.asarray(), each.dims, _facts(each))]
        document = Document("lif", pages, notes=[SETTINGS_NOTE])
        if left := len(file.images) - len(images):
            document.notes.append(f"{left} series that are not XY pictures were left out")
        return document


def _facts(image: Any) -> dict[str, float]:
    places = {axis: image.coords.get(axis, ()) for axis in "XYZ"}
    pixel, pixel_y, step = (1e6 * abs(each[1] - each[0]) if len(each) > 1 else 0 for each in places.values())
    scanner = image.xml_element.find(".//Attachment/ATLConfocalSettingDefinition")
    settings = (
        image.xml_element.find(".//Attachment/ATLCameraSettingDefinition") if scanner is None else scanner
    )
    facts = known(pixel=pixel, pixel_y=pixel_y, step=step)
    if settings is None:
        return facts
    facts |= known(na=settings.get("NumericalAperture"), index=settings.get("RefractionIndex"))
    if scanner is None:
        channels = [
            (
                each.get("ContrastingMethodName", "").replace("TL-", "transmitted "),
                each.get("EmissionWavelength"),
                None,
            )
            for each in settings.iterfind(".//WideFieldChannelInfo")
        ]
    else:
        scans = image.xml_element.findall(".//LDM_Block_Sequential_List/ATLConfocalSettingDefinition") or [
            scanner
        ]
        channels = [channel for scan in scans for channel in _detectors(scan, scanner)]
    # Nothing ties a detector to a channel but their order.
    for number, (mode, wavelength, pinhole) in enumerate(
        channels * (len(channels) == image.sizes.get("C", 1))
    ):
        facts |= channel_facts(number, mode, facts.get("na"), wavelength=wavelength, pinhole=pinhole)
    return facts


def _detectors(scan: ElementTree.Element, scanner: ElementTree.Element) -> list[tuple[str, Any, Any]]:
    """Return each active detector's mode, wavelength and pinhole. A dye peaks near its band's blue end."""
    bands = {band.get("Channel"): band for each in (scanner, scan) for band in each.iterfind(".//MultiBand")}
    is_sted = scan.get("IsSTEDActive", scanner.get("IsSTEDActive")) == "1"
    mode = "sted" if is_sted else "confocal"
    found: list[tuple[str, Any, Any]] = []
    for detector in scan.iterfind(".//Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"))
        low, high = (
            math.nan if band is None else float(band.get(end, "nan")) for end in ("LeftWorld", "RightWorld")
        )
        found.append(
            (mode, min((low + high) / 2, low + 25), scan.get("PinholeAiry", scanner.get("PinholeAiry")))
        )
    return found
