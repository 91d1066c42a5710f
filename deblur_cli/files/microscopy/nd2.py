"""Read Nikon's ND2, through the library of that name. Each stage position is a page."""

from __future__ import annotations

import numpy as np

from deblur_cli.files.document import Document, OpenFile, require
from deblur_cli.files.microscopy.optics import SETTINGS_NOTE, channel_facts, known, split_pages


def read(opened: OpenFile) -> Document:
    """Read every position of an ND2 file, with the optics of each channel."""
    with require("nd2", "microscopes", "reading ND2").ND2File(opened.path) as file:
        opened.check_size(file.shape, file.dtype.itemsize)
        facts: dict[str, float] = {}
        for number, each in enumerate(file.metadata.channels or ()):
            lens, light, volume = each.microscope, each.channel, each.volume
            pixel, pixel_y, step = np.where(volume.axesCalibrated, volume.axesCalibration, 0)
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
        return Document(
            "nd2", split_pages(np.array(file.asarray()), list(file.sizes), facts), [SETTINGS_NOTE]
        )
