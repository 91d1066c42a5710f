"""Many frames of one scene: ranking, dropping, stacking, and what the report says of them."""

import tracemalloc
from functools import cache
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from scipy import ndimage

from deblur_cli import restore
from deblur_cli.analysis.registration import Correlator, Flow, flow_places, warp
from tests.planets import planet, seen, ser, surface, video
from tests.scenes import psnr

SCENE = planet(96, 28)


@cache
def clip():
    return video(SCENE, 40)


def score(image, scene=SCENE):
    """After the shift that fits best, since the result lines up with one of the frames."""
    from skimage.registration import phase_cross_correlation

    truth, image = 10 + 200 * scene, np.asarray(image, float)
    shift = phase_cross_correlation(truth, image, upsample_factor=20, normalization=None)[0]
    return psnr(ndimage.shift(image, shift, mode="nearest")[8:-8, 8:-8], truth[8:-8, 8:-8])


def test_a_video_becomes_a_16_bit_picture_that_beats_its_best_frame_restored(deblur):
    frames, drifts, widths = clip()
    Path("in.ser").write_bytes(ser(frames))
    (report,) = deblur("restore", "in.ser", "--frames", "--json", "--report", "run.html").reports
    best, result = report["frame_fates"].index("reference"), tifffile.imread("in.restored.tif")
    assert score(result / 257) > score(restore(frames[best]).image) + 1.5
    assert widths[best] < np.percentile(widths, 20)
    assert np.corrcoef(report["frame_scores"], widths)[0, 1] < -0.85
    errors = np.array(report["frame_shifts"])[:, ::-1] - drifts
    assert errors.std(0).max() < 0.6
    assert "sharpness, shift and fate" in Path("run.html").read_text("utf-8")
    deblur("restore", "in.ser", "--config", "in.restored.tif.report.json", "-o", "again.tif")
    np.testing.assert_array_equal(tifffile.imread("again.tif"), result)


def test_keep_sets_the_share_and_needs_frames(deblur):
    report = restore(clip()[0], frames=True, keep=0.25).report
    scores, is_used = np.array(report["frame_scores"]), np.array(report["frame_fates"]) != "not used"
    assert is_used.sum() == 10
    assert scores[is_used].min() >= scores[~is_used].max()
    assert "--frames" in deblur("restore", "in.png", "--keep", "0.5", status=2).err


def test_the_share_follows_the_seeing():
    rng = np.random.default_rng(0)

    def used(widths):
        views = {width: 10 + 200 * seen(planet(64, 20), width) for width in set(widths)}
        frames = [views[width] + rng.normal(0, 8, (64, 64)) for width in widths]
        return 64 - restore(frames, frames=True, method="wiener").report["frame_fates"].count("not used")

    assert (used([3] * 64), used([3, 8, 8, 8] * 16)) == (64, 16)


def test_bad_frames_are_named_and_do_no_harm(deblur, picture):
    frames = clip()[0][:20].copy()
    clean = restore(frames[4:], frames=True).image
    frames[0] = np.pad(frames[0], ((0, 0), (42, 0)), "edge")[:, :96]
    frames[1] = 0
    frames[2, 20:76, 20:76] = np.random.default_rng(0).integers(0, 255, (14, 14)).repeat(4, 0).repeat(4, 1)
    for number, frame in enumerate(frames):
        picture(f"in/{number:02}.png", frame)
    Path("in/03.png").write_bytes(Path("in/03.png").read_bytes()[:200])
    (report,) = deblur("restore", "in", "--frames", "-o", "out.png", "--json").reports
    assert report["frame_fates"][:4] == ["cut", "empty", "outlying", "unreadable"]
    assert all(f"0{number}.png" in text for number, text in enumerate(report["warnings"][:4]))
    assert len(report["warnings"]) >= 4
    assert score(iio.imread("out.png")) > score(clean) - 0.1 > max(map(score, frames[4:])) + 3


