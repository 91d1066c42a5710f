"""Tone curves, hot pixels and grain."""

import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import restore, simulate
from deblur_cli.image.hot_pixels import remove_hot_pixels
from deblur_cli.image.tone import GAMMAS, IDENTITY, SHOULDERS, SRGB, Curve
from deblur_cli.psf import families
from tests.scenes import at_night, daylight, isnr, observe, photo, photographed, psnr

LEVELS = np.linspace(-0.2, 1.3, 601)


@pytest.mark.parametrize("seed", range(8))
def test_every_curve_rises_from_black_to_white_and_can_be_undone(seed):
    rng = np.random.default_rng(seed)
    curve = Curve(rng.uniform(*GAMMAS), rng.uniform(*SHOULDERS))
    light, inside = curve.to_linear(LEVELS), (LEVELS > 0.05) & (LEVELS < 0.95)
    assert (np.diff(light) > 0).all()
    np.testing.assert_allclose(curve.to_linear(np.array([0.0, 1.0])), [0, 1], atol=1e-12)
    np.testing.assert_allclose(curve.to_encoded(light), LEVELS, atol=1e-9)
    np.testing.assert_allclose(curve.slope(LEVELS)[inside], np.gradient(light, LEVELS)[inside], rtol=2e-3)


def test_the_named_curves_are_srgb_and_the_identity():
    np.testing.assert_allclose(SRGB.to_linear(np.array([0.02, 0.5])), [0.02 / 12.92, 0.214041], rtol=1e-4)
    np.testing.assert_allclose(IDENTITY.to_linear(LEVELS), LEVELS, atol=1e-12)


@pytest.mark.parametrize("method", ["learned", "tv"])
def test_the_right_curve_beats_srgb(method):
    given = {"blur": "motion:length=13,angle=20", "method": method}
    blurred = simulate(photo(160), blur=given["blur"], curve="1.3,0.7", noise=1).image
    right, wrong = (
        psnr(restore(blurred, curve=each, **given).image, photo(160)) for each in ("1.3,0.7", "srgb")
    )
    assert right > wrong + 0.5


@pytest.mark.parametrize("kernel", [families.gaussian(0.8), families.defocus(2.5), families.motion(9, 40)])
def test_a_hot_pixel_goes_and_a_blurred_point_of_light_stays(kernel):
    scene = np.zeros((40, 40))
    scene[10, 12] = 3000
    clean = (ndimage.convolve(scene, kernel) + 20)[None].astype(np.float32)
    spotted = clean.copy()
    spotted[0, 28, 30] = 250
    np.testing.assert_allclose(remove_hot_pixels(spotted, 1, kernel), clean, atol=1e-3)


def test_grain_is_the_pictures_own():
    (blurred, sharp), (clean, _) = (observe(photo(160), families.defocus(3), noise) for noise in (3, 0))
    none, half, full = (
        restore(blurred, blur="defocus:radius=3", grain=share).image.astype(float) for share in (0, 0.5, 1)
    )
    assert np.corrcoef((full - none).ravel(), (1.0 * blurred - clean).ravel())[0, 1] > 0.7
    assert isnr(full, blurred, sharp) > 2
    assert (half - none).std() == pytest.approx((full - none).std() / 2, rel=0.15)


def test_a_jpeg_with_no_exif_keeps_grain_and_a_png_does_not(deblur, picture):
    blurred = observe(photo(64), families.defocus(2), 4)[0]
    reports = deblur(
        "restore",
        picture("a.jpg", blurred),
        picture("b.png", blurred),
        "--blur",
        "defocus:radius=2",
        "-j1",
        "--json",
    ).reports
    assert [report["settings"]["grain"] for report in reports] == [0.5, 0]


@pytest.mark.parametrize("only", [None, (8, 8, 40, 40)])
@pytest.mark.parametrize("amount", [0, 0.3])
def test_amount_blends_the_result_with_the_input(amount, only):
    blurred = observe(photo(64), families.defocus(2), 1)[0].astype(np.float32)
    whole, blend = (
        restore(blurred, blur="defocus:radius=2", method="wiener", only=only, amount=each).image
        for each in (1, amount)
    )
    assert (whole - blurred).std() > 3
    np.testing.assert_allclose(blend, amount * whole + (1 - amount) * blurred, atol=1e-3)


@pytest.mark.parametrize("light", ["stored", "linear"])
@pytest.mark.parametrize("blur", ["defocus:radius=4", "defocus:radius=3.9,corner=4.1"])
def test_a_glint_that_the_blur_leaves_unsaturated_is_not_ringed(blur, light):
    scene = at_night(0.6 * daylight(80) + 0.1, [(20, 56, 1.2, 9), (55, 60, 1.5, 5)])
    blurred, sharp = photographed(scene, families.defocus(4), 20000, contrast=0)
    image = restore(blurred, blur=blur, light=light).image
    assert blurred.max() < 220
    assert psnr(image, sharp) > psnr(blurred, sharp) + 4.5
    assert ndimage.uniform_filter(image - 1.0 * np.minimum(sharp, blurred), 3)[:, 45:].min() > -8
