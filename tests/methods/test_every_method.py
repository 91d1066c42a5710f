"""Promises that every method keeps. Each is a fault that users report in other tools."""

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import restore
from deblur_cli.methods.registry import BUILT_IN, find_method
from deblur_cli.psf import families
from deblur_cli.settings.options import BOUNDARIES
from tests.scenes import observe, photo, psnr

pytestmark = pytest.mark.parametrize("method", BUILT_IN)
DISK = families.defocus(2.5)


def gains(method, isnr, least):
    """`stellar` sharpens nothing but stars, so on a photograph it need only do little harm."""
    return isnr > (-0.6 if method == "stellar" else least)


@pytest.mark.parametrize("boundary", BOUNDARIES)
def test_flat_empty_and_single_pixel_images_come_back(method, boundary):
    """With a dead pixel, a flat picture is not taken for its own solution, and the solver must find it."""
    options = {"blur": "motion:length=7,angle=30", "method": method, "boundary": boundary}
    dead = np.pad([[True]], ((9, 10), (11, 12)))
    for level in [0] + [130] * (boundary != "zero"):
        image = np.full(dead.shape, level, np.uint8)
        np.testing.assert_array_equal(restore(image, **options).image, image)
        solved = restore(image, mask=dead, **options)
        assert solved.report["iterations"] > 0
        assert abs(solved.image - image.astype(int)).max() <= 1
    assert restore(np.full((1, 1), 77, np.uint8), **options).image == 77


def test_a_nearly_flat_image_has_no_rim(method):
    image = np.random.default_rng(0).normal(130, 0.3, (40, 48)).astype(np.float32)
    result = restore(image, blur="motion:length=7,angle=30", method=method, full_scale=255)
    assert abs(result.image - 130).max() < 2.5


@pytest.mark.parametrize("size", [5, 6])
@pytest.mark.parametrize("boundary", ["unknown", "reflect"])
def test_a_dot_under_an_l_comes_back_in_its_place(method, size, boundary):
    kernel, scene = np.zeros((size, size)), np.full((40, 40), 20.0)
    kernel[:, 0] = kernel[-1] = 1 / (2 * size - 1)
    scene[17, 22] = 240
    blurred = ndimage.convolve(scene, kernel).round().astype(np.uint8)
    image = restore(blurred, psf=kernel, method=method, boundary=boundary, noise=0.3).image - 20.0
    assert np.unravel_index(image.argmax(), image.shape) == (17, 22)
    # `stellar` gives a point the width of a star.
    assert np.sort(image.ravel())[-2] < (0.6 if method == "stellar" else 0.4) * image.max()


def test_zeros_around_a_psf_change_nothing(method):
    kernel = np.random.default_rng(0).random((9, 9))
    blurred = observe(photo(48), kernel / kernel.sum(), 2)[0]
    results = [restore(blurred, psf=np.pad(kernel, pad), method=method).image for pad in (0, (16, 15), 40)]
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


def test_depth_and_scale_change_nothing(method):
    blurred = observe(photo(56), DISK, 2)[0]
    results = []
    for dtype, white in ((np.uint8, 255), (np.uint16, 65535), (np.float32, 1e4)):
        image = (blurred * (white / 255)).astype(dtype)
        result = restore(image, psf=DISK, method=method, full_scale=white, bounds=(0, white))
        assert result.image.dtype == dtype
        results.append(result.image * (255 / white))
    # The networks compute in 8 bits, which turns the least difference into half a level of noise.
    assert psnr(results[1], results[0]) > (50 if method == "learned" else 55)
    assert psnr(results[2], results[1]) > 50


@pytest.mark.parametrize(
    ("noise", "jpeg", "slack"),
    [(0.51, False, 0.4), (2.55, False, 0.3), (12.75, False, 0.3), (2.55, True, 0.7)],
)
def test_automatic_choices_beat_the_input_and_come_near_the_best(method, noise, jpeg, slack):
    blurred, sharp = observe(photo(96), DISK, noise)
    if jpeg:
        blurred = iio.imread(iio.imwrite("<bytes>", blurred, extension=".jpg", quality=85))
    automatic = restore(blurred, psf=DISK, method=method, reference=sharp).report
    assert gains(method, automatic["isnr"], 0.3)
    if find_method(method).weight:
        # The slowest methods are cut short alike in both runs, after their PSNR has settled.
        options = {
            "psf": DISK,
            "method": method,
            "reference": sharp,
            "set": {"iterations": 40} if method in ("as", "tv-split") else {},
        }
        assert (
            restore(blurred, **options).report["psnr"]
            > restore(blurred, lambda_="best", **options).report["psnr"] - slack
        )


@pytest.mark.parametrize("boundary", BOUNDARIES)
@pytest.mark.parametrize("bounds", ["none", "0,inf"])
def test_every_boundary_and_infinite_bounds(method, boundary, bounds):
    report = restore(
        photo(40),
        simulate=True,
        blur="motion:length=6,angle=30",
        method=method,
        boundary=boundary,
        bounds=bounds,
    ).report
    assert gains(method, report["isnr"], 1)


@pytest.mark.parametrize("shape", [(1, 30), (30, 1), (2, 3), (7, 5)])
def test_tiny_images_under_a_larger_psf(method, shape):
    image = np.random.default_rng(0).integers(100, 140, shape).astype(np.uint8)
    result = restore(image, blur="gaussian:sigma=2", method=method, noise=12)
    assert abs(result.image.mean() - image.mean()) < 12


def test_strength_sharpens(method):
    blurred = observe(photo(64), DISK, 3)[0]
    soft, sharp = (restore(blurred, psf=DISK, method=method, strength=each).image for each in (0.3, 3))
    assert abs(np.diff(sharp.astype(float))).mean() > abs(np.diff(soft.astype(float))).mean()
