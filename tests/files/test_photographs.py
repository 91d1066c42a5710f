"""Colour spaces, attachments and animation in the formats that cameras and browsers use."""

import io
import struct
from pathlib import Path
from xml.etree import ElementTree

import imagecodecs
import numpy as np
import pillow_heif
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps, ImageSequence

from deblur_cli.files.atomic import Staging
from deblur_cli.files.images import open_image, write_image
from deblur_cli.files.metadata import exif
from deblur_cli.files.photo import raw
from tests.files.samples import COPY, QUICK, RGB, camera_exif, encoded, noise, warned, with_chunks
from tests.scenes import psnr

PACKET = """<?xpacket begin="" id="W5M0MpCehiHzreSzNTczkc9d"?><x:xmpmeta xmlns:x="adobe:ns:meta/">
<rdf:RDF xmlns:rdf="http://www.w3.org/1999/02/22-rdf-syntax-ns#">
<rdf:Description xmlns:xmp="http://ns.adobe.com/xap/1.0/" xmp:Rating="5" xmlns:p="{space}" p:{name}="1"
 xmlns:Container="http://ns.google.com/photos/1.0/container/">{inside}</rdf:Description>
</rdf:RDF></x:xmpmeta><?xpacket end="w"?>"""


def source_of(name):
    with open_image(Path(name), 2**30) as document:
        return document.pages[0]


def as_srgb(image):
    profile = ImageCms.ImageCmsProfile(io.BytesIO(image.info["icc_profile"]))
    return np.asarray(ImageCms.profileToProfile(image, profile, ImageCms.createProfile("sRGB")))


def save_dng(pixels, *more):
    tags = [(50706, "B", 4, (1, 4, 0, 0)), (33421, "H", 2, (2, 2)), (33422, "B", 4, (0, 1, 1, 2))]
    tags += [(50717, "I", 1, 4000), (271, "s", 0, "Maker"), (50708, "s", 0, "Maker One")]
    tifffile.imwrite("a.dng", pixels, photometric=32803, extratags=[*tags, *more], metadata=None)


@pytest.mark.parametrize(("gamma", "curved"), [(1.0, False), (2.2, True)])
@pytest.mark.parametrize("suffix", ["tif", "jpg", "png"])
def test_a_linear_profile_is_not_linearised_again(deblur, suffix, gamma, curved):
    primaries = (0.64, 0.33, 0.3, 0.6, 0.15, 0.06)
    profile = imagecodecs.cms_profile("rgb", whitepoint=(0.3127, 0.329), primaries=primaries, gamma=gamma)
    Image.fromarray(RGB).save(f"a.{suffix}", exif=camera_exif().tobytes(), icc_profile=profile)
    assert source_of(f"a.{suffix}").camera == curved


def test_developed_raw_says_that_it_is_linear(deblur):
    save_dng(np.full((64, 64), 2000, np.uint16))
    deblur("restore", "a.dng", *COPY, "--depth", 8, "-o", "b.png")
    image = Image.open("b.png")
    assert (image.getexif()[271], source_of("b.png").camera) == ("Maker", False)
    assert as_srgb(image)[32, 32, 1] == pytest.approx(188, abs=2)


def test_a_raw_level_does_not_depend_on_the_highlights(deblur):
    levels = []
    for highlight in (3200, 4000):
        save_dng(np.tile(np.repeat(np.uint16([1000, highlight]), 32), (64, 1)))
        levels.append(source_of("a.dng").pixels[32, 12, 1])
    assert levels == pytest.approx([65535 / 4] * 2, rel=0.01)


@pytest.mark.parametrize("orientation", [1, 3, 6, 8])
def test_a_dng_is_cut_to_its_default_crop(deblur, orientation):
    sensor = noise((96, 128), np.uint16) % 4000
    save_dng(sensor)
    expected = source_of("a.dng").pixels[4:84, 10:122]
    save_dng(sensor, (50719, "I", 2, (10, 4)), (50720, "I", 2, (112, 80)), (274, "H", 1, orientation))
    turns = {1: 0, 8: 1, 3: 2, 6: 3}[orientation]
    np.testing.assert_array_equal(source_of("a.dng").pixels, np.rot90(expected, turns))


