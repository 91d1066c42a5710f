"""SER and the videos that PyAV decodes."""

from pathlib import Path

import numpy as np
import pytest

from deblur_cli.base.errors import InputError
from deblur_cli.files.images import open_image
from tests.planets import planet, seen, ser

GREY = np.array([np.roll(seen(planet(48, 14)), step, 1) for step in range(4)])
GREY = 0.05 + 0.8 * GREY + np.random.default_rng(0).normal(0, 0.005, GREY.shape)
TINTS = np.array([1, 0.7, 0.4])


def frames_of(path, order=None):
    with open_image(Path(path), 2**30) as document:
        (page,) = document.pages
        return np.array([page.pixels[index, :, :] for index in order or range(page.length("T"))]), document


@pytest.mark.parametrize("flag", [0, 1])
@pytest.mark.parametrize("order", "<>")
@pytest.mark.parametrize(
    ("bits", "top", "step"), [(16, 65535, 1), (12, 4095, 1), (12, 4095, 16), (16, 255, 1)]
)
def test_deep_ser_is_read_whatever_its_flag_says(tmp_path, flag, order, bits, top, step):
    frames = (GREY * top).astype(np.uint16) * np.uint16(step)
    (tmp_path / "in.ser").write_bytes(ser(frames.astype(f"{order}u2"), bits=bits, flag=flag))
    found, document = frames_of(tmp_path / "in.ser")
    np.testing.assert_array_equal(found, frames)
    assert document.pages[0].nominal_white == (4095 if (bits, step) == (12, 1) else 65535)


@pytest.mark.parametrize(
    ("code", "layout"), [(8, "RGGB"), (9, "GRBG"), (10, "GBRG"), (11, "BGGR"), (100, "RGB"), (101, "BGR")]
)
def test_ser_in_colour_is_read_as_rgb(tmp_path, code, layout):
    colours = (255 * GREY[..., None] * TINTS).round().astype(np.uint8)
    stored = colours[..., ["RGB".index(letter) for letter in layout]]
    if len(layout) == 4:
        rows, cols = np.indices(GREY.shape[1:])
        stored = stored[:, rows, cols, rows % 2 * 2 + cols % 2]
    (tmp_path / "in.ser").write_bytes(ser(stored, code))
    error = frames_of(tmp_path / "in.ser")[0] - colours.astype(float)
    assert np.sqrt(np.mean(error**2)) <= 1.5 * (len(layout) == 4)


def test_a_cut_ser_gives_its_whole_frames_and_a_warning(tmp_path):
    frames = (255 * GREY).astype(np.uint8)
    (tmp_path / "cut.ser").write_bytes(ser(frames)[:-100])
    found, document = frames_of(tmp_path / "cut.ser")
    np.testing.assert_array_equal(found, frames[:3])
    assert document.notes == ["it is cut short, and holds 3 of its 4 frames"]


@pytest.mark.parametrize("size", [20, 178, 500])
def test_a_ser_without_a_frame_is_refused(tmp_path, size):
    (tmp_path / "cut.ser").write_bytes(ser((255 * GREY).astype(np.uint8))[:size])
    with pytest.raises(InputError, match="copy it again"):
        frames_of(tmp_path / "cut.ser")


def test_ffmpeg_reads_the_same_ser(tmp_path):
    av = pytest.importorskip("av")
    (tmp_path / "in.ser").write_bytes(ser((255 * GREY[..., None] * TINTS).astype(np.uint8), 101))
    with av.open(tmp_path / "in.ser") as container:
        theirs = [frame.to_ndarray(format="rgb24") for frame in container.decode(video=0)]
    np.testing.assert_array_equal(frames_of(tmp_path / "in.ser")[0], theirs)


def write_video(path, frames, codec, layout):
    av = pytest.importorskip("av")
    with av.open(path, "w") as container:
        stream = container.add_stream(codec, 25, width=48, height=48, pix_fmt=layout, bit_rate=10**7)
        for frame in frames:
            picture = av.VideoFrame.from_ndarray(frame, "rgb24" if frame.ndim == 3 else "gray")
            container.mux(stream.encode(picture))
        container.mux(stream.encode())


@pytest.mark.parametrize(
    ("name", "codec", "layout", "error"),
    [("in.avi", "rawvideo", "gray", 0), ("in.mov", "png", "rgb24", 0), ("in.mp4", "mpeg4", "yuv420p", 4)],
)
def test_a_video_is_read_in_any_order(tmp_path, name, codec, layout, error):
    frames = (255 * (GREY if layout == "gray" else GREY[..., None] * TINTS)).astype(np.uint8)
    write_video(tmp_path / name, frames, codec, layout)
    order = [2, 2, 0, 3, 1]
    found, document = frames_of(tmp_path / name, order)
    assert np.sqrt(np.mean((found - frames[order].astype(float)) ** 2)) <= error
    assert (document.pages[0].lossy, document.notes) == (error > 0, [])


def test_a_cut_avi_gives_its_whole_frames_and_a_warning(tmp_path):
    frames = (255 * GREY).astype(np.uint8)
    write_video(tmp_path / "in.avi", frames, "rawvideo", "gray")
    (tmp_path / "cut.avi").write_bytes((tmp_path / "in.avi").read_bytes()[:-1000])
    found, document = frames_of(tmp_path / "cut.avi")
    np.testing.assert_array_equal(found, frames[:3])
    assert "3 of its 4 frames" in document.notes[0]
