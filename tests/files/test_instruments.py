"""XISF, CZI and LIF files, put together here from their specifications; and the optics in a header."""

import struct
import zlib
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from astropy.wcs import WCS

from deblur_cli.engine.decisions.blurs import blur_for, stated_optics
from deblur_cli.files.images import open_image
from deblur_cli.files.microscopy.optics import channel_facts
from deblur_cli.psf.spec import BlurSpec
from tests.files.samples import COPY, QUICK

PLANES = np.random.default_rng(0).integers(100, 4000, (3, 20, 24)).astype("<u2")
STACK = np.random.default_rng(1).poisson(200, (2, 5, 16, 20)).astype("<u2")


def xisf(block, attributes, children="", others="", sample="UInt16"):
    header = (
        '<?xml version="1.0" encoding="UTF-8"?><xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">'
        f'<Image geometry="24:20:3" sampleFormat="{sample}" colorSpace="RGB" {attributes} '
        f'location="attachment:4096:{len(block)}">{children}</Image>{others}</xisf>'
    ).encode()
    Path("a.xisf").write_bytes(
        (b"XISF0100" + struct.pack("<II", len(header), 0) + header).ljust(4096, b"\0") + block
    )


SHUFFLED = PLANES.view("u1").reshape(-1, 2).T.tobytes()


@pytest.mark.parametrize(
    ("block", "attributes"),
    [
        (PLANES.tobytes(), ""),
        (np.moveaxis(PLANES, 0, -1).astype(">u2").tobytes(), 'pixelStorage="Normal" byteOrder="big"'),
        (zlib.compress(PLANES.tobytes()), 'compression="zlib:2880"'),
        (imagecodecs.lz4_encode(SHUFFLED), 'compression="lz4+sh:2880:2"'),
        (imagecodecs.zstd_encode(SHUFFLED), 'compression="zstd+sh:2880:2"'),
    ],
    ids=["plain", "interleaved", "zlib", "lz4", "zstd"],
)
def test_xisf_is_read(deblur, block, attributes):
    xisf(block, attributes)
    deblur("restore", "a.xisf", *COPY, "-o", "b.npy")
    np.testing.assert_array_equal(np.load("b.npy"), np.moveaxis(PLANES, 0, -1))


def test_xisf_is_written_with_its_keywords_and_blocks(deblur):
    kept = '<FITSKeyword name="OBJECT" value="M31" comment=""/>'
    kept += '<Property id="P" type="ByteArray" location="attachment:4096:6"/>'
    xisf(PLANES.tobytes(), "", kept)
    deblur("restore", "a.xisf", *COPY, "--depth", "float", "-o", "b.xisf")
    content = Path("b.xisf").read_bytes()
    image = ElementTree.fromstring(content[16 : 16 + struct.unpack_from("<I", content, 8)[0]]).find(
        "{*}Image"
    )

    def block(element):
        start, size = map(int, element.get("location").split(":")[1:])
        return content[start : start + size]

    assert (image.get("sampleFormat"), image.get("geometry"), image.get("bounds")) == (
        "Float32",
        "24:20:3",
        "0.0:65535.0",
    )
    np.testing.assert_array_equal(np.frombuffer(block(image), "<f4"), PLANES.ravel())
    assert block(image.find("{*}Property")) == PLANES.tobytes()[:6]
    assert image.find("{*}FITSKeyword").get("value") == "M31"
    Path("c.xisf").write_bytes(content[:-5000])
    assert "cut short" in deblur("restore", "c.xisf", *COPY, status=1).err


def xisf_images(name):
    content = Path(name).read_bytes()
    root = ElementTree.fromstring(content[16 : 16 + struct.unpack_from("<I", content, 8)[0]])
    for image in root.iterfind("{*}Image"):
        start, size = map(int, image.get("location").split(":")[1:])
        yield image, content[start : start + size]


def test_xisf_keeps_its_bounds_and_the_values_beyond_them(deblur):
    xisf((PLANES / 4000).astype("<f4").tobytes(), 'bounds="0:1"', sample="Float32")
    said = deblur("restore", "a.xisf", *QUICK, "--noise", 0.001, "--bounds", "0,inf", "-o", "b.xisf").err
    ((image, block),) = xisf_images("b.xisf")
    assert image.get("bounds") == "0:1"
    assert f"{(np.frombuffer(block, '<f4') > 1).sum():,} values lie outside the XISF bounds 0:1" in said


