"""The conventions of FITS cameras and compressors."""

from pathlib import Path

import numpy as np
import pytest
from astropy.io import fits
from PIL import Image

from deblur_cli.files.images import open_image
from tests.files.samples import COPY, QUICK, warned
from tests.scenes import photo

GREY = photo(64)


def save(pixels, **cards):
    fits.PrimaryHDU(pixels, fits.Header(cards)).writeto("a.fits")


@pytest.mark.parametrize("dtype", ["int16", "uint16"])
def test_an_fpacked_primary_image_gives_a_valid_extension(deblur, dtype):
    pixels = GREY.astype(dtype)
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(pixels, fits.PrimaryHDU(pixels).header)]).writeto(
        "a.fits.fz"
    )
    assert b"ZSIMPLE" in Path("a.fits.fz").read_bytes()
    deblur("restore", "a.fits.fz", *COPY)
    with fits.open("a.restored.fits") as hdus:
        hdus.verify("exception")
        assert list(hdus[1].header)[:7] == [
            "XTENSION",
            "BITPIX",
            "NAXIS",
            "NAXIS1",
            "NAXIS2",
            "PCOUNT",
            "GCOUNT",
        ]
        np.testing.assert_array_equal(hdus[1].data, pixels)


@pytest.mark.parametrize("dtype", ["int8", "uint8", "uint16", "int32", "uint32", "uint64", "float64"])
def test_every_sample_type_keeps_its_values(deblur, dtype):
    save(pixels := (GREY.astype(int) - 128 * (dtype[0] != "u")).astype(dtype))
    deblur("restore", "a.fits", *COPY)
    with fits.open("a.restored.fits") as hdus:
        hdus.verify("exception")
        assert hdus[0].data.dtype.kind == pixels.dtype.kind
        np.testing.assert_array_equal(hdus[0].data, pixels)


def test_a_stale_bayer_keyword_only_warns(deblur):
    save(GREY, BAYERPAT="RGGB")
    fits.update("a.fits", GREY, fits.getheader("a.fits"), 0)
    assert "Bayer" in warned(deblur("restore", "a.fits", *QUICK, "--json"))


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ({"BUNIT": "ADU"}, 2),
        ({"BUNIT": "ELECTRONS"}, 1),
        ({"BUNIT": "ELECTRONS/S", "EXPTIME": 400}, 400),
        ({"BUNIT": "counts/s", "EXPTIME": 400}, 800),
        ({"BUNIT": "electron s-1"}, None),
        ({"BUNIT": "Jy/beam"}, None),
    ],
)
def test_the_gain_follows_the_data_s_unit(deblur, cards, gain):
    save(GREY, CCDGAIN=2.0, **cards)
    with open_image(Path("a.fits"), 2**30) as document:
        assert document.pages[0].facts.get("gain") == gain


@pytest.mark.parametrize(("order", "step"), [("TOP-DOWN", 1), ("BOTTOM-UP", -1)])
def test_the_row_order_is_honoured_and_kept(deblur, order, step):
    save(GREY, ROWORDER=order)
    for name in ("b.png", "b.fits"):
        deblur("restore", "a.fits", *COPY, "-o", name)
    np.testing.assert_array_equal(Image.open("b.png"), GREY[::step])
    np.testing.assert_array_equal(fits.getdata("b.fits"), GREY)


def test_blanks_stay_marked_through_tiff(deblur):
    save(GREY.astype(np.int16), BLANK=int(GREY[0, 0]))
    deblur("restore", "a.fits", *COPY, "-o", "b.tif")
    deblur("restore", "b.tif", *COPY, "-o", "c.fits")
    np.testing.assert_array_equal(np.isnan(fits.getdata("c.fits")), GREY[0, 0] == GREY)


@pytest.mark.parametrize("rows", [3, 4])
def test_a_psf_that_states_no_row_order_has_its_images(deblur, rows):
    pixels, results = np.random.default_rng(0).random((32, 32)), []
    fits.writeto("psf.fits", np.arange(rows * 3.0).reshape(rows, 3) ** 2)
    for name, header in (("plain", {}), ("top", {"ROWORDER": "TOP-DOWN"})):
        fits.writeto(f"{name}.fits", pixels, fits.Header(header))
        words = ("--psf", "psf.fits", "--method", "wiener", "--lambda", 0.1, "--boundary", "periodic")
        deblur("restore", f"{name}.fits", *words)
        results.append(fits.getdata(f"{name}.restored.fits"))
    np.testing.assert_allclose(*results, atol=1e-4)


@pytest.mark.parametrize(
    ("cards", "gain"),
    [
        ({"GAIN": 1.6}, 1.6),
        ({"GAIN": 2, "RDNOISE": 5}, 2),
        ({"GAIN": (2, "[e-/ADU]"), "XPIXSZ": 9}, 2),
        ({"GAIN": 100, "EGAIN": 0.25, "OFFSET": 50}, 0.25),
        ({"GAIN": 3, "CCDGAIN": 1.4}, 1.4),
        ({"GAIN": 100}, None),
        ({"GAIN": (1, "Sensor gain")}, None),
        ({"GAIN": 2.5, "SWCREATE": "a capture program"}, None),
    ],
)
def test_a_camera_s_gain_setting_is_not_taken_for_electrons(deblur, cards, gain):
    hdu = fits.PrimaryHDU(np.ones((8, 8), np.uint16))
    hdu.header.update(cards)
    hdu.writeto("a.fits")
    deblur("restore", "a.fits", *COPY, "-o", "b.xisf")
    for name in ("a.fits", "b.xisf"):
        with open_image(Path(name), 2**30) as document:
            assert document.pages[0].facts.get("gain") == gain
