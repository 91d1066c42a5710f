"""Seeded damage to what our own parsers read. Each gives a result, or one line that a user can act on."""

import io
import os
import random
import re

import numpy as np
import pytest
import tifffile
from PIL import Image

from deblur_cli.base.errors import DeblurError
from deblur_cli.files import yaml
from deblur_cli.files.atomic import Staging
from deblur_cli.files.images import open_image, write_image
from deblur_cli.files.microscopy import ome
from deblur_cli.files.photo import png
from deblur_cli.files.table import parse_table
from deblur_cli.settings.options import parse_layer
from tests.files.samples import RGB, camera_exif, encoded, png_chunk, with_chunks

ROUNDS = int(os.environ.get("DEBLUR_FUZZ_ROUNDS", 200))
SMALL = RGB[:8, :6]
WORDS = [*"0-+.,;:=%#\"'[]{}\\\t\n\xa0 e", "", "1e999", "-1", "nan", "inf", "9" * 40, "auto", "²", "null"]
SPECS = {
    "blur": ["motion:length=9,angle=30", "gaussian:sigma=2,corner=3", "widefield:na=1.4,wavelength=520"],
    "noise": ["1%", "poisson:gain=2,read=3", "snr:30"],
    "bounds": ["0,255"],
    "curve": ["2.2,0.3"],
    "memory": ["1.5GB"],
    "set": ["iterations=3"],
}
PACKET = (
    b'<x xmlns:h="http://ns.adobe.com/hdr-gain-map/1.0/" xmlns:n="http://ns.adobe.com/xmp/note/" h:V="1" '
    b'n:HasExtendedXMP="1" xmlns:tiff="t" tiff:Orientation="6"><h:Max>2</h:Max></x>'
)
XML = """<OME xmlns="http://www.openmicroscopy.org/Schemas/OME/2016-06" UUID="a">
<Instrument ID="I"><Objective ID="O" LensNA="1.4" Immersion="Oil"/></Instrument><Image ID="Image:0">
<ObjectiveSettings ID="O" RefractiveIndex="1.5"/><Pixels ID="P" DimensionOrder="XYZCT" Type="uint8" SizeX="6"
 SizeY="8" SizeZ="2" SizeC="2" SizeT="1" PhysicalSizeX="0.1" PhysicalSizeXUnit="nm">
<Channel ID="C0" SamplesPerPixel="1" EmissionWavelength="450"/><Channel ID="C1"/>
<TiffData FirstC="0" IFD="0" PlaneCount="2"><UUID FileName="a">a</UUID></TiffData>
<TiffData FirstC="1" IFD="2" PlaneCount="2"><UUID FileName="b">b</UUID></TiffData>
<Plane TheC="0" TheZ="1" TheT="0"/></Pixels></Image></OME>"""


def mistyped(text, rng):
    pieces = re.findall(r"\w+|\W", text)
    for _ in range(rng.randint(1, 3)):
        at = rng.randrange(len(pieces))
        pieces[at] = rng.choice([rng.choice(WORDS), pieces[at] + rng.choice(WORDS), rng.choice(pieces)])
    return "".join(pieces)


def damaged(data, rng):
    data = bytearray(data)
    for _ in range(rng.randint(1, 4) if data else 0):
        data[rng.randrange(len(data))] = rng.choice([0, 1, 2, 4, 8, 127, 255, rng.randrange(256)])
    return bytes(data[: rng.randint(0, len(data))] if rng.random() < 0.2 else data)


def survivors(attempt):
    """How many attempts gave a result. The others must have been explained."""
    count = 0
    for seed in range(ROUNDS):
        try:
            attempt(random.Random(seed))
            count += 1
        except DeblurError as error:
            assert len(str(error).splitlines()) == 1, seed
    return count


def convert(path, content, name):
    path.write_bytes(content)
    with open_image(path, 2**26) as document, Staging() as staging:
        write_image(staging, path.with_name("out"), name, document)
    with open_image(path.with_name("out"), 2**26) as written:
        assert sum(page.pixels.size for page in written.pages) > 0


