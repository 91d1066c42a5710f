"""`--axes` names the axes of a file that labels them wrongly or not at all."""

import numpy as np
import pytest
import tifffile
from scipy import ndimage

from tests.scenes import beads_and_fibres, psnr

SHARP = np.stack([beads_and_fibres((12, 32, 32), seed) for seed in (0, 1)], 1)
SEEN = np.random.default_rng(0).poisson(ndimage.gaussian_filter(SHARP, (1.5, 0, 1.2, 1.2))).astype(np.uint16)
BLUR = ("--blur", "gaussian:sigma=1.2,sigma-z=1.5")
FILES = {
    "ZC2YX": (lambda stack: stack.reshape(24, 32, 32), {"photometric": "minisblack", "metadata": None}),
    "zcyx": (lambda stack: stack, {"photometric": "minisblack"}),
    "ZYX": (lambda stack: stack[:, 0], {"imagej": True}),
    "CZYX": (lambda stack: stack.swapaxes(0, 1), {"ome": True, "metadata": {"axes": "TCYX"}}),
}


@pytest.mark.parametrize("axes", FILES)
def test_a_stack_is_refused_until_its_axes_are_named_and_keeps_its_layout(deblur, axes):
    laid_out, labels = FILES[axes]
    tifffile.imwrite("in.tif", laid_out(SEEN), **labels)
    assert "--axes" in deblur("restore", "in.tif", *BLUR, status=1).err
    (report,) = deblur("restore", "in.tif", *BLUR, "--axes", axes, "-o", "out.tif", "--json").reports
    assert report["settings"]["axes"] == axes.upper()
    with tifffile.TiffFile("in.tif") as before, tifffile.TiffFile("out.tif") as after:
        assert after.series[0].axes == before.series[0].axes
        assert psnr(after.asarray(), laid_out(SHARP)) > psnr(laid_out(SEEN), laid_out(SHARP)) + 3


@pytest.mark.parametrize("axes", ["YX", "ZZYX", "ZC5YX", "ABYX", "Z2YX", "ZC0YX"])
def test_axes_that_do_not_fit_are_refused_with_the_shape(deblur, axes):
    np.save("in.npy", SEEN[:, 0])
    assert "does not fit shape (12, 32, 32)" in deblur("restore", "in.npy", "--axes", axes, status=1).err


def test_named_frames_give_one_picture(deblur):
    np.save("in.npy", np.stack([SEEN[6, 0]] * 3))
    deblur("restore", "in.npy", "--frames", "--axes", "TYX", "--blur", "gaussian:sigma=1.2", "-o", "out.tif")
    assert tifffile.imread("out.tif").shape == (32, 32)
