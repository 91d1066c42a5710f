"""Files written by one library, passed through the program, and read back by another."""

import gzip
import io
import struct
import sys
import zlib
from pathlib import Path

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
import zarr
from astropy.io import fits
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image, ImageCms, ImageOps, ImageSequence
from scipy import ndimage

from deblur_cli.base.errors import InputError
from deblur_cli.files.atomic import Staging
from deblur_cli.files.document import Document
from deblur_cli.files.formats import FORMATS
from deblur_cli.files.images import open_image, write_image
from deblur_cli.files.photo.pillow import source_of
from tests.files.samples import COPY, QUICK, RGB, camera_exif, noise
from tests.scenes import photo

ICC = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
XMP = b'<x:xmpmeta xmlns:x="adobe:ns:meta/"><rdf:Description tiff:Orientation="%d"/></x:xmpmeta>'


@given(
    st.sampled_from(["png", "tiff", "npy", "fits"]),
    st.sampled_from(["uint8", "uint16", "int16", "float32", "float64"]),
    st.integers(1, 9),
    st.integers(1, 9),
    st.integers(1, 4),
)
def test_round_trips_are_exact(tmp_path_factory, name, dtype, rows, cols, samples):
    dtype = "uint16" if name == "png" and dtype[0] != "u" else dtype
    pixels = noise((rows, cols, samples) if samples > 1 and name != "fits" else (rows, cols), dtype)
    path = tmp_path_factory.mktemp("trip") / f"a{FORMATS[name].suffixes[0]}"
    with Staging() as staging:
        write_image(staging, path, name, Document("other", [source_of(pixels[None])]))
    with open_image(path, 2**30) as document:
        np.testing.assert_array_equal(document.pages[0].pixels, pixels, strict=True)


@pytest.mark.parametrize("samples", [1, 2, 3, 4])
def test_16_bit_png_stays_16_bit(deblur, samples):
    pixels = noise((9, 7, samples), np.uint16).squeeze()
    Path("a.png").write_bytes(imagecodecs.png_encode(pixels))
    deblur("restore", "a.png", *COPY, "-o", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), pixels, strict=True)


@pytest.mark.parametrize(
    ("mode", "suffix"),
    [
        ("1", "png"),
        ("P", "png"),
        ("P", "gif"),
        ("P", "bmp"),
        ("RGB", "bmp"),
        ("RGBA", "webp"),
        ("1", "tif"),
        ("P", "tif"),
        ("CMYK", "jpg"),
        ("CMYK", "tif"),
    ],
)
def test_palettes_bits_and_inks_become_what_they_show(deblur, mode, suffix):
    Image.fromarray(RGB).convert(mode).save(f"a.{suffix}")
    deblur("restore", f"a.{suffix}", *COPY, "-o", "b.png")
    np.testing.assert_array_equal(
        Image.open("b.png").convert("RGB"), Image.open(f"a.{suffix}").convert("RGB")
    )


@pytest.mark.parametrize("orientation", range(1, 9))
@pytest.mark.parametrize("suffix", ["png", "webp", "jpg", "tif"])
def test_orientation_is_applied_once(deblur, suffix, orientation):
    Image.fromarray(RGB).save(f"a.{suffix}", exif=camera_exif(orientation).tobytes())
    deblur("restore", f"a.{suffix}", *COPY, "-o", "b.png")
    assert Image.open("b.png").getexif().get(274, 1) == 1
    np.testing.assert_array_equal(Image.open("b.png"), ImageOps.exif_transpose(Image.open(f"a.{suffix}")))


@pytest.mark.parametrize("orientation", [3, 6])
def test_the_sizes_in_exif_turn_with_the_picture(deblur, orientation):
    exif = camera_exif(orientation)
    exif[34665].update({40962: RGB.shape[1], 40963: RGB.shape[0]})
    Image.fromarray(RGB).save("a.jpg", exif=exif)
    deblur("restore", "a.jpg", *QUICK, "-o", "b.jpg")
    with Image.open("b.jpg") as image:
        tags = image.getexif().get_ifd(34665)
        assert (tags[40962], tags[40963]) == image.size


