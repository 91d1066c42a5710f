"""Methods with features: the table that `deblur methods` prints."""

import numpy as np
import pytest

from deblur_cli import DeblurError, restore, simulate
from deblur_cli.methods.method import FEATURES
from deblur_cli.methods.registry import BUILT_IN, find_method
from tests.methods.families import crossed
from tests.scenes import beads_and_fibres, photo, psnr, stars

BLUR = "gaussian:sigma=1.2"


def with_hole(image):
    image = image.astype(np.float32)
    image[20:23, 20:23] = np.nan
    return image


CASES = {
    "colour": lambda scene: (scene(40, "coffee"), {}),
    "depth": lambda scene: (scene(40) * np.uint16(257), {}),
    "alpha": lambda scene: (np.dstack([scene(40, "coffee"), np.tri(40, k=25, dtype=np.uint8) * 255]), {}),
    "gaps": lambda scene: (with_hole(scene(40)), {}),
    "tiles": lambda scene: (scene(64), {"tile": 32}),
    "photons": lambda scene: (scene(40), {"noise": "poisson:gain=20,read=2"}),
    "light": lambda scene: (scene(40), {"light": "linear"}),
    "varying": lambda scene: (scene(40), {"blur": "gaussian:sigma=0.9,corner=1.5"}),
    "frames": lambda scene: (
        scene(40),
        {"frames": True, "blur": ["motion:length=5", "motion:length=5,angle=90"]},
    ),
    "volume": lambda _: (
        beads_and_fibres((10, 20, 20)),
        {"axes": "ZYX", "blur": "gaussian:sigma=1,sigma-z=1", "noise": "0.5%"},
    ),
    "pixel-bounds": lambda scene: (scene(40), {"bounds": (scene(40) - 20.0, scene(40) + 20.0)}),
}


def star_scene(side, colour=None):
    return np.dstack([stars(side)] * 3) if colour else stars(side)


@crossed("feature", FEATURES)
def test_a_pair_works_or_is_refused_with_a_way_out(method, feature):
    check_pair(method, feature)


@pytest.mark.parametrize(
    ("method", "feature"),
    [(method, feature) for method in BUILT_IN for feature in find_method(method).lacks]
    + [("stellar", feature) for feature in ("colour", "gaps", "tiles", "light")]
    + [("rl", feature) for feature in ("frames", "volume")],
)
def test_each_refusal_and_what_the_other_richardson_lucy_methods_do_apart(method, feature):
    check_pair(method, feature)


def check_pair(method, feature):
    image, options = CASES[feature](star_scene if method == "stellar" else photo)
    options = {"blur": BLUR, "simulate": True, "method": method} | options
    if feature in find_method(method).lacks:
        with pytest.raises(DeblurError, match=r"cannot use .*; try --method \w+"):
            restore(image, **options)
        return
    result = restore(image, **options)
    assert result.report["isnr"] > 0.3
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
    assert psnr(masked[~mask], photo(96)[~mask]) > psnr(blurred, photo(96)) + 1
    assert (masked[mask] == 255).all()
    assert abs(masked.astype(float) - clean)[~mask].mean() < 1.5
    filled = restore(np.where(mask, 255, blurred), mask=mask, fill=True, **options).image
    assert abs(filled.astype(float) - clean)[mask].mean() < 6
