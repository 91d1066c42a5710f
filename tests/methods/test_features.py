"""Every method with every feature: the table that `deblur methods` prints."""

import numpy as np
import pytest

from deblur_cli import DeblurError, restore, simulate
from deblur_cli.methods.method import FEATURES
from deblur_cli.methods.registry import BUILT_IN, find_method
from tests.scenes import beads_and_fibres, photo

BLUR = "gaussian:sigma=1.2"


def with_hole(image):
    image = image.astype(np.float32)
    image[20:23, 20:23] = np.nan
    return image


CASES = {
    "colour": lambda: (photo(40, "coffee"), {}),
    "depth": lambda: (photo(40) * np.uint16(257), {}),
    "alpha": lambda: (np.dstack([photo(40, "coffee"), np.tri(40, k=25, dtype=np.uint8) * 255]), {}),
    "gaps": lambda: (with_hole(photo(40)), {}),
    "tiles": lambda: (photo(64), {"tile": 32}),
    "photons": lambda: (photo(40), {"noise": "poisson:gain=20,read=2"}),
    "light": lambda: (photo(40), {"light": "linear"}),
    "varying": lambda: (photo(40), {"blur": "gaussian:sigma=0.9,corner=1.5"}),
    "frames": lambda: (photo(40), {"frames": True, "blur": ["motion:length=5", "motion:length=5,angle=90"]}),
    "volume": lambda: (
        beads_and_fibres((10, 20, 20)),
        {"axes": "ZYX", "blur": "gaussian:sigma=1,sigma-z=1", "noise": "0.5%"},
    ),
    "pixel-bounds": lambda: (photo(40), {"bounds": (photo(40) - 20.0, photo(40) + 20.0)}),
}


@pytest.mark.parametrize("feature", FEATURES)
@pytest.mark.parametrize("method", BUILT_IN)
def test_each_pair_works_or_is_refused_with_a_way_out(method, feature):
    image, options = CASES[feature]()
    options = {"blur": BLUR, "simulate": True, "method": method} | options
    if feature in find_method(method).lacks:
        with pytest.raises(DeblurError, match=r"cannot use .*; try --method \w+"):
            restore(image, **options)
        return
    result = restore(image, **options)
    # `stellar` sharpens nothing but stars.
    assert result.report["isnr"] > (0 if method == "stellar" else 0.3)
    assert result.report["method"] == method
    assert (result.image.shape, result.image.dtype) == (image.shape, image.dtype)
    np.testing.assert_array_equal(np.isnan(result.image), np.isnan(image))
    if feature == "alpha":
        np.testing.assert_array_equal(result.image[..., 3], image[..., 3])
    if feature == "pixel-bounds":
        assert abs(result.image - image.astype(float)).max() <= 20


def test_transparent_pixels_leave_no_dark_fringe():
    image = np.zeros((48, 48, 4), np.uint8)
    image[:, :24] = 200, 180, 160, 255
    image[:, :24, :3] += np.random.default_rng(0).integers(0, 3, (48, 24, 3), np.uint8)
    restored = restore(image, blur="defocus:radius=3").image
    assert abs(restored[:, :24].astype(int) - image[:, :24]).max() <= 4
    np.testing.assert_array_equal(restored[:, 24:], image[:, 24:])


@pytest.mark.parametrize("method", ["learned", "tv", "wiener"])
def test_masked_pixels_do_not_reach_their_neighbours(method):
    blurred = simulate(photo(96)).image
    mask = np.random.default_rng(0).random(blurred.shape) < 0.01
    options = {"blur": "defocus:radius=3", "method": method}
    clean, masked = (
        restore(blurred, **options).image,
        restore(np.where(mask, 255, blurred), mask=mask, **options).image,
    )
    assert (masked[mask] == 255).all()
    assert abs(masked.astype(float) - clean)[~mask].mean() < 1.5
    filled = restore(np.where(mask, 255, blurred), mask=mask, fill=True, **options).image
    assert abs(filled.astype(float) - clean)[mask].mean() < 6
