"""A hand-held burst, whose blurs are not given."""

from functools import cache

import numpy as np
import pytest
from scipy import ndimage

from deblur_cli import DeblurError, restore
from deblur_cli.analysis.burst import coadd
from deblur_cli.analysis.registration import fit_homography, project
from deblur_cli.psf import families, kernels
from tests.scenes import isnr, observe, photo, psnr

SCENE = photo(176).astype(float)
INSIDE = np.s_[12:-12, 12:-12]
# Naming the family spares the tests the search for a free-form PSF.
OPTIONS = {"blur": "motion"}


def shot(scene, length, angle, seed):
    return observe(scene, kernels.crop_or_pad(families.motion(length, angle), (17, 17)), 3, seed)


@cache
def burst():
    """The first frame is the sharpest. A dark patch crosses the third."""
    best, sharp = shot(SCENE, 7, 0, 0)
    frames = [best]
    for seed, (angle, turn) in enumerate([(50, 1.5), (90, -2), (135, 1)], 1):
        scene = SCENE.copy()
        if seed == 2:
            scene[24:48, 130:154] = 30
        moved = ndimage.shift(
            ndimage.rotate(scene, turn, reshape=False, mode="mirror"), (seed, -2), mode="mirror"
        )
        frames.append(shot(moved, 11, angle, seed)[0])
    return frames, sharp, restore(best, **OPTIONS).image


def test_a_burst_beats_its_best_frame_and_leaves_out_what_moved():
    frames, sharp, alone = burst()
    result = restore(frames[::-1], frames=True, **OPTIONS)
    assert result.report["frame_fates"] == ["used", "used", "used", "reference"]
    assert (result.report["method"], result.image.dtype) == ("learned", np.uint8)
    assert psnr(result.image[INSIDE], sharp[INSIDE]) > psnr(alone[INSIDE], sharp[INSIDE]) + 1.5
    assert abs(result.image[16:40, 122:146] - sharp[16:40, 122:146]).mean() < 3


def test_a_frame_of_something_else_leaves_the_best_frames_result():
    frames, sharp, alone = burst()
    assert isnr(alone, frames[0], sharp) > 2
    other = shot(photo(176, "moon"), 11, 90, 1)[0]
    np.testing.assert_array_equal(restore([frames[0], other], frames=True, **OPTIONS).image, alone)


def test_a_burst_that_would_pass_the_memory_limit_is_refused():
    frames = [np.tile(each, (6, 6)) for each in burst()[0]]
    with pytest.raises(DeblurError, match=r"300 MB are allowed.*sharpest frame alone"):
        restore(frames, frames=True, memory="300MB", **OPTIONS)


def test_the_coadd_is_the_scene_under_its_psf_with_the_noise_of_a_mean():
    rng, scene = np.random.default_rng(0), np.pad(photo(64) / 510, 20)[None].astype(np.float32) + 0.3
    psfs = [kernels.crop_or_pad(families.motion(7, angle), (21, 21)) for angle in (0, 45, 90, 135)]
    frames = [ndimage.convolve(scene, psf[None]) + rng.normal(0, 0.004, scene.shape) for psf in psfs]
    merged, psf = coadd(ndimage.gaussian_filter(scene, (0, 0.7, 0.7)), frames, psfs)
    assert (merged - ndimage.convolve(scene, psf[None])).std() == pytest.approx(0.004 / 2, rel=0.1)


@pytest.mark.parametrize("seed", range(3))
def test_a_homography_is_recovered(seed):
    sizes = np.array([[0.015, 0.015, 1.5], [0.015, 0.015, 1.5], [5e-5, 5e-5, 0]])
    matrix = np.eye(3) + sizes * np.random.default_rng(seed).uniform(-1, 1, (3, 3))
    places = np.tensordot(matrix, [*np.indices(SCENE.shape), np.ones(SCENE.shape)], 1)
    reference = ndimage.map_coordinates(SCENE, places[:2] / places[2], mode="mirror")
    found = project(fit_homography(reference, SCENE, np.eye(3)), SCENE.shape)
    assert abs(found - places[:2] / places[2]).max() < 0.2