def test_a_cut_first_frame_is_not_the_reference_under_a_given_blur():
    frames = [10 + 200 * seen(planet(96, 28, centre=(48, col))) for col in (92, 48, 50, 45)]
    frames = (frames + np.random.default_rng(0).normal(0, 2, (4, 96, 96))).round().astype(np.uint8)
    result = restore(frames, frames=True, blur="moffat:fwhm=4", method="wiener")
    assert result.report["frame_fates"] == ["cut", "reference", "used", "used"]
    np.testing.assert_allclose(result.report["frame_shifts"][2:], [[2, 0], [-3, 0]], atol=0.1)
    assert psnr(result.image, 10 + 200 * SCENE) > psnr(frames[1], 10 + 200 * SCENE) + 3


@pytest.mark.parametrize(
    ("blur", "reference"), [("moffat:fwhm=4", 1), (["moffat:fwhm=6", "moffat:fwhm=3"], 0)]
)
def test_the_sharpest_is_the_reference_unless_blurs_are_given_frame_by_frame(blur, reference):
    frames = [10 + 200 * seen(SCENE, width) for width in (6, 3)]
    report = restore(frames, frames=True, blur=blur, noise=1, method="wiener").report
    assert report["frame_fates"].index("reference") == reference


def test_a_surface_is_stacked_and_restored_gently():
    frames = video(surface(), 24)[0]
    result = restore(frames, frames=True)
    assert "no limb" in result.report["warnings"][0]
    assert score(result.image, surface()) > max(score(frame, surface()) for frame in frames) + 1.5


@pytest.mark.parametrize("name", ["pages.tif", "cube.fits"])
def test_the_pages_of_one_file_are_frames(deblur, name):
    frames = clip()[0][:6]
    if name == "cube.fits":
        fits.writeto(name, frames[:, ::-1])
    else:
        tifffile.imwrite(name, frames)
    deblur("restore", name, "--frames", "-o", "out.png")
    np.testing.assert_allclose(iio.imread("out.png"), restore(frames, frames=True).image, atol=1)
    assert score(iio.imread("out.png")) > max(map(score, frames)) + 2
    (report,) = deblur("restore", name, "--frames", "--json").reports
    assert np.shape(fits.getdata(report["output"]) if "fits" in name else iio.imread(report["output"])) == (
        96,
        96,
    )


def test_a_video_needs_the_flag_and_is_not_one_of_a_folders_pictures(deblur, picture):
    picture("in/a.png")
    Path("in/b.ser").write_bytes(ser(clip()[0]))
    for command in ("restore", "estimate"):
        assert "--frames" in deblur(command, "in/b.ser", status=1).err
    assert len(deblur("restore", "in", "--blur", "none", "--noise", "0", "--json").reports) == 1


def test_memory_does_not_grow_with_the_frames(deblur):
    frames, peaks = np.pad(clip()[0], ((0, 0), (48, 48), (48, 48)), constant_values=10), []
    # The first run only loads the libraries.
    for count in (4, 40, 120):
        Path("in.ser").write_bytes(ser(np.resize(frames, (count, *frames.shape[1:]))))
        tracemalloc.start()
        deblur(
            "restore", "in.ser", "--frames", "--keep", "1", "--jobs", "1", "--method", "wiener", "-o", "o.tif"
        )
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    assert peaks[2] - peaks[1] < 0.25 * 2 * frames.nbytes


@pytest.mark.parametrize("seed", range(4))
def test_shifts_and_ripples_are_found(seed):
    rng, scene = np.random.default_rng(seed), seen(surface(), 2.5).astype(np.float32)
    shift, places = rng.uniform(-9, 9, 2), np.indices(scene.shape, np.float32)
    ripple = ndimage.zoom(rng.normal(0, 0.6, (2, 3, 3)), (1, 128 / 3, 128 / 3))
    np.testing.assert_allclose(
        warp(scene, places + ripple)[0],
        ndimage.map_coordinates(scene, places + ripple, order=1, mode="nearest"),
        atol=1e-5,
    )
    found = Correlator(scene).locate(ndimage.shift(scene, shift, mode="mirror"))[0]
    np.testing.assert_allclose(found, shift, atol=0.2)
    flow = Flow(ndimage.map_coordinates(scene, places + ripple, mode="mirror"))
    assert (
        flow_places(flow.measure(scene, np.zeros(2)), scene.shape) - places - ripple
    ).std() < 0.35 * ripple.std()
