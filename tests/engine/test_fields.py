"""Blur that differs across the frame, from the command to the pixels."""

import json
from functools import cache
from pathlib import Path

import imageio.v3 as iio
import jsonschema
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from skimage import data

from deblur_cli import DeblurError, estimate, restore
from deblur_cli.psf import families, kernels
from deblur_cli.psf.build import build_blur
from deblur_cli.psf.spec import parse_blur
from scripts.report_schema import report_schema
from tests.scenes import at_night, daylight, given_field, isnr, photographed, psnr, subject_before

SIDE = 320
ROWS, COLS = np.indices((SIDE, SIDE))
DISTANCE = np.hypot(ROWS - 160, COLS - 165)
SUBJECT, NO_BLUR = DISTANCE < 100, np.ones((1, 1))
KERNELS = {"motion": families.motion(15, 30), "defocus": families.defocus(4)}


def light_of(pixels):
    return (0.08 + 0.85 * pixels / 255) ** 2.2


FRONT, BACK = light_of(data.camera()[60:380, 110:430]), light_of(data.grass()[:SIDE, :SIDE])


@cache
def scene(name):
    return subject_before(FRONT, BACK, SUBJECT, KERNELS[name])


@cache
def restored(name):
    return restore(scene(name)[0])


def gain(image, pair, where=...):
    return isnr(image, *pair, where)


@pytest.mark.parametrize("name", KERNELS)
def test_a_blurred_subject_is_restored_and_its_sharp_background_kept(name):
    result, blurred = restored(name), scene(name)[0]
    leading = parse_blur(max(result.report["layers"], key=lambda layer: layer["share"])["blur"])
    assert leading.family == name
    assert kernels.correlation(build_blur(leading).typical, KERNELS[name]) > 0.8
    assert gain(result.image, scene(name), DISTANCE < 90) > 2
    assert gain(result.image, scene(name), abs(DISTANCE - 100) < 10) > 0
    assert np.mean((result.image == blurred)[DISTANCE > 125]) > 0.9


def test_a_slanted_page_gets_a_radius_that_grows_across_it():
    radii, light = np.arange(1, 6.1, 0.5), light_of(np.tile(data.page()[25:185], (2, 1))[:, 60:380])
    weights = (1 - 2 * abs(1 + 5 * COLS / SIDE - radii[:, None, None])).clip(0)
    spoiled = sum(
        w * ndimage.convolve(light, families.defocus(r)) for w, r in zip(weights, radii, strict=True)
    )
    pair = photographed(spoiled, NO_BLUR, 20000)[0], photographed(light, NO_BLUR)[1]
    result = restore(pair[0])
    blur = build_blur(parse_blur(result.report["settings"]["blur"]))
    found = np.array([2 * kernels.major_sigma(each) for each in blur.kernels[:, 0, 0]])[blur.field.labels]
    np.testing.assert_allclose(np.median(found, 0)[[12, 20, 28]], [2.6, 3.6, 4.6], atol=0.6)
    assert gain(result.image, pair) > 1.5


def test_a_rolling_camera_gives_opposite_corners_different_kernels():
    light, times = light_of(data.camera()[40:440, 60:460]), np.linspace(-1, 1, 15)
    poses = [(3 * np.sin(2.5 * t), 4 * t, 1.3 * t) for t in times]
    spoiled = np.mean(
        [
            ndimage.shift(ndimage.rotate(light, turn, reshape=False, order=1), shift, order=1)
            for *shift, turn in poses
        ],
        0,
    )[20:-20, 20:-20]
    pair = photographed(spoiled, NO_BLUR)[0], photographed(light[20:-20, 20:-20], NO_BLUR)[1]
    result = restore(pair[0], blur="shake", vary="yes")
    assert gain(result.image, pair) > 0.8
    widths = [
        kernels.major_sigma(each)
        for each in build_blur(parse_blur(result.report["settings"]["blur"])).kernels[1:, 0, 0]
    ]
    assert max(widths) > 1.5 * min(widths)


def test_a_background_that_is_meant_to_be_blurred_is_left_unless_asked_for():
    pair = subject_before(BACK, FRONT, SUBJECT, None, families.defocus(5))
    left, asked = restore(pair[0]), restore(pair[0], vary="yes")
    np.testing.assert_array_equal(left.image, pair[0])
    assert "--vary yes" in left.report["warnings"][0]
    assert gain(asked.image, pair, DISTANCE > 110) > 1.5
    assert np.mean((asked.image == pair[0])[DISTANCE < 80]) > 0.8


def test_one_blur_is_kept_where_it_holds_or_is_asked_for():
    uniform = photographed(daylight(256), families.defocus(4))[0]
    assert estimate(uniform).report["blur"].startswith("defocus")
    assert estimate(uniform, blur="field").report["layers"]
    assert "layers" not in estimate(scene("defocus")[0], vary="no").report


