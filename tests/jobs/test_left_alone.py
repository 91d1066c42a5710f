"""A picture that is left as it is keeps its bytes."""

import io
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

from tests.scenes import photo

NOTHING = ("--blur", "none", "--noise", 0)


@pytest.mark.parametrize(("suffix", "flags"), [("jpg", ()), ("png", ()), ("jpg", NOTHING), ("webp", NOTHING)])
def test_the_output_is_a_copy(deblur, picture, suffix, flags):
    name = picture(f"in.{suffix}", photo(200, "coffee"))
    (report,) = deblur("restore", name, *flags, "--reference", name, "--json").reports
    assert Path(report["output"]).read_bytes() == Path(name).read_bytes()
    assert report["isnr"] == 0


def test_from_a_pipe_too(deblur, picture, monkeypatch):
    content = Path(picture("in.jpg")).read_bytes()
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(content)))
    deblur("restore", "-", *NOTHING, "-o", "out.jpg")
    assert Path("out.jpg").read_bytes() == content


def test_another_format_or_depth_is_still_written(deblur, picture):
    deblur("restore", picture("in.jpg"), *NOTHING, "-o", "out.png")
    assert Path("out.png").read_bytes().startswith(b"\x89PNG")
    deblur("restore", picture("sharp.png", photo(200)), "--depth", 16)
    np.testing.assert_array_equal(iio.imread("sharp.restored.png"), photo(200) * np.uint16(257))