@pytest.mark.parametrize("suffix", ["png", "jpg", "tif", "webp"])
def test_metadata_survive_every_format_that_holds_them(deblur, suffix):
    Image.fromarray(RGB).save("a.jpg", exif=camera_exif(6), icc_profile=ICC, xmp=XMP % 6, dpi=(300, 150))
    warnings = deblur("restore", "a.jpg", *QUICK, "-o", f"b.{suffix}", "--json").reports[0]["warnings"]
    deblur("restore", f"b.{suffix}", *COPY, "-o", "c.png")
    for name in (f"b.{suffix}", "c.png"):
        with Image.open(name) as image:
            exif = image.getexif()
            assert (exif[271], float(exif.get_ifd(34665)[33434]), exif.get_ifd(34853)[1]) == (
                "Maker",
                0.01,
                "N",
            )
            assert (image.info["icc_profile"], image.info["xmp"], image.size) == (ICC, XMP % 1, (24, 32))
            assert suffix == "webp" or image.info["dpi"] == pytest.approx((150, 300), abs=0.1)
    assert any("resolution" in text for text in warnings) == (suffix == "webp")


def test_camera_files_are_restored_in_linear_light(deblur):
    Image.fromarray(RGB).save("camera.jpg", exif=camera_exif())
    Image.fromarray(RGB).save("plain.jpg")
    reports = deblur("restore", "camera.jpg", "plain.jpg", *QUICK, "--json", "-j1").reports
    assert [report["settings"]["light"] for report in reports] == ["linear", "stored"]


def test_jpeg_is_written_well_and_scored_as_written(deblur, picture):
    report = deblur("restore", picture(pixels=RGB), "--simulate", "-o", "b.jpg", "--json").reports[0]
    with Image.open("b.jpg") as image:
        assert [layer[1:3] for layer in image.layer] == [(1, 1)] * 3
        assert image.quantization[0][0] == 2
        assert report["psnr"] == pytest.approx(
            10 * np.log10(255**2 / np.mean((np.asarray(image, float) - RGB) ** 2))
        )
    assert report["degraded"] == "b.degraded.png"


@pytest.mark.parametrize(
    "options",
    [
        {"planarconfig": "separate"},
        {"tile": (16, 16), "compression": "lzw"},
        {"bigtiff": True},
        {"byteorder": ">"},
        {"compression": "zlib", "predictor": True},
    ],
)
@pytest.mark.parametrize("dtype", ["uint16", "float32"])
def test_tiff_layouts(deblur, options, dtype):
    pixels = noise((20, 18, 3), dtype)
    tifffile.imwrite(
        "a.png",
        np.moveaxis(pixels, -1, 0) if "planarconfig" in options else pixels,
        photometric="rgb",
        **options,
    )
    deblur("restore", "a.png", *COPY)
    np.testing.assert_array_equal(
        imagecodecs.tiff_decode(Path("a.restored.tif").read_bytes()), pixels, strict=True
    )


def test_negative_and_12_bit_tiffs(deblur):
    pixels = noise((8, 8), np.uint16) >> 4
    tifffile.imwrite("negative.tif", pixels, photometric="miniswhite")
    tifffile.imwrite("twelve.tif", pixels, bitspersample=12)
    reports = deblur("restore", "negative.tif", "twelve.tif", *COPY, "--json", "-j1").reports
    np.testing.assert_array_equal(tifffile.imread("negative.restored.tif"), 65535 - pixels)
    np.testing.assert_array_equal(tifffile.imread("twelve.restored.tif"), pixels)
    assert reports[1]["full_scale"] == 4095
    deblur("restore", "twelve.restored.tif", *COPY, "-o", "b.png")
    np.testing.assert_allclose(Image.open("b.png"), pixels * (65535 / 4095), atol=0.51)


