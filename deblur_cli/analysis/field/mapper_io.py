"""What the mapper network is shown, and how its answer is laid out, in training and in use."""

from __future__ import annotations

import numpy as np
from scipy import ndimage

from deblur_cli.analysis.field.matching import ANGLES, LENGTHS, RADII, log_spectra, matches
from deblur_cli.base.types import Array
from deblur_cli.image.resampling import block_means

CELL, BLOCK = 8, 64
"""It answers once for each cell, of a picture whose sides are whole blocks."""
SHARP, DISK, LINE, BENT = range(4)
OPTICS = ("softness", "rim", "gamma", "shoulder")
"""Of the lens and the camera, so they hold for the whole picture."""
ANSWERS = (4, len(RADII), len(LENGTHS), len(ANGLES), len(OPTICS))
"""Logits of the family, the radius, the length and the angle; then the optics."""
SPECTRUM_SIDE = 32


def mapper_inputs(grey: Array) -> dict[str, Array]:
    """Make the inputs from encoded values in 0..1, at 1, 1/16, 1/32 and 1/64 of the picture's size."""
    detail = grey - ndimage.uniform_filter(grey, 9)
    pads = [(0, -side % BLOCK) for side in grey.shape]
    detail, grey = np.pad(detail, pads), np.pad(grey, pads, "edge")
    spectra = log_spectra(detail, SPECTRUM_SIDE)
    planes = {
        "spectra": spectra.reshape(*spectra.shape[:2], -1),
        "matches": matches(detail, 1),
        "wide": matches(block_means(detail, 2), 2),
    }
    return {"pixels": np.stack([detail, grey])} | {
        key: np.moveaxis(each, 2, 0) for key, each in planes.items()
    }