@pytest.mark.parametrize(
    "other",
    [
        'id="crop_mask" geometry="24:20:3"',
        'id="stars" geometry="24:20:3" imageType="MasterFlat"',
        'id="unheard_of" geometry="72:20:1"',
    ],
)
def test_xisf_images_unlike_the_first_are_copied(deblur, other):
    xisf(
        PLANES.tobytes(), "", others=f'<Image {other} sampleFormat="UInt16" location="attachment:4096:2880"/>'
    )
    deblur("restore", "a.xisf", *QUICK, "-o", "b.xisf")
    assert [block == PLANES.tobytes() for _, block in xisf_images("b.xisf")] == [False, True]
    assert "other images" in deblur("restore", "a.xisf", *QUICK, "-o", "b.png").err


@pytest.mark.parametrize(
    "matrix",
    [
        {"CD1_1": -1e-3, "CD1_2": 3e-4, "CD2_1": 2e-4, "CD2_2": 1e-3},
        {"CDELT1": -1e-3, "CDELT2": 1e-3, "CROTA2": 25.0},
        {"CDELT1": -1e-3, "CDELT2": 1e-3, "PC1_2": 0.3},
    ],
    ids=["CD", "CROTA", "PC"],
)
def test_fits_keywords_go_to_xisf_and_back_and_each_star_keeps_its_place(deblur, matrix):
    cards = {"OBJECT": "Barnard's Star", "COOLED": True, "BAYERPAT": "RGGB", "CRPIX1": 5.0, "CRPIX2": 3.5}
    cards |= {"CTYPE1": "RA---TAN-SIP", "CTYPE2": "DEC--TAN-SIP", "CRVAL1": 10.0, "CRVAL2": 40.0} | matrix
    cards |= {"A_ORDER": 2, "B_ORDER": 2, "A_1_1": 1e-3, "A_0_2": 2e-3, "B_0_2": 3e-3, "B_1_1": 4e-3}
    fits.writeto("a.fits", PLANES[0], fits.Header(cards))
    assert "cannot hold" not in deblur("restore", "a.fits", *COPY, "-o", "b.xisf").err
    ((image, block),) = xisf_images("b.xisf")
    stated = [fits.Card.fromstring(f"{each.get('name'):8}= {each.get('value')}") for each in image]
    header = fits.Header([card for card in stated if card.keyword != "HISTORY"])
    assert np.frombuffer(block, "<u2").reshape(20, 24)[17, 9] == PLANES[0, 2, 9]
    place = WCS(fits.Header(cards)).all_pix2world(9, 2, 0)
    np.testing.assert_allclose(WCS(header).all_pix2world(9, 17, 0), place, rtol=1e-12)
    assert header["BAYERPAT"] == "GBRG"
    deblur("restore", "b.xisf", *COPY, "-o", "c.fits")
    np.testing.assert_array_equal(fits.getdata("c.fits"), PLANES[0])
    assert {key: fits.getheader("c.fits")[key] for key in cards} == cards


def czi():
    def segment(name, content):
        return struct.pack("<16sqq", name, len(content), len(content)) + content

    channel = "<Channel><AcquisitionMode>WideField</AcquisitionMode>"
    channel += "<EmissionWavelength>{}</EmissionWavelength></Channel>"
    xml = (
        "<ImageDocument><Metadata><Information><Image><Dimensions><Channels>"
        f"{channel.format(460)}{channel.format(525)}</Channels></Dimensions></Image><Instrument><Objectives>"
        "<Objective><LensNA>1.2</LensNA><Immersion>Water</Immersion></Objective></Objectives></Instrument>"
        '</Information><Scaling><Items><Distance Id="X"><Value>1e-7</Value></Distance>'
        '<Distance Id="Z"><Value>3e-7</Value></Distance></Items></Scaling></Metadata></ImageDocument>'
    ).encode()
    body, entries = segment(b"ZISRAWMETADATA", struct.pack("<ii248x", len(xml), 0) + xml), b""
    for c, z in np.ndindex(2, 5):
        entry = struct.pack("<2siqiiB5xi", b"DV", 1, 544 + len(body), 0, 0, 0, 4)
        for name, start, size in ((b"X", 0, 20), (b"Y", 0, 16), (b"Z", z, 1), (b"C", c, 1)):
            entry += struct.pack("<4siifi", name, start, size, 0, size)
        head = (struct.pack("<iiq", 0, 0, STACK[c, z].nbytes) + entry).ljust(256, b"\0")
        body, entries = body + segment(b"ZISRAWSUBBLOCK", head + STACK[c, z].tobytes()), entries + entry
    header = struct.pack("<4i32xiqqiq", 1, 0, 0, 0, 0, 544 + len(body), 544, 0, 0).ljust(512, b"\0")
    return (
        segment(b"ZISRAWFILE", header)
        + body
        + segment(b"ZISRAWDIRECTORY", struct.pack("<i124x", 10) + entries)
    )