@pytest.mark.parametrize("depth", ["auto", "float"])
def test_imagej_and_ome_keep_their_axes_and_voxel_size(deblur, depth):
    stack = noise((2, 3, 2, 16, 16), np.uint16)
    tifffile.imwrite(
        "a.tif",
        stack,
        imagej=True,
        resolution=(10, 10),
        metadata={"axes": "TZCYX", "spacing": 0.3, "unit": "um"},
    )
    tifffile.imwrite(
        "b.ome.tif",
        stack,
        photometric="minisblack",
        metadata={
            "axes": "TCZYX",
            "PhysicalSizeX": 0.1,
            "PhysicalSizeZ": 0.3,
            "Channel": {"Name": list("abc")},
        },
    )
    deblur("restore", "a.tif", "b.ome.tif", *COPY, "--depth", depth, "-j1")
    with tifffile.TiffFile("a.restored.tif") as imagej, tifffile.TiffFile("b.restored.ome.tif") as ome:
        assert (imagej.series[0].axes, imagej.imagej_metadata["spacing"], imagej.pages[0].resolution) == (
            "TZCYX",
            0.3,
            (10, 10),
        )
        assert ome.series[0].axes == "TCZYX"
        assert 'PhysicalSizeZ="0.3"' in ome.ome_metadata
        assert 'Name="c"' in ome.ome_metadata
        np.testing.assert_array_equal([imagej.asarray(), ome.asarray()], [stack, stack])


def test_optics_come_from_the_file(deblur):
    metadata = {
        "axes": "ZYX",
        "PhysicalSizeX": 200,
        "PhysicalSizeXUnit": "nm",
        "PhysicalSizeZ": 0.5,
        "Channel": {"EmissionWavelength": 520},
    }
    tifffile.imwrite("a.ome.tif", noise((6, 16, 16), np.uint16), metadata=metadata)
    deblur("restore", "a.ome.tif", "--blur", "confocal:na=1.2", "--method", "wiener", "-o", "b.tif")
    deblur(
        "restore",
        "a.ome.tif",
        "--blur",
        "confocal:na=1.2,wavelength=520,pixel=0.2,step=0.5",
        "--method",
        "wiener",
        "-o",
        "c.tif",
    )
    np.testing.assert_array_equal(tifffile.imread("b.tif"), tifffile.imread("c.tif"))
    assert "needs na" in deblur("restore", "a.ome.tif", "--blur", "widefield", status=1).err


def test_every_page_is_restored_or_the_format_is_refused(deblur):
    with tifffile.TiffWriter("a.tif") as tiff:
        tiff.write(np.stack([photo(24)] * 3), photometric="minisblack", metadata=None)
        tiff.write(RGB, metadata=None)
    deblur("restore", "a.tif", *QUICK)
    with tifffile.TiffFile("a.tif") as before, tifffile.TiffFile("a.restored.tif") as after:
        for old, new in zip(before.pages, after.pages, strict=True):
            assert old.shape == new.shape
            assert (old.asarray() != new.asarray()).any()
    assert "write TIFF" in deblur("restore", "a.tif", *QUICK, "-o", "b.jpg", status=1).err


@pytest.mark.parametrize(("suffix", "written"), [("png", "png"), ("webp", "webp"), ("gif", "png")])
def test_animations_keep_their_frames_and_timing(deblur, suffix, written):
    first, *rest = (Image.fromarray(np.roll(RGB, 5 * step, 0)) for step in range(3))
    first.save(f"a.{suffix}", save_all=True, append_images=rest, duration=[50, 100, 200], loop=0)
    deblur("restore", f"a.{suffix}", *COPY)
    before, after = (
        [
            (np.asarray(frame.convert("RGB")).tolist(), frame.info["duration"])
            for frame in ImageSequence.Iterator(Image.open(name))
        ]
        for name in (f"a.{suffix}", f"a.restored.{written}")
    )
    assert after == before


@pytest.mark.parametrize("name", ["a.fits", "a.fits.gz"])
def test_fits_keeps_its_header_its_other_hdus_and_its_nans(deblur, name):
    science = photo(32).astype(np.float32)
    science[3, 4], science[9, 9] = np.nan, np.inf
    table = fits.BinTableHDU.from_columns([fits.Column("flux", "E", array=[1, 2])])
    hdus = [
        fits.PrimaryHDU(),
        fits.ImageHDU(science, fits.Header({"CRVAL1": 12.5}), "SCI"),
        fits.ImageHDU(photo(32), name="DQ"),
        fits.ImageHDU(blurred := ndimage.gaussian_filter(photo(32) * np.uint16(50), 1), name="SCI"),
        table,
    ]
    fits.HDUList(hdus).writeto(name, checksum=True)
    deblur("restore", name, *QUICK)
    with fits.open("a.restored.fits", checksum=True) as after:
        after.verify("exception")
        assert (after[1].header["CRVAL1"], after[3].data.dtype, list(after[4].data["flux"])) == (
            12.5,
            np.uint16,
            [1, 2],
        )
        assert "deblur" in str(after[1].header["HISTORY"])
        np.testing.assert_array_equal(np.isfinite(after[1].data), np.isfinite(science))
        np.testing.assert_array_equal(after[2].data, photo(32))
        assert abs(after[3].data / 50 - photo(32)).mean() < abs(blurred / 50 - photo(32)).mean()