def test_libraw_is_asked_about_a_tiff_with_a_raw_suffix(deblur, monkeypatch):
    tifffile.imwrite("plain.arw", RGB)
    np.testing.assert_array_equal(source_of("plain.arw").pixels, RGB)
    # As in Sony's small files, no tag shows the sensor data.
    monkeypatch.setattr("deblur_cli.files.photo.raw.has_sensor_data", lambda _: False)
    save_dng(np.full((64, 64), 2000, np.uint16))
    assert source_of(Path("a.dng").rename("a.arw")).pixels.shape == (64, 64, 3)


@pytest.mark.parametrize("suffix", ["tif", "png"])
def test_a_cr3_s_maker_note_keeps_its_offsets(deblur, suffix):
    canon = Image.Exif()
    canon.endian = "<"
    canon[6] = "Canon EOS, as the note says"
    boxes = ((b"CMT1", camera_exif().tobytes()[6:]), (b"CMT3", canon.tobytes()[6:]))
    head = b"\0\0\0\x10ftypcrx \0\0\0\0" + b"".join(struct.pack(">I", len(d) + 8) + n + d for n, d in boxes)
    Image.fromarray(RGB).save("a.png", exif=b"Exif\0\0" + raw.read_exif(io.BytesIO(head)))
    deblur("restore", "a.png", *COPY, "-o", f"b.{suffix}")
    image = Image.open(f"b.{suffix}")
    block = Path("b.tif").read_bytes() if suffix == "tif" else image.info["exif"][6:]
    tag, _, length, offset = struct.unpack_from("<HHII", image.getexif().get_ifd(34665)[37500], 2)
    assert (tag, block[offset : offset + length - 1].decode()) == (6, canon[6])


@pytest.mark.parametrize("bits", [10, 12])
@pytest.mark.parametrize("mode", ["RGB;16", "I;16"])
def test_white_in_a_deep_heic_is_full_scale(deblur, monkeypatch, mode, bits):
    monkeypatch.setattr(pillow_heif.options, "SAVE_HDR_TO_12_BIT", bits == 12)
    white = np.full((64, 64, 3 if mode == "RGB;16" else 1), 65535, np.uint16)
    pillow_heif.from_bytes(mode, (64, 64), white.tobytes()).save("a.heic", quality=-1)
    assert source_of("a.heic").pixels.min() == 65535


def test_an_avif_is_not_turned_by_its_xmp(deblur):
    packet = PACKET.format(space="http://ns.adobe.com/tiff/1.0/", name="Orientation", inside="")
    packet = packet.replace('p:Orientation="1"', 'tiff:Orientation="6"').replace("xmlns:p=", "xmlns:tiff=")
    Image.fromarray(RGB).save("a.avif", xmp=packet.encode())
    assert source_of("a.avif").pixels.shape == RGB.shape


def raw_heads():
    block, exposure = camera_exif().tobytes()[6:], Image.Exif()
    exposure[33434] = 0.01
    boxes = ((b"CMT1", block), (b"CMT2", exposure.tobytes()[6:]))
    yield b"\0\0\0\x10ftypcrx \0\0\0\0" + b"".join(struct.pack(">I", len(d) + 8) + n + d for n, d in boxes)
    for start in (b"FUJIFILMCCD-RAW ", b"IIU\0"):
        yield start + bytes(90) + encoded("JPEG", exif=camera_exif())
    yield b"MMOR" + block[4:]


@pytest.mark.parametrize("head", list(raw_heads()), ids=["cr3", "raf", "rw2", "orf"])
def test_each_raw_family_gives_up_its_exif(head):
    found = exif.parse(raw.read_exif(io.BytesIO(head)))
    assert (found[271], float(found.get_ifd(34665)[33434])) == ("Maker", 0.01)