WIDEFIELD = (
    '<ATLCameraSettingDefinition NumericalAperture="1.2" RefractionIndex="1.333">'
    '<WideFieldChannelInfo EmissionWavelength="460"/><WideFieldChannelInfo EmissionWavelength="525"/>'
    "</ATLCameraSettingDefinition>"
)


def lif(*series):
    """Each series is its pixels (C, Z, Y, X), its voxel's size in µm along X, Y and Z, and its settings."""
    elements, blocks = "", b""
    for number, (pixels, voxel, settings) in enumerate(series or [(STACK, (0.1, 0.1, 0.3), WIDEFIELD)]):
        channels = "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
            f'Min="0" Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" '
            f'BytesInc="{pixels[0].nbytes * c}" BitInc="0"/>'
            for c in range(len(pixels))
        )
        sides = zip((1, 2, 3), pixels.shape[::-1], voxel, pixels.strides[::-1], strict=False)
        dimensions = "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{count}" Origin="0" '
            f'Length="{(count - 1) * size * 1e-6}" Unit="m" BitInc="0" BytesInc="{stride}"/>'
            for axis, count, size, stride in sides
        )
        elements += (
            f'<Element Name="cell{number}" UniqueID="{number}"><Data><Image><ImageDescription>'
            f"<Channels>{channels}</Channels><Dimensions>{dimensions}</Dimensions></ImageDescription>"
            f'<Attachment Name="HardwareSetting">{settings}</Attachment></Image></Data>'
            f'<Memory Size="{pixels.nbytes}" MemoryBlockID="M{number}"/></Element>'
        )
        blocks += struct.pack("<IIBQBI", 0x70, 18, 0x2A, pixels.nbytes, 0x2A, 2)
        blocks += f"M{number}".encode("utf-16-le") + pixels.tobytes()
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project">'
        f"<Children>{elements}</Children></Element></LMSDataContainerHeader>"
    )
    return struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le") + blocks


def ome_elements(name, tag):
    with tifffile.TiffFile(name) as file:
        return ElementTree.fromstring(file.ome_metadata).findall(f".//{{*}}{tag}")


def test_each_series_of_a_lif_keeps_its_own_calibration(deblur):
    Path("a.lif").write_bytes(lif((STACK[:1, :1].copy(), (2, 2), ""), (STACK[:1], (0.1, 0.2, 0.3), "")))
    deblur("restore", "a.lif", *COPY, "-o", "b.tif")
    images = ome_elements("b.tif", "Pixels")
    sizes = [[float(each.get(f"PhysicalSize{axis}", 0)) for axis in "XYZ"] for each in images]
    np.testing.assert_allclose(sizes, [[2, 2, 0], [0.1, 0.2, 0.3]])
    np.testing.assert_array_equal(tifffile.imread("b.tif", series=1), STACK[0])


def test_a_channel_of_transmitted_light_leaves_the_others_their_wavelengths(deblur):
    settings = WIDEFIELD.replace('EmissionWavelength="460"', 'ContrastingMethodName="TL-BF"')
    Path("a.lif").write_bytes(lif((STACK, (0.1, 0.1, 0.3), settings)))
    deblur("restore", "a.lif", *COPY, "-o", "b.tif")
    assert [each.get("EmissionWavelength") for each in ome_elements("b.tif", "Channel")] == [None, "525.0"]


@pytest.mark.parametrize("is_sted", [0, 1])
def test_a_sted_scan_is_not_taken_for_a_confocal_one(deblur, is_sted):
    settings = (
        f'<ATLConfocalSettingDefinition NumericalAperture="1.4" PinholeAiry="1" IsSTEDActive="{is_sted}">'
        '<Detector Channel="1" IsActive="1"/><MultiBand Channel="1" LeftWorld="500" RightWorld="550"/>'
        "</ATLConfocalSettingDefinition>"
    )
    Path("a.lif").write_bytes(lif((STACK[:1], (0.02, 0.02, 0.1), settings)))
    with open_image(Path("a.lif"), 2**30) as document:
        assert (stated_optics(document.pages[0]) is None) == is_sted