def test_fits_names_the_pictures_that_it_only_copies(deblur):
    hdus = [fits.ImageHDU(photo(16), name=name) for name in ("CCD1", "ERR", "CCD2")]
    fits.HDUList([fits.PrimaryHDU(), *hdus]).writeto("a.fits")
    (warning,) = deblur("restore", "a.fits", *COPY, "--json").reports[0]["warnings"]
    assert "HDUs CCD2 were copied" in warning


def test_fits_is_displayed_with_row_0_at_the_bottom(deblur):
    fits.HDUList([fits.PrimaryHDU(), fits.CompImageHDU(photo(16).astype(np.int16))]).writeto("a.fits")
    deblur("restore", "a.fits", *COPY, "-o", "b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), photo(16)[::-1])
    deblur("restore", "a.fits", *COPY)
    np.testing.assert_array_equal(fits.getdata("a.restored.fits"), photo(16))


def test_fits_gain_scaling_and_blanks_are_honoured(deblur):
    hdu = fits.PrimaryHDU(photo(32).astype(np.int16))
    hdu.header.update(BSCALE=0.5, BZERO=10, BLANK=int(photo(32)[0, 0]), GAIN=2.0, RDNOISE=4.0)
    hdu.writeto("a.fits")
    deblur("restore", "a.fits", *COPY)
    np.testing.assert_array_equal(fits.getdata("a.restored.fits"), fits.getdata("a.fits"))
    assert (
        deblur("restore", "a.fits", *QUICK, "--json")
        .reports[0]["settings"]["noise"]
        .startswith("poisson:gain=2,read=4")
    )


def test_heic_becomes_tiff_or_names_its_extra(deblur, monkeypatch):
    pillow_heif.from_bytes("RGB;16", (32, 24), (RGB * np.uint16(257)).tobytes()).save("a.heic", quality=95)
    deblur("restore", "a.heic", *COPY)
    assert abs(tifffile.imread("a.restored.tif") / 257 - RGB).mean() < 6
    monkeypatch.setitem(sys.modules, "pillow_heif", None)
    assert "pip install '.[heic]'" in deblur("restore", "a.heic", status=1).err


def test_raw_is_developed_to_linear_16_bit(deblur):
    tags = [
        (50706, "B", 4, (1, 4, 0, 0)),
        (33421, "H", 2, (2, 2)),
        (33422, "B", 4, (0, 1, 1, 2)),
        (50717, "I", 1, 4000),
        (50708, "s", 0, "Maker One"),
    ]
    tifffile.imwrite(
        "a.dng",
        np.tile(np.repeat(np.uint16([500, 1000]), 32), (64, 1)),
        photometric=32803,
        extratags=tags,
        metadata=None,
    )
    deblur("restore", "a.dng", *COPY)
    green = tifffile.imread("a.restored.tif")[32, :, 1]
    assert green.dtype == np.uint16
    assert green[50] / green[12] == pytest.approx(2, rel=0.02)


@pytest.mark.parametrize("suffix", ["tif", "tiled.tif", "fits", "npy", "zarr"])
def test_streamed_files_give_the_same_pixels(deblur, monkeypatch, suffix):
    pixels = np.stack([photo(80), photo(80).T]) * np.uint16(200)
    np.save("plain.npy", pixels)
    if suffix == "tiled.tif":
        tifffile.imwrite("a.tiled.tif", pixels, tile=(32, 32), compression="zlib")
    else:
        deblur("restore", "plain.npy", *COPY, "-o", f"a.{suffix}")
    deblur("restore", f"a.{suffix}", *QUICK, "--tile", 40, "-o", "whole.npy")
    monkeypatch.setattr("deblur_cli.files.arrays._MOST_BYTES", 0)
    deblur("restore", f"a.{suffix}", *QUICK, "--tile", 40, "-o", f"b.{suffix}")
    readers = {
        "fits": lambda name: fits.getdata(name)[:, ::-1],
        "npy": np.load,
        "zarr": lambda name: zarr.open(name)["0"][:],
    }
    np.testing.assert_array_equal(readers.get(suffix, tifffile.imread)(f"b.{suffix}"), np.load("whole.npy"))


def test_depth_converts_and_losses_are_named(deblur, picture):
    rgba = np.dstack([RGB, RGB[..., 0]])
    deblur("restore", picture(pixels=rgba), *COPY, "--depth", 16, "-o", "b.tif")
    np.testing.assert_array_equal(tifffile.imread("b.tif"), rgba * np.uint16(257))
    deblur("restore", "in.png", *COPY, "--depth", "float")
    np.testing.assert_allclose(tifffile.imread("in.restored.tif"), rgba / [1, 1, 1, 255], rtol=1e-6)
    warnings = deblur("restore", "b.tif", *COPY, "-o", "c.jpg").err
    assert "transparency" in warnings
    assert "8 bits" in warnings


@pytest.mark.parametrize("share", [0.01, 0.5, 0.9])
@pytest.mark.parametrize(
    "suffix", ["png", "jpg", "tif", "stack.tif", "pages.tif", "webp", "bmp", "fits", "npy"]
)
def test_a_truncated_file_is_an_error(deblur, picture, suffix, share):
    if suffix in ("stack.tif", "pages.tif"):
        tifffile.imwrite(
            f"a.{suffix}",
            np.stack([photo(64)] * 6),
            imagej=suffix == "stack.tif",
            compression="zlib" if suffix == "pages.tif" else None,
            metadata={} if suffix == "stack.tif" else None,
        )
    else:
        deblur("restore", picture(pixels=photo(128)), *COPY, "-o", f"a.{suffix}")
    whole = Path(f"a.{suffix}").read_bytes()
    Path(f"a.{suffix}").write_bytes(whole[: int(share * len(whole))])
    ran = deblur("restore", f"a.{suffix}", *COPY, status=1)
    assert ran.err.startswith(f"error: a.{suffix}: ")
    assert ran.err.count("\n") == 1
    assert not list(Path().glob("*.restored.*"))


def huge_headers():
    header = b"IHDR" + struct.pack(">IIBBBBB", 10**6, 10**6, 8, 0, 0, 0, 0)
    yield b"\x89PNG\r\n\x1a\n\0\0\0\r" + header + struct.pack(">I", zlib.crc32(header))
    cards = (
        fits.Header({"SIMPLE": True, "BITPIX": 8, "NAXIS": 2, "NAXIS1": 10**6, "NAXIS2": 10**6})
        .tostring()
        .encode()
    )
    yield from (cards, gzip.compress(cards))
    np.lib.format.write_array_header_1_0(
        file := io.BytesIO(), {"descr": "|u1", "fortran_order": False, "shape": (10**6, 10**6)}
    )
    yield file.getvalue()
    tifffile.imwrite(file := io.BytesIO(), np.zeros((77, 77), np.uint8), metadata=None)
    yield file.getvalue().replace(struct.pack("<I", 77), struct.pack("<I", 10**6))


@pytest.mark.parametrize("content", list(huge_headers()), ids=["png", "fits", "gz", "npy", "tiff"])
def test_a_header_that_claims_too_much_is_refused(tmp_path, content):
    (tmp_path / "a").write_bytes(content)
    with pytest.raises(InputError, match="over the limit"), open_image(tmp_path / "a", 10**9):
        pass


def test_no_pickle_is_loaded_and_nothing_is_fetched(deblur):
    np.save("a.npy", np.array([[{}]], object))
    assert "real numbers" in deblur("restore", "a.npy", status=1).err
    assert "no such file" in deblur("restore", "imageio:camera.png", status=1).err