def test_hdr_code_points_go_from_heic_through_tiff_to_png(deblur):
    heif = pillow_heif.from_bytes("RGB;16", (32, 24), (RGB * np.uint16(257)).tobytes())
    points = {"color_primaries": 9, "transfer_characteristics": 16, "matrix_coefficients": 9}
    heif.save("a.heic", exif=camera_exif().tobytes(), save_nclx_profile=True, **points)
    deblur("restore", "a.heic", *COPY, "-o", "b.tif")
    deblur("restore", "b.tif", *COPY, "-o", "c.png")
    assert b"cICP\x09\x10\x00\x01" in Path("c.png").read_bytes()
    assert not any(source_of(name).camera for name in ("a.heic", "b.tif", "c.png"))


@pytest.mark.parametrize(
    ("points", "stored", "shown"),
    [
        ((12, 13), (234, 51, 35), (255, 0, 0)),
        ((9, 16), (130,) * 3, (187,) * 3),
        ((9, 18), (191,) * 3, (255,) * 3),
    ],
    ids=["Display P3", "PQ", "HLG"],
)
def test_code_points_become_a_profile_that_shows_the_same(deblur, points, stored, shown):
    png = encoded("PNG", np.full((8, 8, 3), stored, np.uint8))
    Path("a.png").write_bytes(with_chunks(png, (b"cICP", bytes([*points, 0, 1]))))
    deblur("restore", "a.png", *COPY, "-o", "b.tif")
    np.testing.assert_allclose(as_srgb(Image.open("b.tif"))[0, 0], shown, atol=3)
    assert "colour space" in deblur("restore", "a.png", *COPY, "-o", "b.bmp").err


