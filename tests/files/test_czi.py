"""CZI files from Zeiss's own writer, against its own reader."""

import contextlib
import struct
from pathlib import Path

import imagecodecs
import numpy as np
import pytest
import tifffile

from deblur_cli.base.errors import InputError
from deblur_cli.files.images import open_image
from tests.files.samples import COPY, QUICK, noise

zeiss = pytest.importorskip("pylibCZIrw.czi")
TILE = noise((24, 32, 1), np.uint16) // 64 + 1000


def save(*tiles, compression=None):
    with zeiss.create_czi("a.czi", compression_options=compression) as file:
        for pixels, options in tiles:
            file.write(pixels, **options)
        file.write_metadata(scale_x=1e-7, scale_y=2e-7)


def pages():
    with open_image(Path("a.czi"), 2**26) as document:
        return document.pages


@pytest.mark.parametrize(
    "compression", [None, "zstd0:ExplicitLevel=2", "zstd1:ExplicitLevel=2", "zstd1:PreProcess=HiLoByteUnpack"]
)
@pytest.mark.parametrize("dtype", [np.uint8, np.uint16, np.float32])
@pytest.mark.parametrize("samples", [1, 3])
def test_every_pixel_type_and_compression(deblur, compression, dtype, samples):
    pixels = noise((24, 32, samples), dtype)
    save((pixels, {}), compression=compression)
    np.testing.assert_array_equal(pages()[0].pixels, pixels[..., ::-1].squeeze())


@pytest.mark.parametrize("seed", range(4))
def test_a_mosaic_is_laid_as_zeiss_lays_it(deblur, seed):
    rng = np.random.default_rng(seed)
    places = [tuple(map(int, place)) for place in rng.integers(-30, 30, (4, 2))]
    planes = [{"T": t, "C": c, "Z": z} for t, c, z in np.ndindex(2, 2, 3)]
    tiles = [{"location": place, "plane": plane} for plane in planes for place in places]
    save(*((TILE + number, options) for number, options in enumerate(tiles)))
    with zeiss.open_czi("a.czi") as file:
        expected = np.array([file.read(plane=plane)[..., 0] for plane in planes])
    (page,) = pages()
    assert (page.axes, page.pixels.shape[:3]) == ("TCZYX", (2, 2, 3))
    np.testing.assert_array_equal(page.pixels.reshape(expected.shape), expected)
    np.testing.assert_array_equal(page.mask, expected[0] == 0)


def test_the_gap_of_a_mosaic_stays_zero_and_does_not_ring(deblur):
    save(*((TILE // 50 + 1000, {"location": place}) for place in ((0, 0), (32, 0), (0, 24))))
    deblur("restore", "a.czi", *QUICK, "-o", "b.tif")
    result = tifffile.imread("b.tif")
    assert not result[24:, 32:].any()
    assert abs(result[:24] - 1030.0).max() < 40


def test_each_scene_is_an_ome_image_of_its_own_size(deblur):
    save(*((TILE[: 24 - n] + n, {"location": (90_000 * n, 400 * n), "scene": n}) for n in range(3)))
    deblur("restore", "a.czi", *COPY, "-o", "b.tif")
    with tifffile.TiffFile("b.tif") as file:
        assert len(file.series) == file.ome_metadata.count('PhysicalSizeY="0.') == 3
        for number, series in enumerate(file.series):
            np.testing.assert_array_equal(series.asarray(), TILE[: 24 - number, :, 0] + number)


def test_channels_of_two_pixel_types_are_both_read(deblur):
    colour = noise((24, 32, 3), np.uint8)
    save((TILE, {"plane": {"C": 0}}), (colour, {"plane": {"C": 1}}))
    first, second = pages()
    np.testing.assert_array_equal(first.pixels, TILE[..., 0])
    np.testing.assert_array_equal(second.pixels, colour[..., ::-1])


def test_a_pyramid_s_tiles_do_not_cover_the_picture_and_become_levels(deblur):
    save((TILE, {}), (TILE[::2, ::2] * 0, {}))
    content = Path("a.czi").read_bytes()
    for axis, size in ((b"X", 16), (b"Y", 12)):
        small, spanning = (struct.pack("<4siifi", axis, 0, span, 0, size) for span in (size, 2 * size))
        assert small in content
        content = content.replace(small, spanning)
    Path("a.czi").write_bytes(content)
    deblur("restore", "a.czi", *COPY, "-o", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), TILE[..., 0])
    assert tifffile.imread("b.tif", level=1).shape == (12, 16)


def test_an_unknown_compression_is_named(deblur):
    save((TILE, {}), compression="zstd0:ExplicitLevel=2")
    content = bytearray(Path("a.czi").read_bytes())
    struct.pack_into("<i", content, content.index(b"DV", content.index(b"ZISRAWDIRECTORY")) + 18, 77)
    Path("a.czi").write_bytes(content)
    assert "CZI compression 77" in deblur("restore", "a.czi", status=1).err


def test_a_damaged_file_is_read_or_refused(deblur):
    save((TILE, {}), (TILE, {"plane": {"C": 1}}))
    whole, rng, refused = Path("a.czi").read_bytes(), np.random.default_rng(0), 0
    directory = whole.index(b"ZISRAWDIRECTORY")
    for place in rng.integers(directory, directory + 500, 150):
        Path("a.czi").write_bytes(whole[:place] + rng.bytes(2) + whole[place + 2 :])
        refused += 1
        with contextlib.suppress(InputError):
            assert pages()
            refused -= 1
    assert 0 < refused < 150


@pytest.mark.parametrize(("dtype", "samples"), [(np.uint8, 1), (np.uint16, 1), (np.uint16, 3)])
def test_jpeg_xr_is_decoded_as_zeiss_decodes_it(deblur, dtype, samples):
    """Zeiss's library reads JPEG XR but does not write it, so the tile is put in afterwards."""
    pixels = noise((24, 32, samples), dtype) % 8 + np.arange(samples, dtype=dtype) * 50
    save((pixels, {}))
    content, packed = bytearray(Path("a.czi").read_bytes()), imagecodecs.jpegxr_encode(pixels.squeeze())
    block, data = content.index(b"ZISRAWSUBBLOCK"), content.index(pixels.tobytes())
    content[data : data + len(packed)] = packed
    struct.pack_into("<q", content, block + 40, len(packed))
    for start in (block, content.index(b"ZISRAWDIRECTORY")):
        struct.pack_into("<i", content, content.index(b"DV", start) + 18, 4)
    Path("a.czi").write_bytes(content)
    with zeiss.open_czi("a.czi") as file:
        np.testing.assert_array_equal(pages()[0].pixels, file.read()[..., ::-1].squeeze())
