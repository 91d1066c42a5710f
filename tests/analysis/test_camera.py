"""Blur in linear light, behind a tone curve that the estimator is not told."""

import json
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
from PIL import Image, ImageDraw, ImageFont
from scipy import ndimage

from deblur_cli import DeblurError, estimate, restore
from deblur_cli.psf import families, kernels
from deblur_cli.psf.spec import parse_blur
from tests.scenes import at_night, daylight, hook, observe, photo, photographed, psnr

LAMPS = [(60, 70, 2, 25), (70, 230, 3.5, 40), (200, 60, 1.5, 12), (240, 250, 5, 30), (150, 160, 2, 8)]


def gain(blurred, sharp, **options):
    report = restore(blurred, reference=sharp, align=True, **options).report
    return report["psnr_aligned"] - report["psnr_input"]


def test_shake_is_found_with_its_curve_and_the_report_repeats_the_run():
    blurred, sharp = photographed(daylight(288), hook(2.4))
    blurred = iio.imread(iio.imwrite("<bytes>", blurred, extension=".jpg", quality=92))
    result = restore(blurred, reference=sharp, align=True)
    settings = result.report["settings"]
    assert settings["light"] == "linear"
    assert result.report["psnr_aligned"] > result.report["psnr_input"] + 4
    again = restore(
        blurred, psf=result.psf, **{key: settings[key] for key in ("curve", "doubt", "noise", "guard")}
    )
    assert psnr(again.image + 0.01, result.image) > 55


def test_blur_of_stored_values_is_undone_on_stored_values():
    assert restore(observe(photo(256), hook(2), 1.5)[0]).report["settings"]["light"] == "stored"


@pytest.mark.parametrize(
    ("given", "curve"),
    [({"light": "stored"}, None), ({"light": "linear"}, [2.4, 0]), ({"curve": "2,0.5"}, [2, 0.5])],
)
def test_a_given_light_or_curve_is_kept(given, curve):
    blurred = photographed(daylight(128), families.defocus(3))[0]
    assert estimate(blurred, blur="defocus", **given).report["settings"].get("curve") == curve


def test_lamps_do_not_make_a_night_shot_look_sharp():
    assert gain(*photographed(at_night(daylight(320), LAMPS), hook(2.4), photons=1000)) > 2.5


def test_a_named_streak_gives_the_kernel_where_there_is_nothing_else():
    kernel = hook(3)
    blurred = photographed(at_night(np.full((200, 260), 0.05), [(80, 170, 1.5, 9)]), kernel)[0]
    row, col = np.unravel_index(blurred.argmax(), blurred.shape)
    found = estimate(blurred, streak=(col + 3, row - 2)).psf
    assert (
        kernels.correlation(*(ndimage.gaussian_filter(np.pad(each, 3), 1.5) for each in (found, kernel)))
        > 0.9
    )


@pytest.mark.parametrize(
    ("point", "cause"), [("500,20", "outside the 100×100 image"), ("50,50", "no whole streak")]
)
def test_a_streak_that_is_not_there_is_refused(point, cause):
    with pytest.raises(DeblurError, match=cause):
        estimate(np.full((100, 100), 20, np.uint8), streak=point)


def test_a_page_shaken_along_a_curve_is_restored():
    page, rng = Image.new("L", (340, 340), 225), np.random.default_rng(0)
    for top in range(4, 330, 36):
        words = "".join(rng.choice(list("etaoin shrdlu cmfw"), 44))
        ImageDraw.Draw(page).text(
            (4, top), words, 30, ImageFont.load_default(28), stroke_width=1, stroke_fill=30
        )
    assert gain(*photographed((np.asarray(page) / 255) ** 2.2, hook(2.6))) > 3.5


def test_a_path_of_150_pixels_is_found_in_a_large_frame():
    kernel = hook(24)
    found = estimate(observe(photo(1400), kernel, 2)[0]).psf
    assert (
        kernels.correlation(*(ndimage.gaussian_filter(np.pad(each, 9), 3) for each in (found, kernel))) > 0.9
    )


@pytest.mark.parametrize("rim", [-0.6, 1.5])
def test_an_uneven_disk_is_fitted(rim):
    found = parse_blur(
        estimate(observe(photo(400), families.defocus(6, rim=rim), 0.7)[0], blur="defocus").report["blur"]
    )
    assert found.params["radius"] == pytest.approx(6, abs=0.5)
    assert found.params["rim"] * np.sign(rim) >= 0.3


def test_a_moffats_wings_are_told_from_a_gaussians():
    wide, narrow = (
        parse_blur(estimate(observe(photo(320), kernel, 1)[0], blur="moffat").report["blur"]).params["beta"]
        for kernel in (families.moffat(4, 1.6), families.gaussian(1.8))
    )
    assert wide < narrow


def test_hot_pixels_neither_mislead_the_estimate_nor_ring():
    blurred, sharp = observe(photo(256), families.defocus(4), 1.5)
    spotted = blurred.copy()
    spotted[tuple(np.random.default_rng(0).integers(4, 240, (2, 60)))] = 255
    clean, mended = (psnr(restore(each).image, sharp) for each in (blurred, spotted))
    assert mended > max(clean - 0.4, psnr(blurred, sharp) + 3)


def test_a_named_family_always_gives_its_best_attempt():
    for family, label in (("shake", "shake"), ("motion", "motion:"), ("defocus", "defocus:")):
        report = estimate(photo(128), blur=family).report
        assert report["blur"].startswith(label)
        assert report["confidence"] < 0.5


def test_a_blur_that_cannot_be_undone_is_not_called_sharp():
    report = restore(observe(photo(300), families.gaussian(9), 14)[0][:120, 60:180]).report
    assert report["estimate"]["verdict"] != "sharp"
    assert "simulate" not in " ".join(report["warnings"])


def test_a_batch_counts_the_pictures_left_alone(deblur, picture):
    picture("in/sharp.png", photo(160))
    picture("in/soft.png", observe(photo(160), families.defocus(3), 2)[0])
    assert "1 left alone (1 sharp)" in deblur("restore", "in", "-o", "out/").out
    assert json.loads(next(Path("out").glob("sharp*.json")).read_text())["estimate"]["verdict"] == "sharp"
