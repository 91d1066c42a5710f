"""Camera shake with in-plane rotation, simulated by turning the scene."""

import numpy as np
from scipy import ndimage

from deblur_cli import restore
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
