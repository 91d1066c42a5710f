"""OME-Zarr against its specification, and the folders that writing it must leave alone."""

import json
import os
from pathlib import Path

import numpy as np
import pytest
import tifffile
import zarr

from deblur_cli.files.images import open_image
from tests.files.samples import COPY, QUICK, RGB, noise
from tests.scenes import photo

GREY = photo(32) * np.uint16(100)


def store(path, pixels, axes, **more):
    described = [{"name": name} | ({"unit": "micrometer"} if name in "zyx" else {}) for name in axes]
    level = {"path": "0", "coordinateTransformations": [{"type": "scale", "scale": [1.0] * len(axes)}]}
    scales = [{"version": "0.4", "axes": described, "datasets": [level], **more}]
    group = zarr.open_group(path, mode="w", zarr_format=2, attributes={"multiscales": scales})
    group.create_array("0", shape=pixels.shape, dtype=pixels.dtype, chunks=pixels.shape)[...] = pixels


@pytest.fixture
def write(deblur):
    """Writes a store with no report, under --overwrite, so that only the rule on stores protects anything."""
    np.save("in.npy", GREY)
    return lambda name, status=0: deblur(
        "restore", "in.npy", *COPY, "--no-report", "--overwrite", "-o", name, status=status
    )


def test_one_slice_in_five_axes_is_solved_as_a_plane(deblur):
    store("flat.zarr", GREY, "yx")
    store("five.zarr", GREY[None, None, None], "tczyx")
    deblur(
        "restore",
        "flat.zarr",
        "five.zarr",
        "--blur",
        "widefield:na=0.8,wavelength=520,pixel=0.3,step=1",
        "-j1",
    )
    flat, five = (zarr.open(f"{name}.restored.zarr")["0"][:] for name in ("flat", "five"))
    np.testing.assert_array_equal(five[0, 0, 0], flat)


def test_channels_come_before_space(deblur, picture):
    stack = noise((3, 2, 8, 9), np.uint16)
    tifffile.imwrite("a.tif", stack, imagej=True, metadata={"axes": "ZCYX"})
    for name, expected in (("a.tif", stack.swapaxes(0, 1)), (picture(pixels=RGB), np.moveaxis(RGB, -1, 0))):
        deblur("restore", name, *COPY, "-o", f"{name}.zarr")
        axes = json.loads(Path(f"{name}.zarr/.zattrs").read_text())["multiscales"][0]["axes"]
        assert [axis["type"] for axis in axes] == ["channel", *["space"] * (expected.ndim - 1)]
        np.testing.assert_array_equal(zarr.open(f"{name}.zarr")["0"][:], expected)


def test_the_scale_of_all_levels_reaches_an_ome_tiff(deblur):
    store("a.zarr", GREY, "yx", coordinateTransformations=[{"type": "scale", "scale": [0.2, 0.2]}])
    deblur("restore", "a.zarr", *COPY, "-o", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert 'PhysicalSizeX="0.2"' in tiff.ome_metadata


def test_a_bioformats2raw_root_keeps_its_layout(deblur, write):
    zarr.open_group("a.zarr", mode="w", zarr_format=2, attributes={"bioformats2raw.layout": 3})
    for number, pixels in enumerate((GREY, GREY[:20])):
        store(f"a.zarr/{number}", pixels, "yx")
    Path("a.zarr/OME").mkdir()
    Path("a.zarr/OME/METADATA.ome.xml").write_text(
        '<OME xmlns="x"><Image><Pixels Type="uint16"/></Image></OME>'
    )
    for _ in range(2):
        deblur("restore", "a.zarr", *COPY, "--depth", "float")
    root = zarr.open("a.restored.zarr")
    assert root.attrs["bioformats2raw.layout"] == 3
    np.testing.assert_array_equal(root["1/0"][:], GREY[:20])
    assert 'Type="float"' in Path("a.restored.zarr/OME/METADATA.ome.xml").read_text()
    assert "inside the Zarr store" in write("a.zarr/0.restored.zarr", 1).err


@pytest.mark.parametrize("kind", ["plain folder", "their store", "our store with labels"])
def test_what_is_not_ours_is_never_deleted(write, kind):
    if kind == "their store":
        store("b.zarr", GREY, "yx")
    else:
        write("b.zarr") if kind.startswith("our") else None
        Path("b.zarr/labels").mkdir(parents=True)
        Path("b.zarr/labels/notes.txt").write_text("three years of notes")
    before = {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}
    assert "will not be replaced" in write("b.zarr", 1).err
    assert {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")} == before


def test_an_empty_folder_and_our_own_store_are_replaced(write):
    Path("b.zarr").mkdir()
    write("b.zarr")
    write("b.zarr")
    with open_image(Path("b.zarr"), 2**30) as document:
        np.testing.assert_array_equal(document.pages[0].pixels[...], GREY)
    assert sorted(os.listdir()) == ["b.zarr", "in.npy"]


def test_a_damaged_chunk_is_called_that(deblur):
    store("a.zarr", GREY, "yx")
    os.truncate("a.zarr/0/0.0", 100)
    error = deblur("restore", "a.zarr", *QUICK, status=1).err
    assert (error.count("\n"), "a.zarr" in error, "damaged" in error) == (1, True, True)
