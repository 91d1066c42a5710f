"""Camera shake with in-plane rotation, simulated by turning the scene."""

import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import restore
from deblur_cli.analysis.blind.multiscale import Multiscale
from deblur_cli.analysis.blind.patches import GreyPatch
from deblur_cli.analysis.blind.rotation import estimate_motion
from deblur_cli.image.tone import IDENTITY
from deblur_cli.psf import kernels
from tests.scenes import daylight, isnr, photographed


def test_a_rolling_camera_is_undone_far_better_than_by_one_psf():
    scene, time = daylight(300, "astronaut").mean(2), np.linspace(-1, 1, 25)
    poses = zip(1.6 * time, 4 * np.sin(3 * time), 5 * (time**2 - np.mean(time**2)), strict=True)
    exposure = np.mean(
        [
            ndimage.shift(ndimage.rotate(scene, turn, reshape=False, order=1), shift, order=1)
            for turn, *shift in poses
        ],
        0,
    )
    blurred, sharp = (
        photographed(each[16:-16, 16:-16], np.ones((1, 1)), 20000)[n]
        for n, each in enumerate((exposure, scene))
    )
    varying, uniform = (restore(blurred, vary=each) for each in ("auto", "no"))
    assert varying.report["blur"] == "field"
    assert isnr(varying.image, blurred, sharp) > max(isnr(uniform.image, blurred, sharp) + 1, 3)


def test_the_density_gives_the_extent_of_the_turn_and_no_haze():
    scene, time = daylight(300, "camera"), np.linspace(-1, 1, 25)
    turned = np.mean([ndimage.rotate(scene, 1.5 * each, reshape=False, order=1) for each in time], 0)
    grey = turned[16:-16, 16:-16] + np.random.default_rng(0).normal(0, 0.004, (268, 268))
    patch = GreyPatch(grey.astype(np.float32), np.zeros(grey.shape, bool), 0.004)
    middle, corner = estimate_motion(Multiscale(patch, IDENTITY), 24).psfs(np.array([[0.5, 0.5], [0, 0]]))
    true_sigma = np.radians(1.5) * time.std() * np.hypot(134, 134)
    assert kernels.major_sigma(corner) == pytest.approx(true_sigma, rel=0.2)
    assert kernels.major_sigma(middle) < true_sigma / 2
