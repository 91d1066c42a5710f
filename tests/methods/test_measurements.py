"""With no options, an instrument's data stay measurements."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage
from scipy.signal import fftconvolve

from deblur_cli import DeblurError, restore
from deblur_cli.psf import families
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import parse_blur
from tests.scenes import beads_and_fibres, observe, photo, psnr, star_field

ROWS, COLS = np.indices((100, 100))
CELLS = np.array([np.hypot(ROWS - row, COLS - col) < 4.6 for row in (20, 50, 80) for col in (21, 49, 78)])
DIM, BRIGHT = CELLS[::2].any(0), CELLS[1::2].any(0)
RESTING = 25.0 * DIM + 300 * BRIGHT
OFFSET = 200
SEEING = families.moffat(4, 3)


def recorded(scene, sigmas=(0, 1.6, 1.6)):
    counts = np.random.default_rng(0).poisson(ndimage.gaussian_filter(scene, sigmas[-scene.ndim :]) + 4)
    return (counts + OFFSET - 4).astype(np.uint16)


@pytest.mark.parametrize(
    ("scene", "labels"),
    [
        (np.stack([RESTING] * 5), {"imagej": True, "metadata": {"axes": "TYX"}}),
        (np.stack([RESTING] * 5), {"metadata": None}),
        (300.0 * np.tile(CELLS.any(0), (2, 2)), {}),
        (beads_and_fibres((10, 64, 64)), {"imagej": True, "metadata": {"axes": "ZYX"}}),
    ],
    ids=["time-lapse", "unlabelled pages", "one frame", "stack"],
)
def test_a_specimen_with_no_optics_is_left_alone_and_they_are_asked_for(deblur, scene, labels):
    tifffile.imwrite("in.tif", recorded(scene), **labels)
    (report,) = deblur("restore", "in.tif", "-o", "out.tif", "--json").reports
    np.testing.assert_array_equal(tifffile.imread("out.tif"), recorded(scene))
    assert "--blur widefield:na=" in report["warnings"][0]


@pytest.mark.parametrize("blur", ["gaussian:sigma=1.6", "widefield:na=0.8,wavelength=520,pixel=0.09"])
def test_a_time_lapse_is_restored_linearly(blur):
    levels = np.array([1, 1, 2, 2, 0.7, 0.7, 0.3, 0.3])
    data = recorded(levels[:, None, None] * RESTING).astype(np.float32)
    data[-1] = (data[0] + data[2]) / 2
    result = restore(data, axes="TYX", blur=blur).image - OFFSET
    assert abs(result[-1] - (result[0] + result[2]) / 2).max() < 0.01 * RESTING.max()
    for cells in (DIM, BRIGHT):
        light = result[:-1, cells].mean(1)
        np.testing.assert_allclose(light / light[:2].mean(), levels[:-1], atol=0.05)
        assert light[0] > 1.08 * (data[0, cells].mean() - OFFSET)


def test_a_bleaching_series_of_stacks_gains_no_false_decay():
    levels, scene = np.array([1, 0.5, 0.2]), beads_and_fibres((14, 40, 40)) - 5
    data = recorded(levels[:, None, None, None] * scene, (0, 1.5, 1.2, 1.2))
    result = restore(data, axes="TZYX", blur="gaussian:sigma=1.2,sigma-z=1.5", depth="float").image - OFFSET
    light = result[:, scene > 50].mean(1)
    np.testing.assert_allclose(light / light[0], levels, rtol=0.05)
    assert light[0] > 1.3 * (data[0, scene > 50].mean() - OFFSET)


@pytest.mark.parametrize(
    ("scene", "is_measured"),
    [
        (100.0 * RESTING, True),
        (np.dstack([(np.hypot(ROWS - 50, COLS - 50) < 30) * tint for tint in (4e4, 3e4, 2e4)]), True),
        (8.0 * photo(100), True),
        (None, False),
    ],
    ids=["cells", "colour planet", "tissue", "photograph"],
)
def test_16_bit_measurements_are_spared_the_trained_prior(scene, is_measured):
    if scene is None:
        data = observe(photo(100), families.gaussian(1.6), 2)[0] * np.uint16(257)
    else:
        data = recorded(scene, (1.6, 1.6, 0)[: scene.ndim])
    assert restore(data, blur="gaussian:sigma=1.6").report["method"] == ("tv" if is_measured else "learned")


@pytest.mark.parametrize("axis", [0, 1])
def test_a_bleed_trail_digs_no_holes_and_the_other_stars_tighten(deblur, axis):
    well, sky, scene = 50000, 1000, np.zeros((200, 200))
    scene[100, 100] = 1.5e7
    data = star_field(SEEING, sky + fftconvolve(scene, SEEING, "same").clip(0))[0]
    for column in data.T:
        reach = np.clip(column - well, 0, None).sum() / well / 2 + np.sum(column > well) / 2
        column += well * np.clip(reach - abs(np.arange(200) - 100), 0, 1) * (reach > 1)
    data = np.moveaxis(data.clip(max=well), 0, axis)
    fits.writeto("in.fits", data, fits.Header({"SATURATE": well}))
    (report,) = deblur("restore", "in.fits", "-o", "out.fits", "--json").reports
    assert fits.getdata("out.fits").min() > sky - 6 * (sky / 2) ** 0.5
    assert report["stars"]["fwhm"] < 0.65 * report["stars"]["fwhm_input"]


def test_tv_sharpens_a_galaxy_without_dark_rings_round_its_stars():
    radius = np.hypot(ROWS - 50, 1.5 * (COLS - 50))
    arms = 1 + 0.5 * np.cos(2 * np.arctan2(ROWS - 50, COLS - 50) + radius / 2.5)
    galaxy = 1000 + 4000 * np.exp(-radius / 12) * arms
    scene = galaxy.copy()
    scene[[15, 20, 80, 85, 55], [20, 80, 15, 75, 85]] += [2e5, 5e4, 4e5, 1e5, 3e5]
    data = np.random.default_rng(0).poisson(ndimage.convolve(scene, SEEING)).astype(np.float32)
    result = restore(data[None], axes="CYX", psf=SEEING, method="tv").image[0]
    assert result.min() > 1000 - 3 * 1000**0.5
    assert psnr(result[radius < 25], galaxy[radius < 25]) > psnr(data[radius < 25], galaxy[radius < 25]) + 3


def test_the_number_of_stars_and_their_widths_are_printed(deblur):
    data, places, _ = star_field(SEEING)
    fits.writeto("in.fits", data)
    (report,) = deblur("restore", "in.fits", "--star-width", 2.6, "--json").reports
    assert 0.8 * len(places) <= report["stars"]["count"] <= len(places)
    assert report["stars"]["fwhm_input"] == pytest.approx(4, abs=0.15)
    assert report["stars"]["fwhm"] == pytest.approx(2.6, abs=0.25)
    assert report["stop"] == "iterations"
    ran = deblur("restore", "in.fits")
    assert "measured; FWHM" in ran.out + ran.err


@pytest.mark.parametrize("blur", ["shake", "motion", "defocus"])
def test_vary_is_not_dropped_beside_a_photograph_s_blur_on_stars(blur):
    with pytest.raises(DeblurError, match=f"--vary yes .* --blur {blur} rules out"):
        restore(star_field(SEEING)[0], blur=blur, vary="yes")


def test_the_bundled_config_yields_to_the_file_s_own_voxel_size(deblur):
    labels = {"axes": "ZYX", "unit": "um", "spacing": 0.4}
    data = recorded(beads_and_fibres((9, 24, 24)))
    tifffile.imwrite("in.tif", data, imagej=True, resolution=(8, 8), metadata=labels)
    (report,) = deblur("restore", "in.tif", "--config", "microscopy", "-o", "a.tif", "--json").reports
    assert "na=1.4, wavelength=520.0 were assumed" in report["warnings"][0]
    blur = "widefield:na=1.4,wavelength=520,pixel=0.125,step=0.4"
    deblur("restore", "in.tif", "--config", "microscopy", "--blur", blur, "-o", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("a.tif"), tifffile.imread("b.tif"))


def test_the_direction_of_z_says_on_which_side_the_aberration_lies():
    """Under oil, the steep rays from a watery sample come to focus only as the objective moves further in."""
    optics = "widefield:na=1.3,wavelength=520,pixel=0.1,step=0.2,sample=1.33,depth=10"
    inwards, outwards = (
        build_blur(parse_blur(optics + way), frame=(12, 40, 40)).typical for way in ("", ",direction=out")
    )
    np.testing.assert_allclose(inwards, outwards[::-1])
    on_axis = inwards.max((1, 2))
    assert on_axis[-5:].sum() > 2 * on_axis[:5].sum()


def test_a_run_that_ends_at_its_planned_count_does_not_claim_its_tolerance():
    data = recorded(20 * beads_and_fibres((12, 32, 32)), (1.5, 1.2, 1.2))
    report = restore(data, axes="ZYX", blur="gaussian:sigma=1.2,sigma-z=1.5", strength=0.3).report
    assert (report["iterations"], report["stop"]) == (7, "iterations")
