"""`only` restores one part, and `region` spares what lacks the blur."""

import json
import shutil
from functools import cache
from pathlib import Path

import imageio.v3 as iio
import jsonschema
import numpy as np
import pytest
from scipy import ndimage
from skimage import data

from deblur_cli import DeblurError, compare, estimate, restore, simulate
from deblur_cli.image.region import Region, window_of
from deblur_cli.psf import families
from deblur_cli.psf.spec import parse_blur
from scripts.report_schema import report_schema
from tests.scenes import hook, isnr, observe, photo, psnr

ROWS, COLS = np.indices((192, 192))
DISTANCE = np.hypot(ROWS - 96, COLS - 100)
SUBJECT, BOX, MIDDLE = DISTANCE < 62, (30, 26, 140, 140), (60, 56, 80, 80)
KERNELS = {"motion": families.motion(13, 30), "defocus": families.defocus(3), "shake": hook(1.5)}
BLUR = "defocus:radius=3"


@cache
def scene(name="defocus"):
    """A blurred subject before sharp gravel, and the same all sharp."""
    front, back = photo(192) * 1.0, data.gravel()[:192, :192]
    light, cover = (ndimage.convolve(each, KERNELS[name]) for each in (SUBJECT * front, SUBJECT * 1.0))
    blurred = light + (1 - cover) * back + np.random.default_rng(0).normal(0, 1.5, front.shape)
    return blurred.round().clip(0, 255).astype(np.uint8), np.where(SUBJECT, front, back)


def gain(image, where, name="defocus"):
    return isnr(image, *scene(name), where)


@pytest.mark.parametrize("name", KERNELS)
def test_a_mask_is_restored_up_to_its_outline_and_no_further(name):
    blurred = scene(name)[0]
    result = restore(blurred, psf=KERNELS[name], only=SUBJECT)
    np.testing.assert_array_equal(result.image[~SUBJECT], blurred[~SUBJECT])
    assert gain(result.image, SUBJECT, name) > 2
    assert gain(result.image, SUBJECT & (DISTANCE > 54), name) > 0
    assert result.report["warnings"] == []


@pytest.mark.parametrize("name", KERNELS)
@pytest.mark.parametrize(
    "given", [{"only": BOX}, {"only": DISTANCE < 72}, {"region": MIDDLE}], ids=["box", "loose", "region"]
)
def test_the_sharp_background_is_left_as_it_is(name, given):
    blurred = scene(name)[0]
    result = restore(blurred, psf=KERNELS[name], **given)
    assert np.mean((result.image == blurred)[DISTANCE > 66]) > 0.99
    assert gain(result.image, DISTANCE < 45, name) > 2
    assert result.report["area"]["sharp_pixels"] > 2000
    assert np.count_nonzero(result.image != blurred) <= result.report["area"]["pixels"] < SUBJECT.sum()


@pytest.mark.parametrize("radius", [80, 90])
def test_all_of_a_painted_subject_is_restored(radius):
    distance, kernel = np.hypot(*np.indices((260, 260)) - 130), families.motion(15, 30)
    front, back = data.camera()[60:320, 150:410] * 1.0, data.gravel()[:260, :260]
    blurred = np.where(distance < 90, ndimage.convolve(front, kernel), back)
    blurred = (blurred + np.random.default_rng(0).normal(0, 1.5, front.shape)).clip(0, 255).astype(np.uint8)
    mask = distance < radius
    result = restore(blurred, psf=kernel, only=mask, method="wiener")
    assert result.report["area"]["pixels"] > 0.95 * mask.sum()
    assert psnr(result.image[mask], front[mask]) > psnr(blurred[mask], front[mask]) + 4.5


@pytest.mark.parametrize("noise", [0.3, 6])
@pytest.mark.parametrize("name", KERNELS)
def test_a_region_changes_nothing_under_one_blur(name, noise):
    blurred, sharp = observe(photo(192), KERNELS[name], noise)
    options = {"psf": KERNELS[name], "method": "wiener"}
    result = restore(blurred, region=MIDDLE, **options)
    np.testing.assert_array_equal(result.image, restore(blurred, **options).image)
    assert "area" not in result.report
    assert isnr(result.image, blurred, sharp) > 1


@pytest.mark.parametrize("kernel", [hook(2), families.gaussian(0.7), families.motion(4, 0)])
def test_clean_print_under_a_thin_blur_is_not_taken_for_sharp(kernel):
    blurred, sharp = observe(data.page(), kernel, 0.2)
    result = restore(blurred, psf=kernel, only=(10, 10, 150, 150), method="wiener")
    assert result.report["area"]["sharp_pixels"] == 0
    assert isnr(result.image, blurred, sharp, np.s_[30:140, 30:140]) > 3


def test_a_box_fades_into_the_picture_around_it():
    blurred = observe(photo(192), KERNELS["defocus"], 1)[0]
    change = abs(restore(blurred, blur=BLUR, only=MIDDLE).image - blurred.astype(float))[window_of(MIDDLE)]
    assert np.mean([change[0], change[-1], change[:, 0], change[:, -1]]) < 0.2 * change.mean()


