"""Nikon's ND2, Zeiss's CZI and Leica's LIF. All are read only; each position or series is a page."""

from __future__ import annotations

import math
from typing import Any
from xml.etree import ElementTree

import numpy as np

from deblur_cli.base.errors import InputError
from deblur_cli.base.types import Array
from deblur_cli.files.document import Document, Opened, require
from deblur_cli.files.optics import IMMERSIONS, channel_facts, known
from deblur_cli.image.source import Source


def read_nd2(opened: Opened) -> Document:
    with require("nd2", "microscopes", "reading ND2").ND2File(opened.path or opened.file) as file:
        opened.check_size(file.shape, file.dtype.itemsize)
        facts: dict[str, float] = {}
        for number, each in enumerate(file.metadata.channels or ()):
            lens, light, volume = each.microscope, each.channel, each.volume
            (pixel, _, step) = np.where(volume.axesCalibrated, volume.axesCalibration, 0)
            na, index = lens.objectiveNumericalAperture, lens.immersionRefractiveIndex
            facts |= known(pixel=pixel, step=step * ("Z" in file.sizes), na=na, index=index)
            facts |= channel_facts(
                number,
                " ".join(lens.modalityFlags),
                facts.get("na"),
                wavelength=light.emissionLambdaNm,
                excitation=light.excitationLambdaNm,
                diameter=lens.pinholeDiameterUm,
                magnification=lens.objectiveMagnification,
            )
        # A single frame would else be a view of the closed file.
        return _document("nd2", _pages(np.array(file.asarray()), "".join(file.sizes), facts))


def read_czi(opened: Opened) -> Document:
    with require("czifile", "microscopes", "reading CZI").CziFile(opened.file, multifile=False) as file:
        opened.check_size(file.shape, file.dtype.itemsize)
        # Its S is the scene, and 0 the colour sample.
        axes = file.axes.replace("S", "P").replace("0", "S")
        facts = _czi_facts(ElementTree.fromstring(file.metadata() or "<ImageDocument/>"))
        return _document("czi", _pages(file.asarray(max_workers=1), axes, facts))


def _czi_facts(root: ElementTree.Element) -> dict[str, float]:
    metres = known(**{axis: root.findtext(f".//Scaling//Distance[@Id='{axis}']/Value") for axis in "XZ"})
    lens = ".//Information/Instrument/Objectives/Objective/"
    index = root.findtext(".//ObjectiveSettings/RefractiveIndex") or root.findtext(
        lens + "ImmersionRefractiveIndex"
    )
    facts = known(
        pixel=1e6 * metres.get("X", 0),
        step=1e6 * metres.get("Z", 0),
        na=root.findtext(lens + "LensNA"),
        index=index or IMMERSIONS.get(root.findtext(lens + "Immersion", "")),
    )
    for number, channel in enumerate(root.iterfind(".//Information/Image/Dimensions/Channels/Channel")):
        facts |= channel_facts(
            number,
            " ".join(
                channel.findtext(name, "") for name in ("AcquisitionMode", "ContrastMethod", "ChannelType")
            ),
            facts.get("na"),
            wavelength=channel.findtext("EmissionWavelength"),
            excitation=channel.findtext("ExcitationWavelength"),
            pinhole=channel.findtext("PinholeSizeAiry"),
            diameter=channel.findtext("PinholeSize"),
            magnification=root.findtext(lens + "NominalMagnification"),
        )
    return facts


def read_lif(opened: Opened) -> Document:
    with require("liffile", "microscopes", "reading LIF").LifFile(opened.file) as file:
        images = [image for image in file.images if {"X", "Y"} <= set(image.sizes) and not image.is_flim]
        if not images:
            raise InputError("it has no series of XY pictures; export the one to restore as TIFF")
        opened.check_size((sum(image.nbytes for image in images),), 1)
        pages = [page for each in images for page in _pages(each.asarray(), each.dims, _lif_facts(each))]
        document = _document("lif", pages)
        if left := len(file.images) - len(images):
            document.notes.append(f"{left} series that are not XY pictures were left out")
        return document


def _lif_facts(image: Any) -> dict[str, float]:
    places = {axis: image.coords.get(axis, ()) for axis in "XZ"}
    pixel, step = (1e6 * abs(each[1] - each[0]) if len(each) > 1 else 0 for each in places.values())
    scanner = image.xml_element.find(".//Attachment/ATLConfocalSettingDefinition")
    settings = (
        image.xml_element.find(".//Attachment/ATLCameraSettingDefinition") if scanner is None else scanner
    )
    if settings is None:
        return known(pixel=pixel, step=step)
    facts = known(
        pixel=pixel, step=step, na=settings.get("NumericalAperture"), index=settings.get("RefractionIndex")
    )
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
    found: list[tuple[str, Any, Any]] = []
    for detector in scan.iterfind(".//Detector[@IsActive='1']"):
        band = bands.get(detector.get("Channel"))
        low, high = (
            math.nan if band is None else float(band.get(end, "nan")) for end in ("LeftWorld", "RightWorld")
        )
        found.append(
            ("confocal", min((low + high) / 2, low + 25), scan.get("PinholeAiry", scanner.get("PinholeAiry")))
        )
    return found


def _pages(pixels: Array, axes: Any, facts: dict[str, float]) -> list[Source]:
    """A page for each index of the axes that OME lacks."""
    kept = [number for axis in "TCZYXS" for number, name in enumerate(axes) if name == axis]
    kept = [number for number in kept if pixels.shape[number] > 1 or axes[number] in "YX"]
    others = [number for number in range(pixels.ndim) if number not in kept]
    pixels, names = pixels.transpose(others + kept), "".join(axes[number] for number in kept)
    return [
        Source(pixels[index], names, measurement="a microscope's file", facts=facts)
        for index in np.ndindex(pixels.shape[: len(others)])
    ]


def _document(name: str, pages: list[Source]) -> Document:
    return Document(
        name, pages, notes=["of the microscope's settings, only voxel sizes and wavelengths are kept"]
    )
