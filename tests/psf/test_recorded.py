"""PSFs as they come from a camera, from beads and from the optics; and blurs that do not fit."""

from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from scipy import ndimage
from scipy.signal import fftconvolve

from deblur_cli import estimate, restore
from deblur_cli.psf import families, kernels
from deblur_cli.psf.microscope import microscope
from tests.scenes import hook, observe, photo, widefield

STACK = np.random.default_rng(0).poisson(50, (10, 24, 24)).astype(np.uint16)
QUICK = {"method": "wiener", "lambda_": 0.1}


def spot(sigmas, shape):
    point = np.zeros(shape)
    point[tuple(size // 2 for size in shape)] = 1
    return ndimage.gaussian_filter(point, sigmas, mode="constant")


def used(psf):
    result = restore(STACK if psf.ndim == 3 else STACK[0], psf=psf, axes="ZYX"[-psf.ndim :], **QUICK)
    return kernels.crop_or_pad(result.psf, psf.shape), " ".join(result.report["warnings"])


def save(name, stack, pixel=0.1, step=0.3, axes="ZYX"):
    about = {"axes": axes, "unit": "um", "spacing": step}
    tifffile.imwrite(name, stack, imagej=True, resolution=(1 / pixel,) * 2, metadata=about)


@pytest.mark.parametrize("true", [spot((1.5, 2, 2), (15, 33, 33)), families.moffat(3, 4, size=41)])
@pytest.mark.parametrize("offset", [200, 0, -30])
def test_an_offset_and_noise_are_removed(true, offset):
    rng = np.random.default_rng(0)
    found, said = used(rng.poisson(3000 * true / true.max()) + rng.normal(offset, 4, true.shape))
    assert found.min() >= 0
    assert abs(found - true).sum() < 0.12
    assert "background" in said


@pytest.mark.parametrize("true", [spot((1.2, 2, 2), (13, 25, 25)), spot((2, 2), (24, 24))])
def test_a_spot_is_brought_to_the_centre(true):
    for moved, word in (
        (np.fft.ifftshift(true), "corner"),
        (np.roll(true, (2, -3), (-2, -1)), "-3 in X, +2 in Y"),
    ):
        found, said = used(moved)
        np.testing.assert_allclose(found, true, atol=1e-5)
        assert word in said


@pytest.mark.parametrize(
    "true",
    [widefield(), families.airy(3), families.moffat(3, 1.2), families.box(12), families.defocus(7), hook(2)],
)
def test_a_clean_psf_is_left_alone(true):
    found, said = used(true)
    np.testing.assert_allclose(found, true, atol=1e-12)
    assert "the PSF" not in said


@pytest.mark.parametrize("zoom", [0.5, 1.6])
def test_a_psf_is_resampled_to_the_stack_s_voxels(deblur, zoom):
    save("in.tif", STACK)
    save("psf.tif", spot(np.array([2, 2.4, 2.4]) / zoom, (35, 41, 41)).astype("f4"), 0.1 * zoom, 0.3 * zoom)
    Path("given.yaml").write_text("blur: {psf: psf.tif}")
    deblur("estimate", "in.tif", "--config", "given.yaml", "-o", "used.npy")
    used, true = kernels.crop_or_pad(np.load("used.npy"), (19, 25, 25)), spot((2, 2.4, 2.4), (19, 25, 25))
    assert abs(used - true).sum() < 0.04


def test_a_huge_psf_is_cropped_to_what_reaches_the_data():
    result = restore(STACK, psf=widefield((30, 60, 60)), axes="ZYX", **QUICK)
    assert result.psf.shape == (19, 47, 47)
    assert "cropped" in result.report["warnings"][0]


def test_each_channel_takes_its_own_psf(deblur):
    psfs = np.stack([spot((1, sigma, sigma), (7, 13, 13)) for sigma in (1, 1.6)]).astype("f4")
    save("in.tif", np.stack([STACK, STACK], 1), axes="ZCYX")
    save("both.tif", psfs.swapaxes(0, 1), axes="ZCYX")
    save("0.tif", psfs[0]), save("1.tif", psfs[1])
    for given in (["--psf", "both.tif"], ["--psf", "0.tif", "--psf", "1.tif"]):
        deblur("restore", "in.tif", *given, "--method", "wiener", "--lambda", "0.1", "-o", "out.tif")
        for channel, psf in enumerate(psfs):
            alone = restore(STACK, psf=psf, axes="ZYX", **QUICK).image
            np.testing.assert_allclose(tifffile.imread("out.tif")[:, channel].astype(int), alone, atol=1)


def test_beads_give_the_psf_and_its_voxel_size(deblur):
    true, scene, rng = widefield((9, 14, 14)), np.zeros((24, 130, 130)), np.random.default_rng(0)
    for row, col in np.ndindex(3, 3):
        scene[rng.integers(10, 14), 22 + 43 * row, 22 + 43 * col] = rng.uniform(0.9, 1.1)
    scene[12, 65, 65:69] = 1
    save("beads.tif", (rng.poisson(fftconvolve(scene, true, "same").clip(0) * 1e5 + 2) + 100).astype("u2"))
    deblur("estimate", "beads.tif", "--blur", "beads", "-o", "psf.tif")
    assert abs(kernels.crop_or_pad(tifffile.imread("psf.tif"), true.shape) - true).sum() < 0.2
    assert kernels.correlation(tifffile.imread("psf.tif"), true) > 0.99
    with tifffile.TiffFile("psf.tif") as file:
        assert 'PhysicalSizeZ="0.3"' in file.ome_metadata
    save("blank.tif", STACK)
    assert "no isolated" in deblur("estimate", "blank.tif", "--blur", "beads", status=1).err


def test_the_widefield_psf_reaches_through_the_stack():
    optics = "widefield:na=1.1,wavelength=500,index=1.33,pixel=0.11,step=0.35"
    found = estimate(STACK, axes="ZYX", blur=optics).psf
    assert found.shape == (19, 47, 47)
    assert kernels.correlation(found, widefield((9, 23, 23))) > 0.99


def test_depth_in_another_medium_and_an_open_pinhole_lengthen_the_focus():
    def length(**optics):
        return kernels.fwhms(microscope(1.3, 520, 1.515, 0.1, 0.1, True, **optics))[0]

    assert length(sample=1.515, depth=15) == pytest.approx(length(), abs=0.05)
    assert length(sample=1.33, depth=15) > 1.3 * length()
    assert length(pinhole=2) > length(pinhole=1) > length(pinhole=0.3)


def test_a_psf_that_is_a_point_changes_nothing():
    result = restore(photo(48, "coffee"), psf=np.pad([[1.0]], 2))
    np.testing.assert_array_equal(result.image, photo(48, "coffee"))
    assert "single point" in result.report["warnings"][0]


@pytest.mark.parametrize(
    ("right", "wide"),
    [(families.gaussian(1.6), families.gaussian(2)), (families.defocus(4), families.defocus(5))],
)
def test_a_blur_wider_than_the_edges_is_doubted(right, wide):
    blurred = observe(40 + 170.0 * (np.hypot(*np.ogrid[-64:64, -60:68]) < 36), right, 1.5)[0]
    assert not restore(blurred, psf=right, **QUICK).report["warnings"]
    assert "check the blur" in restore(blurred, psf=wide, **QUICK).report["warnings"][0]


def test_floats_are_told_how_to_be_taken_for_a_photograph():
    blurred = observe(photo(64), families.gaussian(1.5), 2)[0].astype(np.float32)
    assert "--method learned" in restore(blurred, blur="gaussian:sigma=1.5").report["warnings"][0]


def test_noise_that_compression_hid_is_called_a_guess(deblur):
    iio.imwrite("in.jpg", observe(photo(128), families.gaussian(1.5), 2.5)[0], quality=80)
    flags = ("restore", "in.jpg", "--blur", "gaussian:sigma=1.5", "--method", "wiener")
    assert "compression" in deblur(*flags).err
    assert "compression" not in deblur(*flags, "--noise", "3").err