@pytest.mark.parametrize("only", [SUBJECT, BOX], ids=["mask", "box"])
def test_the_blur_is_estimated_in_the_part(only):
    found = parse_blur(estimate(scene()[0], only=only, vary="no").report["blur"])
    assert found.params["radius"] == pytest.approx(3, abs=0.4)


@pytest.mark.parametrize("boundary", ["unknown", "reflect", "periodic"])
def test_tiles_agree_with_one_piece(boundary):
    whole, tiled = (
        restore(scene()[0], blur=BLUR, only=SUBJECT, method="tv", boundary=boundary, tile=tile).image
        for tile in ("none", 48)
    )
    np.testing.assert_array_equal(tiled[~SUBJECT], scene()[0][~SUBJECT])
    assert psnr(tiled[SUBJECT], whole[SUBJECT]) > 38
    assert gain(tiled, SUBJECT) > 1


@pytest.mark.parametrize(
    ("shape", "axes", "blur"),
    [
        ((48, 48, 4), "YXS", BLUR),
        ((2, 48, 48), "CYX", BLUR),
        ((6, 48, 48), "ZYX", "gaussian:sigma=1,sigma-z=1"),
    ],
)
def test_any_kind_of_image_keeps_its_other_values_exactly(shape, axes, blur):
    sharp = ndimage.gaussian_filter(np.random.default_rng(0).random(shape), 1)
    image = simulate(sharp, axes=axes, blur=blur, noise=1e-3).image
    image.flat[0], inside = np.nan, (..., slice(8, 40), slice(10, 42), *[slice(None)] * (axes[-1] == "S"))
    result = restore(image, axes=axes, blur=blur, only=(10, 8, 32, 32), method="wiener", fill=True).image
    assert (result[inside] != image[inside]).mean() > 0.3
    assert isnr(result, image, sharp, inside) > 1
    result[inside] = image[inside]
    np.testing.assert_array_equal(result, image)


def test_methods_are_compared_on_the_part():
    for result in compare(
        scene()[0], blur=BLUR, only=SUBJECT, methods="wiener,rl", reference=scene()[1], lambda_="best"
    ):
        assert result.report["isnr"] > 0
        assert result.report["residual"] < 3


def test_a_part_narrower_than_the_blur_is_left_and_said_to_be():
    result = restore(scene()[0], blur=BLUR, only=SUBJECT & (abs(ROWS - 96) < 2))
    np.testing.assert_array_equal(result.image, scene()[0])
    assert "nothing was changed" in result.report["warnings"][0]


@pytest.mark.parametrize(
    "flags", [("--only", "m/mask.png"), ("--only", "30,26,140,140"), ("--region", "60,56,80,80")]
)
def test_the_report_says_where_and_replays(deblur, picture, flags):
    picture("m/mask.png", SUBJECT * np.uint8(255))
    ran = deblur("restore", picture(pixels=scene()[0]), "--blur", BLUR, *flags, "-o", "a.png")
    report = json.loads(Path("a.png.report.json").read_text())
    jsonschema.validate(report, report_schema())
    assert ",".join(map(str, report["area"]["box"])) in ran.out
    shutil.copy("a.png.report.json", "m/run.json")
    deblur("restore", "in.png", "--config", "m/run.json", "-o", "b.png")
    np.testing.assert_array_equal(iio.imread("a.png"), iio.imread("b.png"))
    assert gain(iio.imread("b.png"), DISTANCE < 45) > 2


def test_a_configs_mask_lies_beside_it_and_is_never_overwritten(deblur, picture):
    picture("m/mask.jpg", SUBJECT * np.uint8(255))
    Path("m/c.yaml").write_text(f"only: mask.jpg\nblur: {BLUR}\n")
    words = ("restore", picture(pixels=scene()[0]), "--config", "m/c.yaml")
    assert deblur(*words, "--json").reports[0]["area"]["box"] == [39, 35, 123, 123]
    assert gain(iio.imread("in.restored.png"), SUBJECT) > 2
    assert "reads it" in deblur(*words, "-o", "m/mask.jpg", status=2).err
    assert "compression" in deblur(*words, "-o", "out.jpg").err


@pytest.mark.parametrize(
    ("only", "cause"),
    [
        ((100, 0, 100, 50), "reaches past"),
        ("1,2,3", "X,Y,WIDTH"),
        (SUBJECT[1:], "same size"),
        (SUBJECT * 0, "empty"),
        ("m.png", "no files"),
    ],
)
def test_a_wrong_part_is_refused_by_cause(only, cause):
    with pytest.raises(DeblurError, match=f"only: .*{cause}"):
        restore(scene()[0], only=only)


def test_the_core_of_a_disk_is_nearly_its_square():
    core = SUBJECT[window_of(Region.of(SUBJECT, SUBJECT.shape).core())]
    assert core.all()
    assert min(core.shape) > 0.95 * 62 * 2**0.5
