"""Nikon's ND2 and Leica's LIF. Both are read only; each position or series is a page."""

from __future__ import annotations

import math
from typing import Any
from xml.etree import ElementTree

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.files.optics import channel_facts, known
from deblur_cli.image.source import Source

SETTINGS_NOTE = "of the microscope's settings, only voxel sizes and wavelengths are kept"


def read_nd2(opened: Opened) -> Document:
    """Read every position of an ND2 file, with the optics of each channel."""
    with require("nd2", "microscopes", "reading ND2").ND2File(opened.path or opened.file) as file:
        opened.check_size(file.shape, file.dtype.itemsize)
        facts: dict[str, float] = {}
        for number, each in enumerate(file.metadata.channels or ()):
            lens, light, volume = each.microscope, each.channel, each.volume
            (pixel, pixel_y, step) = np.where(volume.axesCalibrated, volume.axesCalibration, 0)
            na, index = lens.objectiveNumericalAperture, lens.immersionRefractiveIndex
            facts |= known(pixel=pixel, pixel_y=pixel_y, step=step * ("Z" in file.sizes), na=na, index=index)
            facts |= channel_facts(
                number,
                " ".join(lens.modalityFlags),
                facts.get("na"),
                name=light.name,
                wavelength=light.emissionLambdaNm,
                excitation=light.excitationLambdaNm,
                diameter=lens.pinholeDiameterUm,
                magnification=lens.objectiveMagnification,
            )
        # A single frame would else be a view of the closed file.
        pages = split_pages(np.array(file.asarray()), "".join(file.sizes), facts)
        return Document("nd2", pages, notes=[SETTINGS_NOTE])


def read_lif(opened: Opened) -> Document:
    """Read every series of a LIF file, each with its own voxel size and optics."""
    with require("liffile", "microscopes", "reading LIF").LifFile(opened.file) as file:
        images = [image for image in file.images if {"X", "Y"} <= set(image.sizes) and not image.is_flim]
        if not images:
            raise InputError("it has no series of XY pictures; export the one to restore as TIFF")
        opened.check_size((sum(image.nbytes for image in images),), 1)
        pages = [page for each in images for page in split_pages(each.asarray(), each.dims, _lif_facts(each))]
        document = Document("lif", pages, notes=[SETTINGS_NOTE])
        if left := len(file.images) - len(images):
            document.notes.append(f"{left} series that are not XY pictures were left out")
        return document


def _lif_facts(image: Any) -> dict[str, float]:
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
    """The mode, wavelength and pinhole of each that is on. A dye peaks near the blue end of its band."""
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


def split_pages(pixels: Array, axes: Any, facts: dict[str, float]) -> list[Source]:
    """Return a page for each index along the axes that OME lacks, such as the stage position."""
    kept = [number for axis in "TCZYXS" for number, name in enumerate(axes) if name == axis]
    kept = [number for number in kept if pixels.shape[number] > 1 or axes[number] in "YX"]
    others = [number for number in range(pixels.ndim) if number not in kept]
    pixels, names = pixels.transpose(others + kept), "".join(axes[number] for number in kept)
    return [
        Source(pixels[index], names, measurement="a microscope's file", facts=facts)
        for index in np.ndindex(pixels.shape[: len(others)])
    ]
