"""Fill the pixels that were not observed with their expected values.

Under a stationary prior the data's inverse covariance is W = R / (|H|² + R), with R the penalty's
spectrum. The gaps that minimise uᵀWu make a plain Wiener filter give the exact solution of the
masked problem, so unknown borders and dead pixels keep the speed of the FFT.
"""

from __future__ import annotations

import numpy as np

from deblur_cli.model import Array
from deblur_cli.operators.bases import Basis
from deblur_cli.solvers.parts.cg import conjugate_gradients


def fill_gaps(data: Array, gaps: Array, basis: Basis, power: Array, penalty: Array, steps: int = 12) -> Array:
    """`data` holds a first guess where `gaps` is true."""
    precision = penalty / (power + penalty)
    covariance = 1 / np.maximum(precision, 1e-5)
    change, _ = conjugate_gradients(
        lambda u: gaps * basis.filter(u, precision),
        gaps * basis.filter(data, -precision),
        tolerance=1e-3,
        limit=steps,
        precondition=lambda u: gaps * basis.filter(u, covariance),
    )
    return data + change
