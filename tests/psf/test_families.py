import re
from pathlib import Path

import numpy as np
import pytest

from deblur_cli import restore, simulate
from deblur_cli.psf import families, kernels
from deblur_cli.psf.microscope import microscope
from tests.scenes import photo

ARCHITECTURE = Path(__file__).parents[2] / "docs/architecture.md"


def fwhm(profile):
    fine = np.interp(np.arange(0, len(profile) - 1, 0.01), np.arange(len(profile)), profile)
    return 0.01 * np.count_nonzero(fine >= profile.max() / 2)


@pytest.mark.parametrize("radius", [0.4, 1, 2.7, 6])
def test_disk_weighs_each_pixel_by_its_area(radius):
    disk = families.defocus(radius)
    axis = (np.arange(100 * len(disk)) + 0.5) / 100 - len(disk) / 2
    counted = (np.hypot(axis[:, None], axis) <= radius).reshape(len(disk), 100, -1, 100).mean((1, 3))
    np.testing.assert_allclose(disk, counted / counted.sum(), atol=2e-4)


def test_hard_disk_is_the_papers_29_pixels():
    assert np.count_nonzero(families.defocus(3, "hard") == 1 / 29) == 29


@pytest.mark.parametrize("kernel", [families.moffat(8), families.airy(8), families.gaussian(8 / 2.3548)])
def test_widths_are_as_named(kernel):
    assert fwhm(kernel[len(kernel) // 2]) == pytest.approx(8, abs=0.12)


@pytest.mark.parametrize(
    "kernel", [families.motion(15, 30), families.gaussian(4, 0.3, 30), families.moffat(8, 3, 0.3, 30)]
)
def test_angles_run_anticlockwise_as_displayed(kernel):
    down, right = (
        axis - size // 2 for axis, size in zip(np.indices(kernel.shape), kernel.shape, strict=True)
    )
    angle = np.arctan2(-2 * np.sum(kernel * down * right), np.sum(kernel * (right**2 - down**2))) / 2
    assert np.degrees(angle) == pytest.approx(30, abs=0.5)


def test_microscope_meets_the_textbook_widths():
    psf = microscope(0.6, 500, 1.0, 0.05, 0.1, confocal=False)
    middle = len(psf[0]) // 2
    assert 0.05 * fwhm(psf[len(psf) // 2, middle]) == pytest.approx(0.51 * 0.5 / 0.6, rel=0.05)
    assert 0.1 * fwhm(psf[:, middle, middle]) == pytest.approx(0.88 * 0.5 / (1 - 0.8), rel=0.05)


def test_shifting_moves_the_centre_of_mass():
    moved = kernels.shift(families.gaussian(1.5), [2.3, -4.5])
    np.testing.assert_allclose(kernels.centroid(moved), [2.3, -4.5], atol=0.01)


def test_the_manual_s_new_family_can_be_simulated_estimated_and_undone(monkeypatch):
    (example,) = re.findall(r"```python\n(@parametric.*?)```", ARCHITECTURE.read_text("utf-8"), re.DOTALL)
    monkeypatch.setattr(families, "PARAMETRIC", families.PARAMETRIC.copy())
    exec(example, vars(families).copy())
    monkeypatch.setitem(families.FAMILIES, "cone", families.PARAMETRIC["cone"])
    blurred = simulate(photo(), blur="cone:radius=5").image
    result = restore(blurred, blur="cone", method="wiener", reference=photo())
    assert float(result.report["blur"].removeprefix("cone:radius=")) == pytest.approx(5, rel=0.1)
    assert result.report["isnr"] > 1


@pytest.mark.parametrize("factor", [2, 4])
def test_upsampling_takes_the_binning_out_of_a_kernel(factor):
    binned = kernels.downsample(families.gaussian(0.7 * factor), factor)
    found = kernels.upsample(binned, factor)
    assert found.sum() == pytest.approx(1) and found.min() >= 0
    assert kernels.major_sigma(found) == pytest.approx(0.7 * factor, rel=0.1)
    assert kernels.major_sigma(kernels.zoom(binned, factor)) > 1.1 * 0.7 * factor
