"""TIFF's pages, samples and tags, and the microscopes' conventions on top of them."""

import struct
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, ImageSequence
from scipy import ndimage

from deblur_cli.files.atomic import Staging
from deblur_cli.files.document import Document
from deblur_cli.files.images import open_image, write_image
from deblur_cli.image.source import Source
from tests.files.samples import COPY, QUICK, RGB, camera_exif, noise, warned
from tests.scenes import photo

GREY = ndimage.gaussian_filter(photo(32), 1)
RAMP = np.array([np.zeros(256), np.arange(256) * 257, np.zeros(256)], np.uint16)


def save_pages(*pages):
    with tifffile.TiffWriter("a.tif") as tiff:
        for pixels, options in pages:
            tiff.write(pixels, metadata=None, **options)


def shown(name):
    pages = ImageSequence.Iterator(Image.open(name))
    return [np.asarray(ImageOps.exif_transpose(page).convert("RGB")).tolist() for page in pages]


def facts_of(name):
    with open_image(Path(name), 2**30) as document:
        return document.pages[0].facts


@pytest.mark.parametrize(
    "pages",
    [
        [(GREY[:, :20], {}), (GREY[:20], {}), (GREY[:, 12:], {})],
        [(GREY[:20] if number == 3 else GREY[:, number : number + 20], {}) for number in range(12)],
        [(GREY, {}), (GREY[::2, ::2], {})],
        [(GREY, {"colormap": RAMP}), (GREY, {"colormap": RAMP[[1, 0, 2]]})],
        [(GREY, {}), (GREY, {"extratags": [(274, "H", 1, 3)]}), (GREY, {"extratags": [(274, "H", 1, 6)]})],
    ],
    ids=["mixed", "one of twelve", "half size", "palettes", "orientations"],
)
def test_each_page_shows_as_it_did(deblur, pages):
    save_pages(*pages)
    deblur("restore", "a.tif", *COPY)
    assert shown("a.restored.tif") == shown("a.tif")


def test_pages_keep_their_own_resolution_and_a_stack_stays_whole(deblur):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    fine, coarse = {"resolution": (300, 300)}, {"resolution": (72, 72)}
    save_pages(
        (RGB, fine | {"iccprofile": profile}), (RGB[::2], {"subfiletype": 1}), (RGB, fine), (RGB, coarse)
    )
    with open_image(Path("a.tif"), 2**30) as document:
        assert [page.axes for page in document.pages] == ["IYXS", "YXS"]
    deblur("restore", "a.tif", *COPY)
    assert [page.info["dpi"][0] for page in ImageSequence.Iterator(Image.open("a.restored.tif"))] == [
        300,
        300,
        72,
    ]


@pytest.mark.parametrize(
    ("dtype", "code"),
    [("float32", "-9999"), ("float32", "-3.40282346639e+38"), ("int16", "-9999"), ("uint8", "0")],
)
def test_no_data_pixels_stay_and_touch_nothing(deblur, dtype, code):
    holes = np.zeros(GREY.shape, bool)
    holes[:8, :8] = True
    pixels = np.where(holes, float(code), GREY.clip(1)).astype(dtype)
    tifffile.imwrite("a.tif", pixels, extratags=[(42113, "s", 0, code)])
    deblur("restore", "a.tif", *QUICK)
    result = imagecodecs.tiff_decode(Path("a.restored.tif").read_bytes())
    np.testing.assert_array_equal(result == pixels[0, 0], holes)
    assert abs(result[~holes].astype(float) - GREY[~holes]).mean() < 15
    assert float(Image.open("a.restored.tif").tag_v2[42113]) == float(code)


def test_a_no_data_value_that_the_new_depth_loses_is_not_declared(deblur):
    tifffile.imwrite("a.tif", GREY.astype(np.int16), extratags=[(42113, "s", 0, "-9999")])
    assert "no longer marked" in warned(deblur("restore", "a.tif", *COPY, "--depth", 8, "--json"))
    assert 42113 not in Image.open("a.restored.tif").tag_v2


