"""Each page of a document has its own blur and verdict."""

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from PIL import Image

from deblur_cli import restore
from deblur_cli.psf import families
from tests.scenes import isnr, observe, photo, psnr

QUICK = ("--method", "wiener")
BLURRED, SHARP = observe(photo(86), families.defocus(3), 1)
PAGES = np.stack([SHARP, BLURRED])


def assert_each_page_is_its_own(pixels, report):
    np.testing.assert_array_equal(pixels[0], SHARP)
    assert psnr(pixels[1], SHARP) > psnr(BLURRED, SHARP) + 2
    assert [page["verdict"] == "found" for page in report["pages"]] == [False, True]
    assert report["blur"] == report["pages"][1]["blur"]
    assert report["warnings"][0].startswith("page 1: ")


@pytest.mark.parametrize("name", ["pages.tif", "animation.png", "streamed.npy"])
def test_a_sharp_page_beside_a_blurred_one_keeps_its_pixels(deblur, monkeypatch, name):
    if name.endswith(".npy"):
        np.save(name, PAGES)
        monkeypatch.setattr("deblur_cli.files.arrays._MOST_BYTES", 0)
    else:
        Image.fromarray(SHARP).save(name, save_all=True, append_images=[Image.fromarray(BLURRED)])
    (report,) = deblur("restore", name, *QUICK, "-o", "out.tif", "--json").reports
    assert_each_page_is_its_own(tifffile.imread("out.tif"), report)


def test_the_api_treats_pages_alike():
    result = restore(PAGES, axes="TYX", method="wiener", reference=np.stack([SHARP] * 2))
    assert_each_page_is_its_own(result.image, result.report)
    assert result.report["pages"][1]["psnr"] == pytest.approx(psnr(result.image[1], SHARP))


def test_float_pages_share_one_white():
    result = restore(np.stack([BLURRED, BLURRED / 2]), axes="TYX", blur="defocus", method="wiener", depth="8")
    assert result.image[1].mean() == pytest.approx(result.image[0].mean() / 2, rel=0.02)
    assert isnr(result.image[0] * (BLURRED.max() / 255), BLURRED, SHARP) > 2


def test_estimate_lists_the_pages(deblur):
    iio.imwrite("in.tif", PAGES)
    assert (
        "Page 1     none"
        in deblur(
            "estimate",
            "in.tif",
        ).out
    )


def test_the_slices_of_a_stack_share_one_blur():
    result = restore(np.stack([BLURRED] * 2), axes="ZYX", blur="defocus", method="wiener")
    assert "pages" not in result.report
    assert isnr(result.image[1], BLURRED, SHARP) > 2
