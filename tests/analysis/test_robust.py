"""A few odd pixels, or an odd sample type, must not spoil what is measured of all the others."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import DeblurError, restore
from deblur_cli.analysis.preprocessing import preprocess
from deblur_cli.analysis.statistics import ImageStatistics, full_scale_of
from deblur_cli.image.background import sky_map
from deblur_cli.image.hot_pixels import remove_hot_pixels
from deblur_cli.image.planes import planes_of
from deblur_cli.image.source import BadPixels, Source
from deblur_cli.psf import families
from deblur_cli.settings.options import Settings
from tests.scenes import photo, psnr, satellite, star_field

BLUR, NOISE, RNG = "gaussian:sigma=1.5", 4, np.random.default_rng(0)
SHARP = 20 + 0.8 * photo(128)
BLURRED = ndimage.gaussian_filter(SHARP, 1.5) + RNG.normal(0, NOISE, SHARP.shape)
ROWS, COLS = np.indices(SHARP.shape)
HOLES = {
    "a fifth": RNG.random(SHARP.shape) < 0.2,
    "most": RNG.random(SHARP.shape) < 0.7,
    "every other row": ROWS % 2 == 0,
    "every seventh column": COLS % 7 == 0,
}
AREAS = {
    "frame": np.maximum(abs(ROWS - 64), abs(COLS - 64)) > 40,
    "turned": abs(ROWS - 64) + abs(COLS - 64) > 70,
    "rows": ROWS % 9 == 0,
    "scattered": RNG.random(SHARP.shape) < 0.05,
}
STARS = star_field(families.gaussian(1.5))[0]


def surveyed(pixels, **known):
    (source,), warnings = preprocess([Source(pixels, "YXS"[: pixels.ndim], **known)], Settings())
    return ImageStatistics(planes_of(source), full_scale_of(source, Settings())), warnings


def left_out(stats):
    return stats.planes[0].read(stats.planes[0].whole)[1]


@pytest.mark.parametrize("masked", [False, True], ids=["NaN", "mask"])
@pytest.mark.parametrize("name", HOLES)
def test_holes_leave_the_noise_and_the_result_sound(name, masked):
    holes = HOLES[name]
    given = {"mask": holes} if masked else {}
    result = restore(np.where(holes, 0 if masked else np.nan, BLURRED), blur=BLUR, **given)
    assert result.report["noise"] == pytest.approx(NOISE, rel=0.15)
    assert all("taken for measurements" in warning for warning in result.report["warnings"])
    assert psnr(result.image[~holes], SHARP[~holes]) > psnr(BLURRED[~holes], SHARP[~holes]) + 1


def test_a_sound_pixel_among_holes_is_no_hot_pixel():
    holes = HOLES["most"]
    mended = remove_hot_pixels(np.where(holes, 0, 100.0)[None], NOISE, missing=holes)
    np.testing.assert_array_equal(mended[0, ~holes], 100)


@pytest.mark.parametrize(
    ("dtype", "code"),
    [("uint8", 0), ("uint16", 65535), ("int16", -9999), ("float32", -3.4e38), ("float64", -1.79e308)],
)
@pytest.mark.parametrize("name", AREAS)
def test_padding_and_no_data_codes_are_set_aside(name, dtype, code):
    stats, (warning,) = surveyed(np.where(AREAS[name], code, BLURRED.clip(1).round()).astype(dtype))
    np.testing.assert_array_equal(left_out(stats), AREAS[name])
    assert stats.noise[0] * stats.full_scale == pytest.approx(NOISE, rel=0.15)
    assert 0 < stats.range.low < stats.range.high < 255
    assert f"{code:g}" in warning


def test_padding_in_colour_spares_pixels_that_lack_one_colour():
    pixels = np.dstack([BLURRED.clip(1)] * 3).astype(np.uint8) * ~AREAS["frame"][..., None]
    pixels[60:70, 60:70, 2] = 0
    np.testing.assert_array_equal(left_out(surveyed(pixels)[0]), AREAS["frame"])


@pytest.mark.parametrize("sky", [1000, 0])
def test_padding_does_not_pass_for_sky(sky):
    stats, _ = surveyed(np.pad(STARS - 1000 + sky, 80))
    assert stats.source.bad_pixels != BadPixels()
    assert stats.is_star_field
    np.testing.assert_allclose(sky_map(stats.planes[0], 96), sky, atol=5)


def test_specks_of_different_values_are_all_found():
    pixels = BLURRED.copy()
    pixels[[0, 5, 50, 90], [0, 5, 70, 9]] = 1e6, 9000, 3e4, -5000
    pixels[20:22, 20:22] = 2e4
    np.testing.assert_array_equal(left_out(surveyed(pixels)[0]), pixels != BLURRED)


@pytest.mark.parametrize(("measurement", "written"), [(None, 100), ("a FITS file", 65535)])
def test_a_stuck_pixel_is_mended_only_in_a_photograph(measurement, written):
    pixels = BLURRED.round().astype(np.uint16)
    pixels[5, 5] = 65535
    stats, _ = surveyed(pixels, measurement=measurement)
    (plane,) = stats.planes
    assert stats.range.high < 255
    assert plane.to_samples(plane.whole, np.full((1, 128, 128), 100.0), left_out(stats))[0, 5, 5] == written


@pytest.mark.parametrize(
    "pixels",
    [
        BLURRED,
        (2 * BLURRED - 130).clip(0, 255).astype(np.uint8),
        ndimage.uniform_filter(satellite() * 1.0, 3),
        ndimage.uniform_filter1d(satellite(), 9),
        RNG.poisson(0.3, (90, 90)).astype(np.uint16) * 16,
        star_field(families.gaussian(0.5))[0],
        STARS.clip(0, 4000),
    ],
    ids=["plain", "clipped", "on black", "motion", "counts", "undersampled", "saturated"],
)
def test_real_blacks_whites_and_stars_are_no_flaws(pixels):
    stats, warnings = surveyed(pixels)
    assert (stats.source.bad_pixels, stats.source.pedestal, warnings) == (BadPixels(), 0, [])


@pytest.mark.parametrize("dtype", ["uint32", "uint64"])
def test_wide_counts_are_restored_as_signed_ones_are(dtype):
    signed, unsigned = (restore(BLURRED.round().astype(kind), blur=BLUR).image for kind in ("int64", dtype))
    np.testing.assert_array_equal(unsigned, signed)


@pytest.mark.parametrize("offset", [1e9, -1e12])
def test_a_large_offset_is_taken_off_and_put_back(offset):
    stats, _ = surveyed(BLURRED + offset)
    (plane,) = stats.planes
    assert stats.noise[0] * stats.full_scale == pytest.approx(NOISE, rel=0.1)
    again = plane.to_samples(plane.whole, *plane.read(plane.whole))
    np.testing.assert_allclose(again[0] - offset, BLURRED, atol=1e-3)


def test_an_offset_that_the_settings_refer_to_is_refused_by_cause():
    settings = replace(Settings(), bounds=(1e9, 2e9))
    (source,), _ = preprocess([Source(BLURRED + 1e9, "YX")], settings)
    with pytest.raises(DeblurError, match="subtract the offset"):
        full_scale_of(source, settings)


def test_the_span_leaves_out_a_bias_level():
    low, high = np.multiply(surveyed((BLURRED + 30000).astype(np.uint16))[0].span, 65535)
    assert 30000 < low < 30000 + SHARP.min() < 30000 + SHARP.max() < high < 30400


@pytest.mark.parametrize("options", [{}, {"full_scale": 1}])
@pytest.mark.parametrize("scale", [1e300, 1e-300])
def test_extreme_floats_are_refused_by_cause(scale, options):
    with pytest.raises(DeblurError, match="rescale"):
        restore(BLURRED * scale, blur=BLUR, **options)


@pytest.mark.parametrize(
    ("gain", "offset", "trusted"),
    [(2, 0, True), (2, 500, True), (2, -1000, True), (139, 0, False), (32, 500, False), (0.01, 0, False)],
)
def test_a_header_gain_must_fit_the_data(gain, offset, trusted):
    stats, warnings = surveyed(STARS + offset, facts={"gain": gain})
    assert ("gain" in stats.source.facts, not warnings) == (trusted, trusted)


@pytest.mark.parametrize(("border", "warned"), [(1, 0), (12, 1)])
def test_a_black_border_does_not_take_the_shadows_with_it(border, warned):
    shadowed = np.where(
        np.hypot(ROWS - 64, COLS - 64) < 5, 0, BLURRED * (np.hypot(ROWS - 64, COLS - 64) / 20).clip(0, 1) ** 3
    )
    stats, warnings = surveyed(np.pad(shadowed.clip(0).astype(np.uint8), border))
    expected = np.pad(np.zeros(SHARP.shape, bool), border, constant_values=True)
    np.testing.assert_array_equal(left_out(stats), expected)
    window = np.s_[:100, 40:]
    part = stats.planes[0].crop((slice(0, 100), slice(40, 128 + 2 * border)))
    np.testing.assert_array_equal(part.read(part.whole)[1], expected[window])
    assert len(warnings) == warned


@pytest.mark.parametrize("dtype", ["uint8", "uint16"])
def test_a_small_flaw_is_found_anywhere_in_a_large_photograph(dtype):
    pixels = np.tile(BLURRED.clip(1), (9, 9)).astype(dtype)
    assert surveyed(pixels)[0].source.bad_pixels == BadPixels()
    lost = (np.s_[70:110, 60:100], 0) if dtype == "uint8" else (np.s_[500, 500], 65535)
    pixels[lost[0]] = lost[1]
    np.testing.assert_array_equal(left_out(surveyed(pixels)[0]), pixels == lost[1])
