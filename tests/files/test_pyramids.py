"""A multi-resolution image stays one, and its levels show the restored picture."""

import numpy as np
import pytest
import tifffile
import zarr
from skimage.transform import downscale_local_mean

from deblur_cli.files.pyramids import pyramid
from deblur_cli.image.source import Source
from tests.files.samples import COPY, QUICK, noise
from tests.scenes import photo

PICTURE = photo(64)


def assert_reduced(level, full, factor):
    factors = (1,) * (full.ndim - 2) + (factor, factor)
    np.testing.assert_allclose(level, downscale_local_mean(full, factors), atol=1)


@pytest.mark.parametrize("flavour", ["ome", "shaped", "plain"])
def test_a_tiff_s_levels_are_made_anew(deblur, flavour):
    stack = np.stack([PICTURE, PICTURE.T])
    with tifffile.TiffWriter("a.tif", ome=flavour == "ome") as file:
        file.write(stack, subifds=2, metadata=None if flavour == "plain" else {"axes": "CYX"})
        for factor in (2, 4):
            file.write(stack[:, ::factor, ::factor], subfiletype=1, metadata=None)
    assert "not kept" not in deblur("restore", "a.tif", *QUICK, "-o", "b.tif").err
    full, *levels = (level.asarray() for level in tifffile.TiffFile("b.tif").series[0].levels)
    assert not np.array_equal(full, stack)
    for level, factor in zip(levels, (2, 4), strict=True):
        assert_reduced(level, full, factor)


def test_overviews_go_from_tiff_to_zarr_and_back_and_other_formats_name_them(deblur):
    with tifffile.TiffWriter("a.tif") as file:
        file.write(PICTURE, metadata=None)
        file.write(PICTURE[::4, ::4], subfiletype=1, metadata=None)
    deblur("restore", "a.tif", *COPY, "-o", "b.zarr")
    group = zarr.open_group("b.zarr", mode="r")
    level = group.attrs["multiscales"][0]["datasets"][1]
    assert level["coordinateTransformations"] == [{"type": "scale", "scale": [4, 4]}]
    assert_reduced(group[level["path"]][...], PICTURE, 4)
    deblur("restore", "b.zarr", *COPY, "-o", "c.tif")
    assert_reduced(tifffile.imread("c.tif", level=1), PICTURE, 4)
    assert "PNG cannot hold the pyramid levels" in deblur("restore", "a.tif", *COPY, "-o", "b.png").err


def test_a_zarr_keeps_its_levels_and_its_labels(deblur):
    datasets = [
        {"path": f"s{n}", "coordinateTransformations": [{"type": "scale", "scale": [0.3 * n, 0.3 * n]}]}
        for n in (1, 2)
    ]
    scales = [{"version": "0.4", "axes": [{"name": "y"}, {"name": "x"}], "datasets": datasets}]
    group = zarr.open_group("a.zarr", mode="w", zarr_format=2, attributes={"multiscales": scales})
    for name, pixels in (("s1", PICTURE), ("s2", PICTURE[::2, ::2]), ("labels/cells/0", PICTURE // 64)):
        group.create_array(name, shape=pixels.shape, dtype=pixels.dtype)[...] = pixels
    for _ in range(2):
        deblur("restore", "a.zarr", *QUICK, "-o", "b.zarr")
    result = zarr.open_group("b.zarr", mode="r")
    assert result.attrs["multiscales"][0]["datasets"][1] == datasets[1] | {"path": "1"}
    assert_reduced(result["1"][...], result["0"][...], 2)
    np.testing.assert_array_equal(result["labels/cells/0"][...], PICTURE // 64)


@pytest.mark.parametrize("size", [(2, 16, 12), (3, 17, 13), (5, 11, 8), (1, 13, 10), (1, 1, 1)])
def test_any_level_is_the_same_in_bands_and_keeps_the_mean(monkeypatch, size):
    source = Source(noise((5, 33, 25), np.float32) + 100, "ZYX")
    (whole,) = pyramid(source, [dict(zip("ZYX", size, strict=True))])
    monkeypatch.setattr("deblur_cli.files.arrays.BAND_SAMPLES", 60)
    (banded,) = pyramid(source, [dict(zip("ZYX", size, strict=True))])
    np.testing.assert_array_equal(whole[...], banded[...])
    assert (whole.shape, whole[...].mean()) == (size, pytest.approx(100, abs=0.2))


def test_no_data_is_not_averaged_into_a_level():
    pixels = np.full((4, 4), 7, np.int16)
    pixels[0, 0] = -9999
    (level,) = pyramid(Source(pixels, "YX", blank=-9999), [{"Y": 2, "X": 2}])
    assert level[...].tolist() == [[-9999, 7], [7, 7]]
