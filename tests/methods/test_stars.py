"""Star fields with nebulosity, colour and field aberration, drawn from formulas."""

from functools import cache

import numpy as np
import pytest
from astropy.io import fits
from scipy import ndimage

from deblur_cli import estimate, restore

SIDE = 200
ROWS, COLS = np.indices((SIDE, SIDE))
LINES = (17, 58, 100, 141, 182)
PLACES = np.array([(row, col) for row in LINES for col in LINES]) + np.random.default_rng(0).uniform(
    -2, 2, (25, 2)
)
CORNERS, FLUX = PLACES[[0, 4, 20, 24]], 4e5
DISTANCE = np.min([np.hypot(ROWS - row, COLS - col) for row, col in PLACES], 0)
NEBULA = 400 + 500 * np.exp(-((ROWS - 80) ** 2 + (COLS - 110) ** 2) / 3000)
NEBULA *= 1 - 0.5 * np.exp(-((ROWS + COLS - 220) ** 2) / 200)
SIGMA = np.sqrt(NEBULA)


def star(place, fwhm, stretch=0.0):
    """A Moffat profile of flux 1, drawn out along the radius towards the corners."""
    (down, across), outwards = (ROWS - place[0], COLS - place[1]), np.asarray(place) - SIDE / 2 + 0.01
    length = 1 + stretch * np.sum(outwards**2) / (SIDE**2 / 2)
    sine, cosine = outwards / np.hypot(*outwards)
    squared = ((down * sine + across * cosine) / length) ** 2 + (down * cosine - across * sine) ** 2
    core = fwhm**2 / 4 / (2 ** (1 / 3) - 1)
    return 2 / (np.pi * core * length) * (1 + squared / core) ** -3


def field(fwhm, stretch=0.0, extra=0.0, seed=0):
    light = NEBULA + extra + FLUX * sum(star(place, fwhm, stretch) for place in PLACES)
    return np.random.default_rng(seed).poisson(light).astype(np.float32)


def ellipse(image, place):
    """The width and the elongation of the star's pixels above a fifth of its peak."""
    light = (image - NEBULA) * (np.hypot(ROWS - place[0], COLS - place[1]) < 8)
    weights = np.maximum(light - 0.2 * light.max(), 0).ravel()
    short, long = np.linalg.eigvalsh(np.cov([ROWS.ravel(), COLS.ravel()], aweights=weights, bias=True)) ** 0.5
    return (short * long) ** 0.5, long / short


@cache
def colour_field():
    data = np.dstack([field(fwhm, 0.6, seed=seed) for seed, fwhm in enumerate((3.6, 4, 4.8))])
    return np.moveaxis(data, -1, 0), np.moveaxis(restore(data).image, -1, 0)


def test_apertures_keep_their_flux():
    for colour in colour_field()[1]:
        fluxes = [(colour - NEBULA)[np.hypot(ROWS - row, COLS - col) < 14].sum() for row, col in PLACES]
        np.testing.assert_allclose(fluxes, FLUX, rtol=0.01)


def test_white_stars_stay_white_and_corner_stars_come_round():
    before, after = (
        np.array([[ellipse(each, place) for place in PLACES] for each in image]) for image in colour_field()
    )
    assert (after[..., 0].max(0) < 1.1 * after[..., 0].min(0)).all()
    assert (after[..., 0] < 0.85 * before[..., 0]).all()
    assert before[:, 0, 1].min() > 1.35
    assert after[..., 1].max() < 1.2


def test_the_sky_keeps_its_noise_and_gets_no_moats():
    for misses in (colour_field()[1] - NEBULA) / SIGMA:
        for top, left in np.ndindex(5, 5):
            block = np.s_[40 * top : 40 * top + 40, 40 * left : 40 * left + 40]
            sky = misses[block][DISTANCE[block] > 9]
            assert abs(sky.mean()) < 0.5
            assert 0.8 < sky.std() < 1.2
        assert ndimage.uniform_filter(misses, 4).min() > -3


def test_a_close_pair_is_parted_at_the_width_that_was_asked_for():
    pair = 1e5 * (star((38, 77), 4) + star((38, 81), 4))
    data = field(4, extra=pair)
    assert data[38, 79] > 0.9 * data[38, 77]
    for width in (2.2, 3.0):
        light = restore(data, star_width=width).image - NEBULA
        peak = ndimage.zoom(light[90:111, 90:111], 8)
        assert 2 * np.sqrt(np.sum(peak > peak.max() / 2) / np.pi) / 8 == pytest.approx(width, rel=0.15)
        assert light[38, 79] < (0.4 if width < 3 else 0.7) * min(light[38, 77], light[38, 81])


def test_the_psf_varies_only_if_the_stars_do_or_it_is_asked_to():
    even, uneven = field(4), field(4, 0.6)
    shapes = [estimate(even), estimate(even, vary="yes"), estimate(uneven), estimate(uneven, vary="no")]
    assert [each.psf.ndim for each in shapes] == [2, 4, 4, 2]


def test_a_varying_field_s_report_is_short_and_repeats_it():
    data = field(4, 0.6)[:120]
    first = restore(data, vary="yes")
    settings = {
        key: value for key, value in first.report["settings"].items() if key not in ("version", "program")
    }
    assert settings["blur"] == "stars"
    assert first.image.max() > 2 * data.max()
    np.testing.assert_array_equal(restore(data, **settings).image, first.image)


def test_rl_s_floor_follows_a_dark_lane():
    result = restore(field(4), blur="moffat:fwhm=4,beta=3", method="rl").image
    lane = (abs(ROWS + COLS - 220) < 4) & (DISTANCE > 12)
    assert np.mean((result - NEBULA)[lane] / SIGMA[lane]) < 0.5
    assert result.max() > 2 * field(4).max()


@pytest.mark.parametrize("blur", ["auto", "moffat:fwhm=6,beta=3"])
def test_a_bayer_mosaic_is_restored_colour_by_colour(deblur, blur):
    tint = np.tile([[0.5, 1], [1, 0.3]], (SIDE // 2, SIDE // 2))
    data = (field(6) * tint)[:-1].astype(np.float32)
    fits.writeto("raw.fits", data, fits.Header({"BAYERPAT": "RGGB", "ROWORDER": "TOP-DOWN"}))
    deblur("restore", "raw.fits", "--blur", blur, "-o", "out.fits")
    result, header = fits.getdata("out.fits", header=True)
    assert (result.shape, header["BAYERPAT"]) == (data.shape, "RGGB")
    for row, col in np.ndindex(2, 2):
        ours, theirs = result[row::2, col::2], data[row::2, col::2]
        assert ours.sum() == pytest.approx(theirs.sum(), rel=0.005)
        assert ours.max() > 1.8 * theirs.max()
