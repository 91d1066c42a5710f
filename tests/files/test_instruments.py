"""XISF, CZI and LIF files, put together here from their specifications; and the optics in a header."""

import struct
import zlib
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pytest
import tifffile

from deblur_cli.files.images import open_image
from deblur_cli.files.optics import channel_facts

COPY = ("--blur", "none", "--noise", "0")
PLANES = np.random.default_rng(0).integers(100, 4000, (3, 20, 24)).astype("<u2")
STACK = np.random.default_rng(1).poisson(200, (2, 5, 16, 20)).astype("<u2")


def xisf(block, attributes, children=""):
    header = (
        '<?xml version="1.0" encoding="UTF-8"?><xisf version="1.0" xmlns="http://www.pixinsight.com/xisf">'
        f'<Image geometry="24:20:3" sampleFormat="UInt16" colorSpace="RGB" {attributes} '
        f'location="attachment:4096:{len(block)}">{children}</Image></xisf>'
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


def lif():
    sides = ((1, 20, 1.9e-6, 2), (2, 16, 1.5e-6, 40), (3, 5, 1.2e-6, 640))
    xml = (
        '<LMSDataContainerHeader Version="2"><Element Name="project"><Children>'
        '<Element Name="cell" UniqueID="1">'
        "<Data><Image><ImageDescription><Channels>"
        + "".join(
            f'<ChannelDescription DataType="0" ChannelTag="0" Resolution="16" NameOfMeasuredQuantity="" '
            f'Min="0" Max="65535" Unit="" LUTName="Gray" IsLUTInverted="0" '
            f'BytesInc="{3200 * c}" BitInc="0"/>'
            for c in (0, 1)
        )
        + "</Channels><Dimensions>"
        + "".join(
            f'<DimensionDescription DimID="{axis}" NumberOfElements="{count}" Origin="0" Length="{length}" '
            f'Unit="m" BitInc="0" BytesInc="{stride}"/>'
            for axis, count, length, stride in sides
        )
        + '</Dimensions></ImageDescription><Attachment Name="HardwareSetting">'
        '<ATLCameraSettingDefinition NumericalAperture="1.2" RefractionIndex="1.333">'
        '<WideFieldChannelInfo EmissionWavelength="460"/><WideFieldChannelInfo EmissionWavelength="525"/>'
        "</ATLCameraSettingDefinition></Attachment></Image></Data>"
        f'<Memory Size="{STACK.nbytes}" MemoryBlockID="M1"/>'
        "</Element></Children></Element></LMSDataContainerHeader>"
    )
    head = struct.pack("<IIBI", 0x70, 2 * len(xml) + 5, 0x2A, len(xml)) + xml.encode("utf-16-le")
    return (
        head
        + struct.pack("<IIBQBI", 0x70, 18, 0x2A, STACK.nbytes, 0x2A, 2)
        + "M1".encode("utf-16-le")
        + STACK.tobytes()
    )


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
