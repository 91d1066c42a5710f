import imageio.v3 as iio
import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import DeblurError, estimate, restore, simulate
from deblur_cli.psf import families, kernels
from deblur_cli.psf.spec import parse_blur
from tests.scenes import hook, observe, photo, psnr, star_field


@pytest.mark.parametrize(
    ("kernel", "family", "params", "slack"),
    [
        (families.defocus(4.3), "defocus", {"radius": 4.3}, 0.15),
        (families.motion(13, 115), "motion", {"length": 13, "angle": 115}, 1.5),
        (families.gaussian(1.8), "gaussian", {"sigma": 1.8}, 0.25),
    ],
)
def test_parametric_blurs_are_found(kernel, family, params, slack):
    report = estimate(observe(photo(256, "coffee"), kernel, 2)[0]).report
    found = parse_blur(report["blur"])
    assert found.family == family
    assert dict(found.params) == pytest.approx(params, abs=slack)
    assert report["confidence"] > 0.5
    assert len(report["candidates"]) > 3


@pytest.mark.parametrize(("side", "scale", "gain"), [(256, 2, 4), (512, 9, 3)])
def test_shake_is_found_centred_and_undone(side, scale, gain):
    blurred, sharp = observe(photo(side), hook(scale), 1.5)
    result = restore(blurred, reference=sharp, align=True)
    assert result.report["blur"] == "shake"
    assert abs(kernels.centroid(result.psf)).max() < 0.1
    assert result.report["psnr_aligned"] > result.report["psnr_input"] + gain


def test_a_wide_disk_is_found_after_jpeg():
    blurred = observe(photo(512), families.defocus(15), 2)[0]
    found = parse_blur(
        estimate(iio.imread(iio.imwrite("<bytes>", blurred, extension=".jpg", quality=85))).report["blur"]
    )
    assert (found.family, found.params.get("radius")) == ("defocus", pytest.approx(15, abs=0.5))


@pytest.mark.parametrize("family", ["moffat", "airy", "box", "defocus"])
def test_a_familys_name_restricts_the_search(family):
    assert estimate(observe(photo(160), families.box(5), 1)[0], blur=family).report["blur"].startswith(family)


@pytest.mark.parametrize(
    "image",
    [
        photo(256),
        photo(256, "coffee"),
        photo(200, "chelsea"),
        np.full((80, 80), 90, np.uint8),
        np.random.default_rng(0).integers(256, size=(128, 128), dtype=np.uint8),
        photo(16),
    ],
)
def test_sharp_flat_noisy_and_tiny_pictures_are_left_alone(image):
    result = restore(image)
    np.testing.assert_array_equal(result.image, image)
    assert "left as it is" in result.report["warnings"][0]


def test_a_region_gives_its_own_blur():
    image = np.hstack([photo(200), simulate(photo(200), blur="defocus:radius=4").image])
    assert estimate(image, region=(0, 0, 200, 200)).report["blur"] == "none"
    assert parse_blur(estimate(image, region="200,0,200,200").report["blur"]).params[
        "radius"
    ] == pytest.approx(4, abs=0.2)
    with pytest.raises(DeblurError, match="reaches past"):
        estimate(image, region=(300, 0, 200, 200))


def test_a_blur_that_the_picture_lacks_gets_a_warning():
    blurred = observe(photo(192), families.defocus(4), 2)[0]
    wrong, right = (
        restore(image, blur="defocus:radius=4", method="wiener").report["warnings"]
        for image in (photo(192), blurred)
    )
    assert any("check the blur" in text for text in wrong)
    assert right == []


def test_stars_give_their_psf_and_a_grid_of_them():
    narrow, wide = families.moffat(3, ratio=0.7, angle=30), families.moffat(4.5)
    found = estimate(star_field(narrow)[0]).psf
    assert np.linalg.norm(found - kernels.crop_or_pad(narrow, found.shape)) < 0.08 * np.linalg.norm(narrow)
    field = np.block([[star_field(kernel, seed=seed)[0] for kernel in (narrow, wide)] for seed in (1, 2)])
    peaks = estimate(field, blur="stars:grid=2").psf.max((2, 3))
    np.testing.assert_allclose(peaks, [[narrow.max(), wide.max()]] * 2, rtol=0.12)


def test_a_psf_from_stars_has_its_far_wings():
    true = families.moffat(4)
    found = estimate(star_field(true)[0]).psf
    assert kernels.crop_or_pad(found, (13, 13)).sum() == pytest.approx(
        kernels.crop_or_pad(true, (13, 13)).sum(), abs=0.012
    )


@pytest.mark.parametrize("sigma", [0.6, 2.55, 12])
def test_white_noise_is_measured(sigma):
    blurred = observe(photo(256), families.defocus(3), sigma)[0]
    assert estimate(blurred, blur="none").report["noise"] == pytest.approx(np.hypot(sigma, 0.29), rel=0.1)


def test_a_psf_is_doubted_where_the_data_are_too_clean_to_judge_it():
    clean, noisy = (observe(photo(160), families.defocus(3), sigma)[0] for sigma in (0.1, 2))
    doubts = [restore(each, blur="defocus:radius=3").report["settings"]["doubt"] for each in (clean, noisy)]
    assert doubts[0] > 0.7 > 0.3 > doubts[1]


def test_jpeg_does_not_hide_the_noise():
    blurred = iio.imread(
        iio.imwrite("<bytes>", observe(photo(256), families.defocus(3), 3)[0], extension=".jpg", quality=85)
    )
    assert 2.4 < estimate(blurred, blur="none").report["noise"] < 4.8


def test_gain_is_read_from_photon_noise():
    counts = np.random.default_rng(0).poisson(2.5 * ndimage.gaussian_filter(photo(256) * 10.0, 2)) / 2.5
    assert float(
        estimate(counts, blur="none").report["noise_model"].split("=")[1].split(",")[0]
    ) == pytest.approx(2.5, rel=0.12)


def test_align_finds_a_shift_and_gives_both_scores():
    moved = (
        ndimage.shift(photo(128).astype(float), (1.5, -2.25), mode="nearest")
        .round()
        .clip(0, 255)
        .astype(np.uint8)
    )
    report = restore(moved, blur="none", noise=0, reference=photo(128), align=True).report
    np.testing.assert_allclose(report["shift"], [2.25, -1.5], atol=0.1)
    assert report["psnr"] == pytest.approx(psnr(moved, photo(128)))
    assert report["psnr_aligned"] > report["psnr"] + 10
