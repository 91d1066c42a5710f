"""Measure the noise and the spectrum of a picture that is riddled with missing pixels."""

from __future__ import annotations

import numpy as np
from scipy.ndimage import laplace

from deblur_cli.base.types import Array
from deblur_cli.image.planes import fill_missing

FEWEST_PIXELS = 6
"""Of a block's 64. A tilted plane through fewer leaves too little over to measure."""
# More blocks only cost time.
_MOST_FITS = 3000
# Holes whose rims are a smaller share of the picture than this do not show in its spectrum.
_RIDDLED = 0.02


def polynomial_fits(blocks: Array) -> tuple[Array, Array]:
    """Return each 8×8 block's mean, and its variance about a polynomial through the pixels that are not NaN.

    The blocks come back flattest first, and the variances are scaled so that their median is the noise's.
    """
    blocks = blocks[:: 1 + len(blocks) // _MOST_FITS].astype(float)
    seen = ~np.isnan(blocks)
    counts, levels = seen.sum(1), np.nanmean(blocks, 1)
    values = np.where(seen, blocks - levels[:, None], 0)
    y, x = np.indices((8, 8)).reshape(2, 64) / 3.5 - 1
    terms = np.stack([y ** (total - n) * x**n for total in range(6) for n in range(total + 1)], 1)
    # A polynomial may use up about half of the pixels. These are its numbers of terms, by degree.
    sizes = np.array([3, 6, 10, 15, 21])
    allowed = sizes[np.searchsorted(2 * sizes[1:], counts, "right")]
    design = terms * seen[:, :, None] * (np.arange(21) < allowed[:, None, None])
    # Missing rows make some terms alike, so only the independent directions count.
    directions, strengths, _ = np.linalg.svd(design, full_matrices=False)
    independent = strengths > 1e-8
    explained = (np.einsum("bpt,bp->bt", directions, values) ** 2 * independent).sum(1)
    freedom = counts - independent.sum(1)
    # The median of χ², after Wilson and Hilferty (1931).
    chi_square_median = freedom * (1 - 2 / (9 * freedom)) ** 3
    variances = ((values**2).sum(1) - explained).clip(0) / chi_square_median
    order = np.argsort(explained / counts, kind="stable")
    return levels[order], variances[order]


def inpaint(values: Array, missing: Array | None) -> Array:
    """Fill small holes by thin-plate interpolation. A neighbour's value would pass for fine detail."""
    values = fill_missing(values, missing)
    if (
        missing is None
        or sum(np.diff(missing, axis=axis).sum() for axis in (-2, -1)) < _RIDDLED * missing.size
    ):
        return values
    from scipy.sparse.linalg import LinearOperator, cg

    def bending(image: Array) -> Array:
        return laplace(laplace(image))[missing]

    def spread(holes: Array) -> Array:
        image = np.zeros(missing.shape)
        image[missing] = holes
        return image

    plate = LinearOperator((int(missing.sum()),) * 2, lambda holes: bending(spread(holes)), dtype=float)
    for channel in values:
        channel[missing] -= cg(plate, bending(channel.astype(float)), rtol=1e-2, maxiter=30)[0]
    return values