@pytest.mark.parametrize("key", SPECS)
def test_specs(key):
    assert survivors(lambda rng: parse_layer({key: mistyped(rng.choice(SPECS[key]), rng)}))


def test_configs():
    text = 'blur:\n  type: channels\n  cells: [&a "box:size=3", *a, *a]\nnoise: 1% # note\n'
    assert survivors(lambda rng: parse_layer(yaml.parse_mapping(mistyped(text, rng))[0]))


@pytest.mark.parametrize(
    "text", ["psf\n,0,1,2\n0,0,0.5,0\n1,1,2,1\n2,0,0.5,0\n", "a;b\n0,5;1\n2;25%\n", "1 2\n3 4"]
)
def test_tables(text):
    def attempt(rng):
        assert np.array(parse_table(mistyped(text, rng))).ndim == 2

    assert survivors(attempt)


@pytest.mark.parametrize("run", ["\t", " ", "\xa0", "1", "1,", "#", '"', "'", "\\", "[", ": ", " #N/A"])
def test_a_long_run_of_one_character_ends(run):
    """At this length, a pattern that backtracks would run for hours."""
    line = run * 300_000 + "x"
    with pytest.raises(DeblurError):
        parse_table(f"1,2\n3,{line}?,5\n6,7")
    with pytest.raises(DeblurError):
        yaml.parse_mapping(f"method: tv{line}\n]")


def test_png_chunks(tmp_path):
    frames = {"save_all": True, "append_images": [Image.fromarray(SMALL[::-1])]}
    extra = [
        (b"iTXt", b"XML:com.adobe.xmp\0\0\0\0\0" + PACKET),
        (b"cICP", b"\x09\x10\0\1"),
        (b"gAMA", bytes(4)),
    ]
    profile = bytes(128) + b"\0\0\0\1cicp\0\0\0\x90\0\0\0\x0ccicp\0\0\0\0\x09\x10\0\1"
    options = {"exif": camera_exif(6), "dpi": (72, 72), "icc_profile": profile}
    whole = [with_chunks(encoded("PNG", SMALL, **options, **more), *extra) for more in ({}, frames)]

    def attempt(rng):
        chunks = list(png._chunks(data := rng.choice(whole)))
        at = rng.randrange(len(chunks))
        chunks[at : at + 1] = [(chunks[at][0], damaged(chunks[at][1], rng))] * rng.choice([0, 1, 1, 1, 2])
        content = data[:8] + b"".join(png_chunk(*chunk) for chunk in chunks)
        convert(tmp_path / "a", content, rng.choice(["png", "tiff", "webp"]))

    assert survivors(attempt) > ROUNDS / 3


def test_damaged_exif_or_xmp_never_costs_the_picture(tmp_path):
    exif = camera_exif(6)
    exif[34665].update({37500: b"a maker's note", 40962: 6, 40963: 8, 40965: {1: "R03"}})
    block, plain = exif.tobytes()[6:], encoded("PNG", SMALL)

    def attempt(rng):
        packet = b"XML:com.adobe.xmp\0\0\0\0\0" + damaged(PACKET, rng)
        content = with_chunks(plain, (b"eXIf", damaged(block, rng)), (b"iTXt", packet))
        convert(tmp_path / "a", content, rng.choice(["png", "tiff", "tiff", "jpeg", "webp", "avif"]))

    assert survivors(attempt) == ROUNDS


def test_ome_xml(tmp_path):
    def attempt(rng):
        values = re.split(r'(?<==)("[^"]*")', XML)
        for _ in range(2):
            values[rng.randrange(1, len(values), 2)] = f'"{rng.choice([*WORDS, "1", "2", "3", "a"])}"'
        xml = mistyped(XML, rng) if rng.random() < 0.3 else "".join(values)
        stack = np.stack([SMALL[..., 0]] * 4)
        tifffile.imwrite(
            file := io.BytesIO(), stack, photometric="minisblack", description=xml.encode(), metadata=None
        )
        convert(tmp_path / "a", file.getvalue(), "tiff")

    assert ome.optics(XML, 0)["na"] == 1.4
    assert survivors(attempt) > ROUNDS / 2
