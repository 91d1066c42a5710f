import tracemalloc

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deblur_cli import DeblurError, restore, simulate
from deblur_cli.engine.decisions.budget import PROGRAM_BYTES
from deblur_cli.image.region import split
from deblur_cli.methods.parts import gaps
from deblur_cli.psf import families
from deblur_cli.settings.options import BOUNDARIES
from tests.scenes import isnr, observe, photo, psnr


@pytest.mark.parametrize("blur", ["box:size=13", "motion:length=15,angle=30"])
@pytest.mark.parametrize(
    ("method", "boundary"),
    [("wiener", "unknown"), ("learned", "unknown"), *(("tv", each) for each in BOUNDARIES)],
)
def test_tiled_and_whole_results_agree(method, boundary, blur):
    options = {"simulate": True, "blur": blur, "method": method, "boundary": boundary}
    whole, tiled = (restore(photo(256), tile=tile, **options).report["isnr"] for tile in ("none", 128))
    assert whole > 2
    assert tiled == pytest.approx(whole, abs=0.05)


@pytest.mark.parametrize("method", ["rl", "pbb", "subspace", "multilevel", "hybrid", "rn"])
def test_no_seam_shows(method):
    result = restore(photo(192), simulate=True, method=method, tile=96)
    steps = abs(np.diff(result.image - photo(192).astype(float), axis=1)).mean(0)
    assert steps[95] < 1.15 * max(*steps[90:95], *steps[96:101])
    assert result.report["isnr"] > 1
    assert bool({"iterations", "schedule"} & set(result.report["settings"]["set"])) == (method != "rn")


def test_a_varying_blur_keeps_its_place_in_tiles():
    options = {"simulate": True, "blur": "gaussian:sigma=0.8,corner=2", "method": "tv", "noise": "0.3%"}
    whole, tiled = (restore(photo(128), tile=tile, **options) for tile in ("none", 64))
    assert psnr(tiled.image, whole.image) > 44
    assert tiled.report["isnr"] > 2


def test_the_number_of_workers_changes_no_pixel():
    blurred = simulate(photo(128)).image
    one, many = (restore(blurred, blur="defocus:radius=3", tile=48, jobs=jobs).image for jobs in (1, 3))
    np.testing.assert_array_equal(one, many)
    assert isnr(many, blurred, photo(128)) > 2


def test_a_budget_shrinks_the_tiles_or_is_refused_with_the_figure():
    image, sharp = observe(np.tile(photo(128), (6, 6)), families.defocus(2), 1)
    result = restore(image, blur="defocus:radius=2", method="wiener", memory="250MB")
    assert result.report["settings"]["tile"] < len(image)
    assert isnr(result.image, image, sharp) > 2
    with pytest.raises(DeblurError, match=r"needs \d+ MB"):
        restore(image, blur="defocus:radius=2", memory="100MB")
    with pytest.raises(DeblurError, match=r"needs \d+ MB.*simulate on a crop"):
        simulate(image, memory="250MB")


@pytest.mark.parametrize("kernel", [families.motion(21, 0), families.box(13), families.defocus(3)])
def test_strips_fill_a_margin_as_well_as_the_whole_picture_does(kernel, monkeypatch):
    blurred, sharp = observe(np.tile(photo(256), (2, 3)), kernel, 0.5)
    by_strips = restore(blurred, psf=kernel, method="wiener").image
    assert isnr(by_strips, blurred, sharp) > 2
    monkeypatch.setattr(gaps, "_margins", lambda *_: [])
    assert psnr(by_strips, sharp) > psnr(restore(blurred, psf=kernel, method="wiener").image, sharp) - 0.1


@pytest.mark.parametrize("part", ["only", "region"])
def test_restoring_a_part_keeps_to_the_memory_allowed(part):
    blurred, sharp = observe(photo(262), families.defocus(3), 1.5)
    image = np.pad(blurred, (0, 850), "symmetric")
    image[300:556, 300:556] = sharp
    options = {"blur": "defocus:radius=3", "method": "wiener", "jobs": 1}
    # This loads the libraries, which the budget counts as the program's.
    restore(blurred, **options, only="8,8,99,99")
    options[part] = np.pad(np.ones((1000, 1000), bool), 53) if part == "only" else "0,0,200,200"
    with pytest.raises(DeblurError, match="larger --memory"):
        restore(image, **options, memory=f"{PROGRAM_BYTES // 10**6 + 2}MB")
    tracemalloc.start()
    try:
        result = restore(image, **options, memory=f"{PROGRAM_BYTES // 10**6 + 40}MB")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert result.report["area"]["pixels"] > result.report["area"]["sharp_pixels"] > 0
    assert isnr(result.image, blurred, sharp, np.s_[70:250, 70:250]) > 1
    assert peak < 40_000_000


@given(st.lists(st.tuples(st.integers(0, 9), st.integers(0, 20), st.integers(1, 25)), min_size=1, max_size=3))
def test_tiles_cover_their_window_once_and_keep_to_their_size(axes):
    window, sides = (
        tuple(slice(start, start + length) for start, length, _ in axes),
        [side for *_, side in axes],
    )
    covered, expected = np.zeros((2, *[30] * len(axes)), int)
    for tile in split(window, sides):
        assert all(0 < length <= side for length, side in zip(covered[tile].shape, sides, strict=True))
        covered[tile] += 1
    expected[window] = 1
    np.testing.assert_array_equal(covered, expected)


def test_a_periodic_tile_reads_across_the_frame_with_its_gaps():
    blurred = simulate(photo(96), boundary="periodic", noise=1).image.astype(np.float32)
    blurred[-3:, :4] = np.nan
    options = {"blur": "defocus:radius=3", "method": "wiener", "boundary": "periodic", "fill": True}
    whole, tiled = (restore(blurred, tile=tile, **options).image for tile in ("none", 48))
    assert psnr(tiled, whole) > 40
    assert isnr(tiled, blurred, photo(96), np.isfinite(blurred)) > 2
