"""Odd but valid pictures, with everything left automatic."""

import warnings

import numpy as np
import pytest

from deblur_cli import restore
from tests.scenes import photo

RNG, RAMP = np.random.default_rng(0), np.tile(np.arange(70.0), (60, 1))
PICTURES = {
    "sparse counts": RNG.poisson(0.05, (70, 70)).astype(np.uint16),
    "dim counts": RNG.poisson(photo(70) / 3).astype(np.float32),
    "hot pixel": np.pad([[60000]], 32).astype(np.uint16),
    "ramp": RAMP,
    "step": (RAMP > 30) * np.uint8(255),
    "checks": (np.indices((64, 64)).sum(0) % 2 * 255).astype(np.uint8),
    "negative": -photo(64).astype(np.int16),
    "tiny values": photo(64) * 1e-25,
    "huge values": photo(64) * 1e25,
    "far from zero": photo(64) + 1e6,
    "all NaN": np.full((50, 50), np.nan),
    "one number": np.pad([[1.0]], 30, constant_values=np.nan),
    "strip": np.tile(photo(64), 8)[:9],
    "transparent": np.zeros((50, 50, 4), np.uint8),
    "half floats": photo(64).astype(np.float16),
}
DETAILED = ("negative", "tiny values", "huge values", "far from zero", "strip", "half floats")


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"blur": "defocus:radius=2"},
        {"blur": "box:size=3", "method": "rl"},
        {"blur": "box:size=3", "method": "learned"},
    ],
)
@pytest.mark.parametrize("name", PICTURES)
def test_the_result_is_finite_and_nothing_complains(name, options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        result = restore(PICTURES[name], **options)
    np.testing.assert_array_equal(np.isfinite(result.image), np.isfinite(PICTURES[name]))
    assert result.image.dtype == PICTURES[name].dtype
    if options and name in DETAILED:
        before, after = (np.diff(each.astype(float)).std() for each in (PICTURES[name], result.image))
        assert after > 1.1 * before
