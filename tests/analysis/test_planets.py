"""One picture of a planet, the Moon or the Sun, with no options."""

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage
from scipy.signal import fftconvolve

from deblur_cli import restore
from deblur_cli.analysis.statistics import ImageStatistics
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import Source
from deblur_cli.psf import families
from tests.planets import planet, seen, surface
from tests.scenes import photo, psnr, satellite

SKY, PEAK, NOISE = 800, 25000, 50


def recorded(light, dtype=np.uint16, scale=1):
    noise = np.random.default_rng(0).normal(0, NOISE, light.shape)
    return ((SKY + PEAK * light + noise) / scale).round().clip(0, np.iinfo(dtype).max).astype(dtype)


def gain(result, given, scene, scale=1):
    truth = (SKY + PEAK * scene) / scale
    return psnr(result, truth) - psnr(given, truth)


@pytest.mark.parametrize(
    ("shape", "least"),
    [
        ({}, 7),
        ({"darkening": 0}, 8),
        ({"phase": 45}, 8),
        ({"phase": 90, "darkening": 0.2}, 7),
        ({"phase": 125, "darkening": 0.2}, 3),
        ({"side": 176, "radius": 34, "rings": True}, 3),
        ({"side": 64, "radius": 16}, 4),
        ({"radius": 130, "darkening": 0, "centre": (135, 135)}, 6),
    ],
    ids=["matt", "full", "gibbous", "half", "crescent", "rings and a moon", "small", "a corner"],
)
def test_a_disc_is_sharpened_with_no_moat_and_no_trained_prior(shape, least):
    scene = planet(**shape)
    given = recorded(seen(scene))
    result = restore(given)
    assert (result.report["blur"], result.report["method"]) == ("seeing", "tv")
    assert gain(result.image, given, scene) > least
    assert result.image.min() > SKY - 2 * NOISE


def test_eight_bits_are_recognised_and_the_report_repeats_the_run():
    given = recorded(seen(planet()), np.uint8, 128)
    result = restore(given)
    assert gain(result.image, given, planet(), 128) > 5
    np.testing.assert_array_equal(restore(given, **result.report["settings"]).image, result.image)


def test_the_colours_are_lined_up():
    given = recorded(np.dstack([seen(planet(), 4, shift) for shift in ((1.6, -0.7), (0, 0), (-2.2, 1))]))
    result = restore(given).image.astype(float)
    centres = np.array([ndimage.center_of_mass((each - 2 * SKY).clip(0)) for each in result.T])
    assert np.ptp(centres, axis=0).max() < 0.1
    assert gain(result, given, planet()[..., None]) > 8


def test_a_large_picture_is_measured_on_a_part_of_its_limb():
    y, x = np.indices((1100, 400))
    scene = (520 - np.hypot(y - 560, x - 600)).clip(0, 1)
    given = recorded(ndimage.gaussian_filter(scene, 2))
    limb = ImageStatistics(planes_of(Source(given, "YX")), 65535).limb
    assert limb.width == pytest.approx(2.355 * 2, rel=0.1)


def test_a_sharp_planet_is_left_alone():
    given = recorded(planet(darkening=0))
    np.testing.assert_array_equal(restore(given).image, given)


def test_a_surface_is_restored_gently_and_says_so(deblur):
    given = recorded(seen(surface(192)))
    fits.writeto("moon.fits", given, fits.Header({"OBJECT": "Moon"}))
    (report,) = deblur("restore", "moon.fits", "--json").reports
    assert "no limb" in report["warnings"][0]
    assert gain(fits.getdata("moon.restored.fits"), given, surface(192)) > 1


def test_a_satellite_under_a_round_blur_is_not_taken_for_shake():
    scene = satellite(160) / 255
    given = recorded(fftconvolve(scene, families.moffat(4), "same"), np.uint8, 110)
    result = restore(given)
    assert result.report["blur"].startswith(("moffat", "gaussian"))
    assert gain(result.image, given, scene, 110) > 3


def others():
    distance = np.hypot(*(np.indices((128, 128)) - 64))
    yield "galaxy", np.exp(-((distance / 9) ** 0.7))
    yield "star", np.exp(-((distance / 8) ** 2))
    yield "satellite", seen(satellite(128) / 255)
    yield "shaken Moon", fftconvolve(planet(darkening=0), families.motion(11, 40), "same")
    yield "blurred view through a sharp stop", seen(0.3 + photo() / 400) * (50 - distance).clip(0, 1)
    yield (
        "sharp view in a vignette",
        (0.1 + photo() / 300) * ndimage.gaussian_filter(1.0 * (distance < 45), 5),
    )
    yield "black border", np.pad(seen(0.5 + photo(80) / 510), 24)


@pytest.mark.parametrize("light", [pytest.param(light, id=name) for name, light in others()])
def test_other_things_on_black_are_not_planets(light):
    assert not ImageStatistics(planes_of(Source(recorded(light, np.uint8, 110), "YX")), 255).is_planet
