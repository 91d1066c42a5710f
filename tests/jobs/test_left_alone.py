"""A picture that is left as it is keeps its bytes."""

import gzip
import io
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from astropy.io import fits

from tests.scenes import photo, psnr

NOTHING = ("--blur", "none", "--noise", 0)


@pytest.mark.parametrize(
    ("suffix", "flags"),
    [("jpg", ()), ("png", ()), *((each, NOTHING) for each in ("jpg", "webp", "png", "tif"))],
)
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


def test_fits_is_copied_unless_it_is_packed(deblur):
    fits.writeto("in.fits", photo(32))
    deblur("restore", "in.fits", *NOTHING, "-o", "out.fits")
    assert Path("out.fits").read_bytes() == Path("in.fits").read_bytes()
    Path("packed.fits").write_bytes(gzip.compress(Path("in.fits").read_bytes()))
    deblur("restore", "packed.fits", *NOTHING, "-o", "plain.fits")
    assert Path("plain.fits").read_bytes().startswith(b"SIMPLE")


def test_a_store_is_copied_whole_and_the_copy_is_ours_to_replace(deblur, picture):
    def contents(store):
        return {
            path.relative_to(store): path.read_bytes() for path in Path(store).rglob("*") if path.is_file()
        }

    deblur("restore", picture(), *NOTHING, "-o", "in.zarr")
    Path("in.zarr/notes.txt").write_text("kept")
    deblur("restore", "in.zarr", *NOTHING, "-o", "out.zarr")
    assert contents("out.zarr") == contents("in.zarr")
    deblur("restore", "in.zarr", "--blur", "box:size=3", "--method", "wiener", "-o", "out.zarr")
    assert not Path("out.zarr/notes.txt").exists()


def test_an_ome_name_still_converts(deblur, picture):
    deblur("restore", picture("in.tif"), *NOTHING, "-o", "out.ome.tif")
    with tifffile.TiffFile("out.ome.tif") as file:
        assert file.is_ome


@pytest.mark.parametrize("suffix", ["jpg", "webp", "avif"])
def test_a_quality_compresses_anew_and_is_scored_as_written(deblur, picture, suffix):
    name, sizes = picture(f"in.{suffix}", photo(96, "coffee")), []
    for quality in (20, 90):
        (report,) = deblur(
            "restore", name, *NOTHING, "--quality", quality, "--reference", name, "--json"
        ).reports
        sizes.append(Path(report["output"]).stat().st_size)
        assert report["psnr"] == pytest.approx(psnr(iio.imread(report["output"]), iio.imread(name)), abs=0.2)
    assert sizes[0] < 0.6 * sizes[1]
    assert "at most 100" in deblur("restore", name, "--quality", 101, status=2).err
