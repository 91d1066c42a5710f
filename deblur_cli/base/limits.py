"""Sizes that are refused, checked before anything is allocated."""

from __future__ import annotations

import math
from collections.abc import Sequence

from deblur_cli.base.errors import InputError

SAMPLES = 2**37
PSF_SIDE = 1025
PSF_SAMPLES = 2**27
CONFIG_BYTES = 2**23
CONFIG_VALUES = 500_000
CONFIG_DEPTH = 16
TABLE_BYTES = 2**28


def check_samples(shape: Sequence[int], limit: int = SAMPLES) -> None:
    """Refuse an image that is empty, or that claims more samples than the limit."""
    size = "×".join(map(str, shape))
    if 0 in shape:
        raise InputError(f"it is {size}, so it has no pixels; check how it was made")
    if math.prod(shape) > limit:
        raise InputError(
            f"it claims {size} samples, over the limit of {limit:,}; it is probably damaged, "
            "or needs cutting into parts"
        )