def test_a_box_gives_up_its_subjects_outline():
    blurred = scene("defocus")[0]
    result = restore(blurred, only=(40, 35, 250, 250))
    assert gain(result.image, scene("defocus"), DISTANCE < 90) > 2
    assert np.mean((result.image == blurred)[(DISTANCE > 120) & (abs(ROWS - 160) < 125)]) > 0.85
    np.testing.assert_array_equal(result.image[:35], blurred[:35])


def test_the_report_says_where_and_replays(deblur, picture):
    (report,) = deblur("restore", picture(pixels=scene("motion")[0]), "-o", "one.png", "--json").reports
    jsonschema.validate(report, report_schema())
    left, top, width, height = max(report["layers"], key=lambda layer: layer["share"])["box"]
    assert abs(left + width / 2 - 165) < 30 and abs(top + height / 2 - 160) < 30
    Path("again.yaml").write_text(json.dumps(report["settings"]))
    deblur("restore", "in.png", "-o", "two.png", "--config", "again.yaml")
    np.testing.assert_array_equal(iio.imread("one.png"), iio.imread("two.png"))
    assert gain(iio.imread("two.png"), scene("motion"), DISTANCE < 90) > 2


def test_the_map_tints_the_subject_alone(deblur, picture):
    ran = deblur(
        "estimate", picture(pixels=scene("defocus")[0]), "--map", "map.png", "-o", "psf.npy", "--json"
    )
    drawn = np.asarray(Image.open("map.png").crop((0, 0, 1200, 1200)).resize((SIDE, SIDE))).astype(int)
    is_tinted = np.ptp(drawn, axis=2) > 10
    assert is_tinted[DISTANCE < 85].mean() > 0.75 > 0.1 > is_tinted[DISTANCE > 125].mean()
    assert np.load("psf.npy").ndim == 2
    assert "write .yaml" in ran.reports[0]["warnings"][0]
    assert "end the name in .png" in deblur("estimate", "in.png", "--map", "map.jpg", status=2).err


def test_tiles_leave_no_seam():
    options = {"blur": given_field(SUBJECT[4::8, 4::8], "defocus:radius=4"), "light": "linear"}
    tiled, whole = (restore(scene("defocus")[0], tile=tile, **options).image for tile in (96, "none"))
    assert gain(tiled, scene("defocus"), DISTANCE < 90) > 2
    assert gain(tiled, scene("defocus")) == pytest.approx(gain(whole, scene("defocus")), abs=0.1)
    difference = (tiled * 1.0 - whole)[100:220]
    jumps = abs(np.diff(difference, axis=1)).mean(0)
    assert jumps[159] < 2 * jumps[140:180].mean() + 0.2


@pytest.mark.parametrize("method", ["learned", "tv", "rl"])
def test_any_method_restores_under_a_given_field_and_keeps_sharp_values_exactly(method):
    blurred, sharp = (each[100:228, :160].astype(np.uint16) * 257 for each in scene("defocus"))
    field = given_field(SUBJECT[104:228:8, 4:160:8], "defocus:radius=4")
    image, far = restore(blurred, blur=field, method=method, light="linear").image, DISTANCE[100:228, :160]
    np.testing.assert_array_equal(image[far > 118], blurred[far > 118])
    assert gain(image, (blurred, sharp), far < 90) > 0.5


def test_a_wide_blur_is_restored_at_half_the_scale():
    pair = photographed(light_of(data.camera()[20:361, 100:441]), families.defocus(9), 20000)
    options = {"blur": given_field([[1]], "defocus:radius=9", scale=2), "curve": "1.7,0.45"}
    assert gain(restore(pair[0], **options).image, pair) > 2.5
    assert gain(restore(pair[0], tile=101, **options).image, pair) > 2.5


def test_a_wrong_kernel_spoils_nothing_and_the_right_one_restores():
    blur, kernel = given_field([[1]], "motion:length=21,angle=60"), families.motion(21, 60)
    still, moved = (photographed(FRONT[:160, :160], each, 20000) for each in (NO_BLUR, kernel))
    assert psnr(restore(still[0], blur=blur).image, still[1]) > 30
    assert gain(restore(moved[0], blur=blur, curve="1.7,0.45").image, moved) > 2


@pytest.mark.parametrize(
    "blur", ["defocus:radius=4,corner=4.5", given_field([[1]], "defocus:radius=4.2")], ids=["given", "field"]
)
def test_lamps_leave_no_dark_ring(blur):
    # Bars of a brighter grey give the solver something to restore beside the lamps.
    light = np.full((150, 150), 0.3) + 0.5 * (ROWS > 120)[:150, :150] * (COLS // 7 % 2)[:150, :150]
    lamps = [(50, 50, 1.5, 25), (85, 90, 2, 8)]
    blurred, sharp = photographed(at_night(light, lamps), families.defocus(4.2), 20000)
    image = restore(blurred, blur=blur, curve="1.6,0.5").image
    assert ndimage.uniform_filter(image * 1.0, 3)[:110].min() > np.median(sharp) - 12
    assert isnr(image, blurred, sharp, np.s_[115:]) > 2


def test_a_field_is_refused_where_none_can_be_found():
    with pytest.raises(DeblurError, match="leave out --vary yes"):
        restore(scene("motion")[0][:60], vary="yes")
