"""What a run says to someone who knows photographs and no deconvolution."""

import json
from pathlib import Path

import pytest

from deblur_cli import restore
from deblur_cli.psf import families
from tests.scenes import given_field, hook, observe, photo

DISK, LINE = "defocus:radius=5", "motion:length=12,angle=20"


@pytest.mark.parametrize(
    ("blur", "name"),
    [
        (DISK, "out of focus, about 10 px"),
        (LINE, "motion blur, about 12 px"),
        ("gaussian:sigma=2.5", "soft focus, about 6 px"),
        (given_field([[0, 0, 1, 1]], DISK), "out of focus in part of the frame, about 10 px"),
        # No one streak covers as much as the disk, but together they cover more.
        (
            given_field(
                [[1, 1, 2, 3, 4]], DISK, *(f"motion:length=12,angle={angle}" for angle in (20, 40, 60))
            ),
            "motion blur that varies across the frame, about 12 px",
        ),
    ],
)
def test_a_blur_is_named_by_its_kind_and_extent(blur, name):
    assert restore(photo(48), blur=blur, method="wiener").report["blur_name"] == name


def test_a_plain_run_names_the_blur_and_the_page_and_no_psnr(deblur, picture):
    said = deblur("restore", picture("my cat.png", observe(photo(134), families.defocus(3), 1)[0])).out
    assert "out of focus, about 6 px (estimated" in said
    assert "deblur tune 'my cat.png'" in said or 'deblur tune "my cat.png"' in said
    assert "PSNR" not in said and "radius=" not in said


def test_a_kernel_s_values_are_not_printed_and_a_report_brings_the_advice_on_psnr(deblur, picture):
    Path("c.yaml").write_text(
        json.dumps({"blur": {"type": "channels", "cells": [{"psf": hook(1).tolist()}]}})
    )
    said = deblur("restore", picture(), "--config", "c.yaml", "--report", "a.csv").out
    assert "a given PSF, about" in said and "--reference SHARP" in said
