"""Reports say what was done to every channel and frame, and meet their schema."""

import json
from pathlib import Path

import jsonschema
import numpy as np
import pytest
import tifffile

from deblur_cli import estimate, restore
from deblur_cli.psf import families
from deblur_cli.psf.spec import parse_blur
from scripts.report_schema import report_schema
from tests.scenes import isnr, observe, photo

VALIDATOR = jsonschema.Draft202012Validator(report_schema())


def out_of_focus(radius):
    return observe(photo(170), np.pad(families.defocus(radius), 5 - radius), 1.5)[0]


def test_each_channel_gets_its_own_estimate():
    stack, options = np.stack([out_of_focus(2), out_of_focus(5)]), {"axes": "CYX", "method": "wiener"}
    result = restore(stack, blur="defocus", **options)
    own = [parse_blur(each["blur"]) for each in result.report["channels"]]
    assert [spec.params["radius"] for spec in own] == pytest.approx([2, 5], abs=0.3)
    assert list(parse_blur(result.report["blur"]).cells) == own
    assert estimate(stack, blur="defocus", axes="CYX").report["blur"] == result.report["blur"]
    assert min(isnr(*each, photo(170)[5:-5, 5:-5]) for each in zip(result.image, stack, strict=True)) > 1
    np.testing.assert_array_equal(restore(stack, axes="CYX", **result.report["settings"]).image, result.image)


def test_a_sharp_channel_is_left_alone_beside_a_blurred_one():
    stack = np.stack([photo(160), out_of_focus(4)])
    result = restore(stack, axes="CYX")
    np.testing.assert_array_equal(result.image[0], stack[0])
    assert (result.image[1] != stack[1]).mean() > 0.5
    assert result.report["warnings"][0].startswith("channel 1: ")
    assert (result.report["estimate"]["verdict"], result.report["noise"] > 0) == ("found", True)
    assert result.report["flux_in"] == pytest.approx(stack.sum())


def test_every_frames_blur_is_reported():
    frames = [out_of_focus(2), out_of_focus(4)]
    report = restore(frames, frames=True, blur=["defocus:radius=2", "defocus"], method="wiener").report
    assert [spec.params["radius"] for spec in parse_blur(report["blur"]).cells] == pytest.approx(
        [2, 4], abs=0.3
    )


@pytest.mark.parametrize(
    "line",
    [
        "restore in.png --simulate --align --method wiener",
        "restore in.png in.tif --frames --blur box:size=3 --method wiener",
        "restore pages.tif --blur box:size=3 --method wiener",
        "restore in.png -o in.tif --skip-existing",
        "restore missing.png",
        "estimate in.png --blur defocus",
        "estimate in.png --blur box:size=3",
        "simulate in.png -o out.png",
        "compare in.png --simulate --draws 2 --methods wiener,pbb --report all.json",
    ],
)
def test_every_kind_of_report_meets_the_schema_and_a_damaged_one_does_not(deblur, picture, line):
    picture(), picture("in.tif")
    for side in (20, 30):
        tifffile.imwrite("pages.tif", photo(side), append=True)
    for report in deblur(*line.split(), "--json", status=int("missing" in line)).reports:
        VALIDATOR.validate(report)
        assert not VALIDATOR.is_valid(report | {"undeclared": 1})
        assert not VALIDATOR.is_valid(report | {"input": 1})
        assert not VALIDATOR.is_valid(
            {key: report[key] for key in report.keys() - {"blur", "error", "skipped"}}
        )
    for path in Path().rglob("*.json"):
        VALIDATOR.validate(json.loads(path.read_text()))