def test_an_assumed_pinhole_is_named_with_the_file_s_own(deblur):
    channel = {
        "AcquisitionMode": "LaserScanningConfocalMicroscopy",
        "EmissionWavelength": 520,
        "PinholeSize": 95,
    }
    metadata = {"axes": "YX", "PhysicalSizeX": 0.1, "Channel": channel}
    tifffile.imwrite("a.ome.tif", STACK[0, 0], metadata=metadata)
    assert "pinhole of 95 µm" in deblur("restore", "a.ome.tif", "--blur", "confocal:na=1.2").err
    assert "pinhole of" not in deblur("restore", "a.ome.tif", "--blur", "confocal:na=1.2,pinhole=5").err


def test_pixels_that_are_not_square_keep_both_sizes_and_get_a_psf_to_suit(deblur):
    metadata = {"axes": "YX", "PhysicalSizeX": 0.04, "PhysicalSizeY": 0.08}
    tifffile.imwrite("a.ome.tif", STACK[0, 0], metadata=metadata)
    tifffile.imwrite("a.tif", STACK[0, 0], imagej=True, resolution=(25, 12.5), metadata={"unit": "um"})
    for name in ("a.ome", "a"):
        deblur("restore", f"{name}.tif", *COPY, "-o", f"{name}.zarr")
        deblur("restore", f"{name}.zarr", *COPY, "-o", "b.tif")
        assert tifffile.TiffFile("b.tif").pages[0].resolution == pytest.approx((1e4 / 0.04, 1e4 / 0.08))
    with open_image(Path("a.ome.tif"), 2**30) as document:
        kernel = blur_for(BlurSpec("widefield", {"na": 0.8, "wavelength": 520}), document.pages[0]).typical
    bright = kernel > kernel.max() / 2
    assert bright.any(0).sum() == pytest.approx(2 * bright.any(1).sum(), abs=1.5)


@pytest.mark.parametrize("make", [czi, lif])
def test_a_microscope_s_file_needs_no_option(deblur, make):
    name = f"cells.{make.__name__}"
    Path(name).write_bytes(make())
    with open_image(Path(name), 2**30) as document:
        assert document.pages[0].axes == "CZYX"
        np.testing.assert_array_equal(document.pages[0].pixels, STACK)
    (report,) = deblur("restore", name, "--json").reports
    assert (report["method"], report["blur_source"]) == ("rl-tv", "metadata")
    assert report["channels"][1]["blur"] == "widefield:na=1.2,wavelength=525,index=1.333,pixel=0.1,step=0.3"
    with tifffile.TiffFile("cells.restored.tif") as file:
        assert (file.series[0].axes, file.series[0].shape) == ("CZYX", STACK.shape)
        assert 'PhysicalSizeZ="0.3' in file.ome_metadata


def test_a_damaged_nd2_gets_one_line(deblur):
    Path("a.nd2").write_bytes(b"\xda\xce\xbe\x0a" + bytes(200))
    assert "cannot be read as ND2" in deblur("restore", "a.nd2", status=1).err


def test_how_a_channel_was_taken_decides_its_facts():
    light = {"wavelength": 500, "diameter": 50, "magnification": 100}
    assert channel_facts(0, "WideField", 1.22, **light) == {"wavelength0": 500}
    assert channel_facts(0, "SpinningDiskConfocal", 1.22, **light)["pinhole0"] == pytest.approx(1)
    assert channel_facts(1, "LaserScanningConfocalMicroscopy", 1.22, pinhole=0.6, **light)["pinhole1"] == 0.6
    assert channel_facts(0, "brightfield", 1.22, **light) == {}
    assert "unmodelled0" in channel_facts(0, "MultiPhotonMicroscopy", 1.22, **light)
    for flag in ("liveSR", "RCM", "VCS", "iSIM"):
        assert "unmodelled0" in channel_facts(0, f"fluorescence {flag}", 1.22, **light)
    names = {"488 SIM": True, "3D-SIM_561": True, "STED 775": True, "simple, tested": False, "Nestin": False}
    for name, is_unmodelled in names.items():
        assert ("unmodelled0" in channel_facts(0, "fluorescence", 1.22, name, **light)) == is_unmodelled