def test_premultiplied_heic_is_known_as_such(deblur):
    pillow_heif.from_bytes("RGBa", (32, 24), np.dstack([RGB // 2, RGB[..., 0] * 0 + 128]).tobytes()).save(
        "a.heic"
    )
    deblur("restore", "a.heic", *COPY, "-o", "b.png")
    assert psnr(np.asarray(Image.open("b.png"))[..., :3], RGB) > 20


@pytest.mark.parametrize(
    ("space", "name", "words"),
    [
        ("http://ns.adobe.com/hdr-gain-map/1.0/", "Version", "gain map"),
        ("http://ns.google.com/photos/1.0/camera/", "MotionPhoto", "video"),
        ("http://ns.google.com/photos/1.0/camera/", "MicroVideoOffset", "video"),
        ("http://ns.google.com/photos/dd/1.0/device", "Profiles", "depth map"),
    ],
)
def test_what_is_appended_to_a_jpeg_stays_in_jpeg_and_elsewhere_is_named(deblur, space, name, words):
    packet = PACKET.format(
        space=space, name=name, inside="<Container:Directory><rdf:Seq/></Container:Directory>"
    ).encode()
    appended = encoded("JPEG", RGB[::2, ::2])
    Path("a.jpg").write_bytes(encoded("JPEG", xmp=packet, progressive=True) + appended)
    assert words not in deblur("restore", "a.jpg", *QUICK, "-o", "b.jpg").err
    assert Path("b.jpg").read_bytes().endswith(b"\xff\xd9" + appended)
    assert Image.open("b.jpg").info["xmp"] == packet
    assert f"{words} cannot be written to PNG" in deblur("restore", "a.jpg", *QUICK, "-o", "b.png").err
    description = ElementTree.fromstring(Image.open("b.png").info["xmp"]).find(".//{*}Description")
    assert (description.attrib, len(description)) == ({"{http://ns.adobe.com/xap/1.0/}Rating": "5"}, 0)


@pytest.mark.parametrize("orientation", range(1, 9))
def test_an_indexed_picture_is_found_again_and_still_lies_as_the_main_one(deblur, orientation):
    second = Image.fromarray(RGB[::2, ::2, 0])
    Image.fromarray(RGB).save(
        "a.jpg", "MPO", save_all=True, append_images=[second], exif=camera_exif(orientation)
    )
    deblur("restore", "a.jpg", *COPY, "-o", "b.jpg")
    before, after = Image.open("a.jpg"), Image.open("b.jpg")
    assert (after.n_frames, after.getexif()[274]) == (2, orientation)
    assert psnr(np.asarray(after), np.asarray(before)) > 38
    assert sum(entry["Size"] for entry in after.mpinfo[0xB002]) == Path("b.jpg").stat().st_size
    before, after = Image.open("a.jpg"), Image.open("b.jpg")
    before.seek(1)
    after.seek(1)
    np.testing.assert_array_equal(after, before)


@pytest.mark.skipif(not imagecodecs.ULTRAHDR.available, reason="imagecodecs was built without libultrahdr")
def test_an_ultra_hdr_photograph_is_still_hdr_to_its_own_library(deblur):
    light = np.dstack([(RGB / 255) ** 2.2 * 6, np.ones(RGB.shape[:2])]).astype(np.float16)
    Path("a.jpg").write_bytes(imagecodecs.ultrahdr_encode(light))
    deblur("restore", "a.jpg", *COPY, "-o", "b.jpg")
    before, after = (imagecodecs.ultrahdr_decode(Path(name).read_bytes()) for name in ("a.jpg", "b.jpg"))
    assert Path("a.jpg").read_bytes() != Path("b.jpg").read_bytes()
    assert after.max() > 3
    assert abs(after.astype(float) - before).mean() < 0.03 * before.mean(dtype=float)


def test_samsung_s_video_is_kept_though_no_xmp_names_it(deblur):
    tail = b"\0\0\x30\x0a\x10\0\0\0MotionPhoto_Data" + bytes(range(256)) + b"SEFT"
    Path("a.jpg").write_bytes(encoded("JPEG") + tail)
    deblur("restore", "a.jpg", *QUICK, "-o", "b.jpg")
    assert Path("b.jpg").read_bytes().endswith(b"\xff\xd9" + tail)


def test_bytes_after_a_jpeg_that_nothing_names_are_not_passed_on(deblur):
    Path("a.jpg").write_bytes(encoded("JPEG") + b"what a crop left behind")
    deblur("restore", "a.jpg", *QUICK, "-o", "b.jpg")
    assert Path("b.jpg").read_bytes().endswith(b"\xff\xd9")


def test_extended_xmp_stays_in_jpeg_and_elsewhere_leaves_no_pointer(deblur):
    packet = PACKET.format(space="http://ns.adobe.com/xmp/note/", name="HasExtendedXMP", inside="").encode()
    more = b"http://ns.adobe.com/xmp/extension/\0" + bytes(40) + b"<more/>"
    Path("a.jpg").write_bytes(
        encoded("JPEG", xmp=packet, extra=b"\xff\xe1" + struct.pack(">H", len(more) + 2) + more)
    )
    deblur("restore", "a.jpg", *QUICK, "-o", "b.jpg")
    assert b"HasExtendedXMP" in Image.open("b.jpg").info["xmp"]
    assert more in Path("b.jpg").read_bytes()
    assert "extended XMP" in deblur("restore", "a.jpg", *COPY, "-o", "b.png").err
    assert b"HasExtendedXMP" not in Image.open("b.png").info["xmp"]


def test_the_largest_exif_that_jpeg_allows_is_kept(deblur):
    block = camera_exif().tobytes().ljust(65533, b"\0")
    Image.fromarray(RGB).save("a.jpg", exif=block)
    deblur("restore", "a.jpg", *QUICK)
    assert Image.open("a.restored.jpg").info["exif"] == block


@pytest.mark.parametrize("lossless", [False, True])
def test_webp_is_known_for_lossy_behind_any_alpha(deblur, lossless):
    Image.fromarray(noise((128, 128, 4), np.uint8)).save("a.webp", lossless=lossless)
    assert source_of("a.webp").lossy != lossless


def test_an_apng_keeps_its_chunks_and_its_poster_is_no_frame(deblur):
    frames = [Image.fromarray(np.roll(RGB, step, 0)) for step in (5, 9)]
    png = encoded("PNG", save_all=True, append_images=frames, default_image=True, duration=[40, 90])
    Path("a.png").write_bytes(with_chunks(png, (b"gAMA", struct.pack(">I", 50000)), (b"tEXt", b"Title\0Cup")))
    assert "stands in" in warned(deblur("restore", "a.png", *COPY, "--json"))
    image = Image.open("a.restored.png")
    assert (image.info["gamma"], image.info["Title"]) == (0.5, "Cup")
    np.testing.assert_array_equal([np.array(frame) for frame in ImageSequence.Iterator(image)], frames)


def test_a_16_bit_apng_keeps_its_delays(deblur):
    frames = noise((2, 8, 8, 3), np.uint16)
    Path("a.png").write_bytes(imagecodecs.apng_encode(frames, delay=700))
    deblur("restore", "a.png", *COPY)
    assert [frame.info["duration"] for frame in ImageSequence.Iterator(Image.open("a.restored.png"))] == [
        700
    ] * 2
    np.testing.assert_array_equal(imagecodecs.apng_decode(Path("a.restored.png").read_bytes()), frames)


@pytest.mark.parametrize("orientation", [1, 5, 6])
@pytest.mark.parametrize("alpha", [False, True])
def test_avif_comes_out_upright_with_its_metadata(deblur, orientation, alpha):
    profile = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()
    pixels = np.dstack([RGB, RGB[..., 0]]) if alpha else RGB
    Image.fromarray(pixels).save("a.avif", exif=camera_exif(orientation), icc_profile=profile)
    deblur("restore", "a.avif", *COPY, "-o", "b.png")
    deblur("restore", "b.png", *COPY, "-o", "c.avif")
    image = Image.open("c.avif")
    assert (image.getexif()[271], image.getexif().get(274, 1), image.info["icc_profile"]) == (
        "Maker",
        1,
        profile,
    )
    assert psnr(image, np.asarray(ImageOps.exif_transpose(Image.open("a.avif")))) > 36


@pytest.mark.parametrize("bits", [10, 12])
def test_deep_avif_keeps_its_depth_and_its_colour_space(deblur, bits):
    pixels = (RGB * ((2**bits - 1) / 255)).round().astype(np.uint16)
    Path("a.avif").write_bytes(
        imagecodecs.avif_encode(pixels, 100, bitspersample=bits, primaries=9, transfer=16)
    )
    deblur("restore", "a.avif", *COPY)
    np.testing.assert_allclose(tifffile.imread("a.restored.tif") / 65535, pixels / (2**bits - 1), atol=1e-5)
    assert b"cicp\0\0\0\0\x09\x10" in Image.open("a.restored.tif").info["icc_profile"]


def test_an_animated_avif_keeps_its_timing(deblur):
    Image.fromarray(RGB).save(
        "a.avif", save_all=True, append_images=[Image.fromarray(RGB[::-1])], duration=[50, 200]
    )
    deblur("restore", "a.avif", *QUICK)
    frames = ImageSequence.Iterator(Image.open("a.restored.avif"))
    assert [frame.load() and frame.info["duration"] for frame in frames] == [50, 200]


@pytest.mark.parametrize("name", ["jpeg", "webp", "avif"])
def test_a_higher_quality_is_closer(deblur, picture, name):
    scores = []
    with open_image(Path(picture(pixels=RGB)), 2**30) as document:
        for quality in (20, 70, None):
            with Staging() as staging:
                write_image(staging, Path("b"), name, document, quality)
            scores.append(np.mean((np.asarray(Image.open("b"), float) - RGB) ** 2))
    assert scores[0] > scores[1] > scores[2]