@pytest.mark.parametrize(
    ("photometric", "bands"), [("rgb", 4), ("rgb", 5), ("minisblack", 2), ("minisblack", 5)]
)
def test_extra_bands_are_restored_and_stay_bands(deblur, photometric, bands):
    pixels, extra = (
        np.dstack([np.rot90(GREY, n) for n in range(bands)]),
        bands - (3 if photometric == "rgb" else 1),
    )
    tifffile.imwrite("a.tif", pixels, photometric=photometric, extrasamples=[0] * extra, metadata=None)
    deblur("restore", "a.tif", *QUICK)
    with tifffile.TiffFile("a.restored.tif") as tiff:
        (page,) = tiff.pages
        assert (page.photometric.name.lower(), page.extrasamples) == (photometric, (0,) * extra)
        change = abs(page.asarray() - pixels.astype(float)).mean((0, 1))
    assert ((change > 0.5) & (change < 20)).all()


@pytest.mark.parametrize(("mode", "tolerance"), [("PA", 0), ("LAB", 6)])
def test_rarer_colours_become_what_pillow_shows(deblur, mode, tolerance):
    image = Image.fromarray(RGB).convert(mode.removesuffix("A"))
    if mode == "PA":
        image.putalpha(Image.fromarray(RGB[..., 0]))
    image.save("a.tif")
    deblur("restore", "a.tif", *COPY, "-o", "b.png")
    ours, theirs = (np.asarray(Image.open(name).convert("RGBA"), int) for name in ("b.png", "a.tif"))
    np.testing.assert_allclose(ours, theirs, atol=tolerance)


@pytest.mark.parametrize(("dtype", "white"), [("float32", 1), ("uint8", 255)])
def test_inks_with_alpha(deblur, dtype, white):
    pixels = (np.tile([0.2, 0.4, 0, 0.4, 0.8], (8, 8, 1)) * white).astype(dtype)
    tifffile.imwrite("a.tif", pixels, photometric="separated", extrasamples=[2], planarconfig="contig")
    deblur("restore", "a.tif", *COPY)
    result = tifffile.imread("a.restored.tif")[0, 0] / white
    np.testing.assert_allclose(result, [0.48, 0.36, 0.6, 0.8], atol=0.003)


