"""Whether a picture's blur is a fault, or a shallow depth of field that was meant, or no blur at all.

A small network describes each cell of the blur map, pools the descriptions, and gives one probability.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from deblur_cli.analysis.field.cells import Cells
from deblur_cli.base.networks import run_network
from deblur_cli.base.types import Array
from deblur_cli.methods.parts.restorer import ERROR_FLOOR, cell_means

# The network's answers, and the probabilities that they are given as. On held-back scenes it is too sure
# of a slight softness, which may or may not be a fault.
_CALIBRATION = ((0, 0.75, 0.97, 0.985, 1), (0, 0.75, 0.87, 0.985, 1))


def probability_of_blur(parts: Sequence[Array]) -> float:
    """Give the probability of blur that was not meant, from the `intent_planes` of a picture's parts."""
    cells = np.concatenate([each.reshape(len(each), -1).T for each in parts])
    return float(np.interp(run_network("intent", cells=cells[None])[0].item(), *_CALIBRATION))


def intent_planes(cells: Cells) -> Array:
    """Stack the network's input: each cell's blur, its content and its place in the frame."""
    found, grey = cells.restoration, cells.grey
    bends = np.diff(grey, 2, prepend=grey[:, :1], append=grey[:, -1:])
    down, across = np.meshgrid(*(np.linspace(-1, 1, side) for side in found.radius.shape), indexing="ij")
    sizes = found.error, found.input_error, cell_means(abs(bends)), cell_means(abs(found.picture[0] - grey))
    planes = [
        cells.structure,
        np.log(found.radius + 0.5),
        abs(found.elongation),
        found.moved,
        found.uncertainty,
        *(np.log(each.clip(0) + ERROR_FLOOR) for each in sizes),
        cell_means(grey),
        # A drawing has no noise, and fills of one colour.
        cell_means(bends == 0),
        down,
        abs(across),
    ]
    return np.array(planes, np.float32)
