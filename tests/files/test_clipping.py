"""A restored value that its type cannot hold is kept as a float, or is counted in a warning."""

import numpy as np
import pytest
import tifffile
from astropy.io import fits
from PIL import Image
from scipy import ndimage

from tests.files.samples import QUICK, warned
from tests.scenes import photo

SHARPEN = ("--blur", "gaussian:sigma=2", "--method", "rl", "--json")


def star(peak, dtype):
    light = ndimage.gaussian_filter(np.pad([[1.0]], 24), 2)
    return np.random.default_rng(0).poisson(light * peak / light.max() + 10).astype(dtype)


@pytest.mark.parametrize(("dtype", "peak"), [(np.uint8, 200), (np.int16, 30000), (np.uint16, 60000)])
@pytest.mark.parametrize("name", ["a.fits", "a.ome.tif"])
def test_a_star_that_outgrows_its_integers_keeps_its_flux(deblur, name, dtype, peak):
    save, load = (fits.writeto, fits.getdata) if name == "a.fits" else (tifffile.imwrite, tifffile.imread)
    save(name, data := star(peak, dtype))
    ran = deblur("restore", name, *SHARPEN)
    result = load(ran.reports[0]["output"])
    assert result.max() > np.iinfo(dtype).max
    assert result.sum() == pytest.approx(data.sum(), rel=0.01)
    assert "written as floats" in warned(ran)
    assert "clipped" not in warned(ran)
    assert ran.reports[0]["settings"]["depth"] == "float"


def test_integers_stay_where_the_star_fits_or_they_are_asked_for(deblur):
    fits.writeto("dim.fits", star(500, np.uint16))
    deblur("restore", "dim.fits", *SHARPEN)
    fits.writeto("bright.fits", star(60000, np.uint16))
    assert "clipped" in warned(deblur("restore", "bright.fits", *SHARPEN, "--depth", 16))
    assert fits.getdata("dim.restored.fits").dtype == fits.getdata("bright.restored.fits").dtype == np.uint16
    assert "clipped" in warned(deblur("restore", "bright.fits", *SHARPEN, "-o", "b.png"))


def test_a_photograph_that_reaches_white_has_lost_nothing_unless_more_was_asked_for(deblur, picture):
    pixels = ndimage.gaussian_filter(np.pad(np.full((2, 2), 330.0), 31), 1).astype(np.uint8) + 100
    words = "restore", picture(pixels=pixels), *QUICK, "--noise", 0.3, "--json"
    assert "clipped" not in warned(deblur(*words))
    assert np.asarray(Image.open("in.restored.png")).max() == 255
    said = warned(deblur(*words, "--bounds", "none"))
    count = np.count_nonzero(np.asarray(Image.open("in.restored.png")) == 255)
    assert 0 < count < 0.01 * pixels.size
    assert f"{count} values were clipped" in said


def test_a_photograph_s_own_values_past_white_are_counted(deblur):
    tifffile.imwrite("a.tif", photo(64).astype(np.float32))
    assert "clipped" in warned(
        deblur("restore", "a.tif", *QUICK, "--full-scale", 100, "--depth", 8, "--json")
    )


def test_an_8_bit_colour_slide_stays_one(deblur):
    tifffile.imwrite("a.ome.tif", np.dstack([star(200, np.uint8)] * 3), photometric="rgb")
    ran = deblur("restore", "a.ome.tif", *SHARPEN)
    assert "clipped" in warned(ran)
    assert tifffile.imread(ran.reports[0]["output"]).dtype == np.uint8
