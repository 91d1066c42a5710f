"""The round trip from an editor, which hands over a 16-bit TIFF and expects it changed in place."""

import errno
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
from PIL import ImageCms

from deblur_cli.psf import families
from tests.scenes import observe, photo, psnr

IN_PLACE = ("--in-place", "--blur", "defocus:radius=2", "-j1")
QUICK = (*IN_PLACE, "--method", "wiener")
BLURRED, SHARP = observe(photo(68, "astronaut"), families.defocus(2), 1)
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"/>'


def hand_over(name="a-Edit.tif", pixels=BLURRED):
    tags = [(700, 1, len(XMP), XMP, True)]
    tifffile.imwrite(
        name,
        pixels * np.uint16(257),
        photometric="rgb",
        compression="zlib",
        iccprofile=PROFILE,
        extratags=tags,
    )
    return Path(name).read_bytes()


def files():
    return {path.name: path.read_bytes() for path in Path().iterdir()}


def test_the_file_is_restored_and_the_original_kept_however_often_it_is_run(deblur):
    original = hand_over()
    assert "deblur tune a-Edit.original.tif" in deblur("restore", "a-Edit.tif", *IN_PLACE).out
    with tifffile.TiffFile("a-Edit.tif") as tiff:
        first, page = tiff.asarray(), tiff.pages[0]
        assert (first.dtype, page.iccprofile, page.tags[700].value) == (np.uint16, PROFILE, XMP)
    assert psnr(first / 257, SHARP) > psnr(BLURRED, SHARP) + 3
    deblur("restore", ".", *IN_PLACE, "--amount", 0.5)
    np.testing.assert_allclose(tifffile.imread("a-Edit.tif"), first / 2 + BLURRED * 128.5, atol=1)
    assert files().keys() == {"a-Edit.tif", "a-Edit.original.tif", "a-Edit.tif.report.json"}
    assert files()["a-Edit.original.tif"] == original


def test_skip_existing_passes_over_only_what_is_done(deblur):
    hand_over()
    for is_skipped in (False, True):
        assert ("skipped" in deblur("restore", "a-Edit.tif", *QUICK, "--skip-existing").out) == is_skipped


@pytest.mark.parametrize("flags", [(), ("--overwrite",)])
def test_an_edited_result_never_displaces_its_original(deblur, flags):
    hand_over()
    deblur("restore", "a-Edit.tif", *QUICK)
    hand_over(pixels=SHARP)
    before = files()
    assert "move it away" in deblur("restore", "a-Edit.tif", *QUICK, *flags, status=1).err
    assert files() == before


def test_a_full_disk_leaves_the_input_as_it_was(deblur, monkeypatch):
    def fill_up(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    original = hand_over()
    monkeypatch.setattr("shutil.copyfileobj", fill_up)
    assert "no space left" in deblur("restore", "a-Edit.tif", *QUICK, status=1).err
    assert files() == {"a-Edit.tif": original}


@pytest.mark.parametrize(
    ("words", "status", "said"),
    [
        ("a-Edit.tif -o b.tif", 2, "cannot take -o"),
        ("a-Edit.tif --simulate", 2, "cannot take -o"),
        ("a-Edit.tif --reference a-Edit.tif", 2, "this run reads it"),
        ("b.jpg --depth 16", 2, "its own format"),
        ("-", 2, "its own format"),
        ("b.jpg", 1, "read-only"),
    ],
)
def test_what_cannot_be_done_in_place_is_refused(deblur, picture, words, status, said):
    hand_over()
    os.chmod(picture("b.jpg"), 0o444)
    before = files()
    assert said in deblur("restore", *words.split(), *QUICK, status=status).err
    assert files() == before
