"""What screening sets aside reaches the solver, the result and the report."""

import numpy as np
import pytest

from deblur_cli import restore
from tests.analysis.test_robust import AREAS, BLUR, BLURRED, HOLES, SHARP
from tests.scenes import photo, psnr

ONE = np.pad([[True]], ((5, 122), (5, 122)))


@pytest.mark.parametrize(
    ("area", "code", "dtype"),
    [(ONE, 65535, "uint16"), (AREAS["frame"], 0, "uint8"), (AREAS["rows"], -9999, "float32")],
)
def test_false_pixels_are_named_and_spoil_no_others(area, code, dtype):
    result = restore(np.where(area, code, BLURRED.clip(1).round()).astype(dtype), blur=BLUR)
    (warning,) = [text for text in result.report["warnings"] if "--method" not in text]
    assert str(code) in warning
    assert psnr(result.image[~area], SHARP[~area]) > psnr(BLURRED[~area], SHARP[~area]) + 1


@pytest.mark.parametrize(("offset", "dtype"), [(1e9, "float64"), (30000, "uint16")])
def test_an_offset_changes_nothing_else(offset, dtype):
    pixels = (BLURRED.round() + offset).astype(dtype)
    result = restore(pixels, blur=BLUR, reference=SHARP + offset)
    assert result.report["isnr"] == pytest.approx(
        psnr(result.image, SHARP + offset) - psnr(pixels, SHARP + offset)
    )
    assert result.report["isnr"] > 1
    assert result.report["flux_in"] == pytest.approx(pixels.sum(dtype=float))


def test_a_photograph_that_is_mostly_masked_is_still_sharpened():
    holes = HOLES["most"]
    result = restore(BLURRED.round().astype(np.uint8), blur=BLUR, mask=holes)
    assert psnr(result.image[~holes], SHARP[~holes]) > psnr(BLURRED[~holes], SHARP[~holes])


def test_a_plane_needs_no_step():
    optics = "widefield:na=0.8,wavelength=520,pixel=0.2"
    bare, stepped = (
        restore(photo(32), simulate=True, blur=optics + more, method="wiener") for more in ("", ",step=0.3")
    )
    np.testing.assert_array_equal(bare.image, stepped.image)
    assert bare.report["isnr"] > 1


def test_a_noise_that_was_given_too_low_is_blamed_and_not_the_blur():
    warnings = restore(BLURRED.round().astype(np.uint8), blur=BLUR, noise=0.5).report["warnings"]
    assert "not the 0.5 given" in warnings[0]
    assert "check the blur" not in " ".join(warnings)
