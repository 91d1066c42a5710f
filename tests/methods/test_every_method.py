"""Promises that every method keeps. Each is a fault that users report in other tools."""

import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import restore
from deblur_cli.methods.registry import BUILT_IN, find_method
from deblur_cli.psf import families
from deblur_cli.settings.options import BOUNDARIES
from tests.methods.families import crossed, subject
from tests.scenes import observe, photo, psnr

every_method = pytest.mark.parametrize("method", BUILT_IN)
DISK = families.defocus(2.5)


@crossed("boundary", BOUNDARIES)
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


@every_method
def test_a_nearly_flat_image_has_no_rim(method):
    image = np.random.default_rng(0).normal(130, 0.3, (40, 48)).astype(np.float32)
    result = restore(image, blur="motion:length=7,angle=30", method=method, full_scale=255)
    assert abs(result.image - 130).max() < 2.5


@crossed("case", [(5, "unknown"), (6, "reflect")])
def test_a_dot_under_an_l_comes_back_in_its_place(method, case):
    size, boundary = case
    kernel, scene = np.zeros((size, size)), np.full((40, 40), 20.0)
    kernel[:, 0] = kernel[-1] = 1 / (2 * size - 1)
    scene[17, 22] = 240
    blurred = ndimage.convolve(scene, kernel).round().astype(np.uint8)
    narrow = {"star_width": 1.5} if method == "stellar" else {}
    image = restore(blurred, psf=kernel, method=method, boundary=boundary, noise=0.3, **narrow).image - 20.0
    assert np.unravel_index(image.argmax(), image.shape) == (17, 22)
    assert np.sort(image.ravel())[-2] < 0.4 * image.max()


def test_zeros_around_a_psf_change_nothing():
    kernel = np.random.default_rng(0).random((9, 9))
    blurred, sharp = observe(photo(48), kernel / kernel.sum(), 2)
    results = [restore(blurred, psf=np.pad(kernel, pad), method="wiener").image for pad in (0, (16, 15), 40)]
    assert psnr(results[0], sharp) > psnr(blurred, sharp) + 1
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@every_method
def test_depth_and_scale_change_nothing(method):
    blurred, sharp = observe(subject(method, 44), DISK, 2)
    results = []
    for dtype, white in ((np.uint8, 255), (np.uint16, 65535), (np.float32, 1e4)):
        image = (blurred * (white / 255)).astype(dtype)
        result = restore(image, psf=DISK, method=method, full_scale=white, bounds=(0, white))
        assert result.image.dtype == dtype
        results.append(result.image * (255 / white))
    assert psnr(results[2], sharp) > psnr(blurred, sharp) + 1
    # The networks compute in 8 bits, so the least difference gives each run its own half level of noise.
    # Two such runs differ by 20·log₁₀(255 / (0.5·√2)) = 51 dB.
    assert psnr(results[1], results[0]) > (50 if method == "learned" else 55)
    assert psnr(results[2], results[1]) > 50


def noisy(method, noise, quality=None):
    blurred, sharp = observe(subject(method, 96), DISK, noise)
    if quality:
        blurred = iio.imread(iio.imwrite("<bytes>", blurred, extension=".jpg", quality=quality))
    return blurred, {"psf": DISK, "method": method, "reference": sharp}


# In this order `stellar`, which leaves all noise as it is, gets the least.
@crossed("degradation", [(12.75,), (0.51,), (2.55, 85)])
def test_automatic_choices_beat_the_input(method, degradation):
    blurred, options = noisy(method, *degradation)
    assert restore(blurred, **options).report["isnr"] > 0.3


@pytest.mark.parametrize(
    ("method", "degradation", "slack"),
    [
        *(
            (method, *case)
            for method in ("tv", "wiener", "projection")
            for case in [((0.51,), 0.4), ((2.55,), 0.3), ((12.75,), 0.3), ((2.55, 85), 0.7)]
        ),
        ("hq", (2.55,), 0.3),
        ("tv-split", (12.75,), 0.3),
    ],
)
def test_each_rule_for_lambda_comes_near_the_best(method, degradation, slack):
    blurred, options = noisy(method, *degradation)
    automatic, best = (restore(blurred, lambda_=each, **options).report for each in ("auto", "best"))
    assert automatic["psnr"] > best["psnr"] - slack
    assert automatic["isnr"] > 0.3


def test_every_rule_for_lambda_is_tried():
    tried = ("tv", "wiener", "projection", "hq", "tv-split")
    assert {find_method(name).weight for name in BUILT_IN} == {None, *(find_method(n).weight for n in tried)}


@crossed("case", zip(BOUNDARIES, ["none", "0,inf"] * 2, strict=True))
def test_every_boundary_and_infinite_bounds(method, case):
    options = dict(zip(("boundary", "bounds"), case, strict=True))
    result = restore(
        subject(method, 40), simulate=True, blur="motion:length=6,angle=30", method=method, **options
    )
    assert result.report["isnr"] > 1


@crossed("shape", [(1, 30), (30, 1), (2, 3), (7, 5)])
def test_tiny_images_under_a_larger_psf(method, shape):
    image = np.random.default_rng(0).integers(100, 140, shape).astype(np.uint8)
    result = restore(image, blur="gaussian:sigma=2", method=method, noise=12)
    assert abs(result.image.mean() - image.mean()) < 12
    # All that varies here is noise, which only `stellar` is meant to keep. Six pixels may be a real ramp.
    if image.size > 6 and method != "stellar":
        assert result.image.std() < image.std()


@every_method
def test_strength_sharpens(method):
    blurred = observe(subject(method, 44), DISK, 3)[0]
    soft, sharp = (restore(blurred, psf=DISK, method=method, strength=each).image for each in (0.3, 3))
    assert abs(np.diff(sharp.astype(float))).mean() > abs(np.diff(soft.astype(float))).mean()