@pytest.mark.parametrize("flavour", ["imagej", "ome"])
def test_a_lookup_table_stays_one(deblur, flavour):
    tifffile.imwrite("a.tif", GREY, colormap=RAMP, **{flavour: True})
    deblur("restore", "a.tif", *COPY)
    assert shown("a.restored.tif") == shown("a.tif")
    with tifffile.TiffFile("a.restored.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].shape) == (flavour, GREY.shape)


def test_an_ome_palette_of_unrelated_colours_becomes_valid_rgb(deblur):
    tifffile.imwrite("a.tif", GREY, colormap=noise((3, 256), np.uint8) * np.uint16(257), ome=True)
    deblur("restore", "a.tif", *COPY)
    assert shown("a.restored.tif") == shown("a.tif")
    with tifffile.TiffFile("a.restored.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "YXS")


@pytest.mark.parametrize("order", "<>")
def test_geotiff_and_iptc_survive_either_byte_order(deblur, order):
    iptc = b"\x1c\x02\x05\x00\x03Map"
    tags = {33550: ("d", (30.0, 30.0, 0.0)), 34735: ("H", (1, 1, 0, 1, 1024, 0, 1, 2))}
    extra = [(code, kind, len(values), values) for code, (kind, values) in tags.items()]
    tifffile.imwrite("a.tif", GREY, byteorder=order, extratags=[*extra, (33723, 4, 2, iptc)])
    deblur("restore", "a.tif", *COPY)
    written = Image.open("a.restored.tif").tag_v2
    assert [written[code] for code in tags] == [values for _, values in tags.values()]
    assert iptc in Path("a.restored.tif").read_bytes()


@pytest.mark.parametrize("order", "<>")
def test_offsets_inside_a_maker_note_stay_true(deblur, order):
    exif = Image.Exif()
    exif.endian = order
    exif.update({271: "Maker", 34665: {37500: b"....the lens", 40965: {1: "R03"}}})
    block = exif.tobytes()
    pointer = struct.pack(order + "I", block.index(b"the lens") - len(b"Exif\0\0"))
    Image.fromarray(RGB).save("a.jpg", exif=block.replace(b"....", pointer))
    for source, target in (("a.jpg", "b.tif"), ("b.tif", "c.tif")):
        deblur("restore", source, *COPY, "-o", target)
        with Image.open(target) as image:
            written = image.getexif()
            (offset,) = struct.unpack_from(order + "I", written.get_ifd(34665)[37500])
            assert Path(target).read_bytes()[offset:].startswith(b"the lens")
            assert written.get_ifd(40965) == {1: "R03"}
            np.testing.assert_array_equal(image, Image.open("a.jpg"))


@pytest.mark.parametrize(
    ("stated", "step"), [({}, 1), ({"spacing": 200, "zunit": "nm"}, 0.2), ({"spacing": 0.3}, 0.3)]
)
def test_imagej_states_its_step_in_three_ways(deblur, stated, step):
    metadata = {"axes": "ZCYX", "unit": "micron"} | stated
    pixels = noise((3, 2, 8, 8), np.uint16)
    tifffile.imwrite("a.tif", pixels, imagej=True, resolution=(10, 10), metadata=metadata)
    deblur("restore", "a.tif", *COPY, "-o", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "ZCYX")
        np.testing.assert_array_equal(tiff.asarray(), pixels)
        sizes = ElementTree.fromstring(tiff.ome_metadata).find(".//{*}Pixels").attrib
    assert [float(sizes[f"PhysicalSize{axis}"]) for axis in "XZ"] == pytest.approx([0.1, step])


SET = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:{own}">
<Image ID="Image:0">
<Pixels ID="Pixels:0" DimensionOrder="XYZCT" Type="uint8" SizeX="32" SizeY="32" SizeZ="3" SizeC="2" SizeT="1"
 PhysicalSizeX="0.1" PhysicalSizeZ="0.4">
<Channel ID="Channel:0:0" EmissionWavelength="450"/><Channel ID="Channel:0:1" EmissionWavelength="600"/>
<TiffData FirstC="0" IFD="0" PlaneCount="3"><UUID FileName="c0.ome.tif">urn:uuid:0</UUID></TiffData>
<TiffData FirstC="1" IFD="0" PlaneCount="3"><UUID FileName="c1.ome.tif">urn:uuid:1</UUID></TiffData>
<Plane TheC="0" TheZ="0" TheT="0"/><Plane TheC="1" TheZ="2" TheT="0"/></Pixels></Image></OME>"""
POINTER = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="urn:uuid:1">
<BinaryOnly MetadataFile="set.companion.ome" UUID="urn:uuid:9"/></OME>"""


@pytest.mark.parametrize("xml", [SET.format(own=1), POINTER], ids=["whole XML", "companion"])
def test_one_file_of_an_ome_set_keeps_its_own_description(deblur, xml):
    stack = np.stack([GREY, GREY.T, GREY[::-1]])
    Path("set.companion.ome").write_text(SET.format(own=9))
    tifffile.imwrite("c1.ome.tif", stack, photometric="minisblack", description=xml, metadata=None)
    assert facts_of("c1.ome.tif") == {"pixel": 0.1, "step": 0.4, "wavelength0": 600}
    assert deblur("restore", "c1.ome.tif", "--blur", "box:size=2", "--json").reports[0]["method"] != "learned"
    deblur("restore", "c1.ome.tif", *COPY, "-o", "b.ome.tif")
    with tifffile.TiffFile("b.ome.tif") as tiff:
        assert (tiff.series[0].kind, tiff.series[0].axes) == ("ome", "ZYX")
        np.testing.assert_array_equal(tiff.asarray(), stack)
        assert "c0.ome.tif" not in tiff.ome_metadata
        (plane,) = ElementTree.fromstring(tiff.ome_metadata).iterfind(".//{*}Plane")
        assert (plane.get("TheC"), plane.get("TheZ")) == ("0", "2")


def test_packed_samples_survive_big_endian_exif(deblur):
    pixels = noise((8, 8), np.uint16) >> 4
    document = Document("other", [Source(pixels, "YX", white=4095)], exif=camera_exif().tobytes()[6:])
    with Staging() as staging:
        write_image(staging, Path("a.tif"), "tiff", document)
    np.testing.assert_array_equal(Image.open("a.tif"), pixels)
    assert float(Image.open("a.tif").getexif().get_ifd(34665)[33434]) == 0.01


def test_a_fax_scan_is_read(deblur):
    Image.fromarray(GREY).convert("1").save("a.tif", compression="group4")
    deblur("restore", "a.tif", *COPY)
    assert shown("a.restored.tif") == shown("a.tif")
