"""Pipes and loops of links get one line, and never a wait without end."""

import os
import threading
from pathlib import Path

import numpy as np
import pytest

from deblur_cli.base.errors import DeblurError
from deblur_cli.files.atomic import Staging
from deblur_cli.files.images import open_image
from deblur_cli.files.text import read_text
from tests.files.samples import RGB, encoded


def read_image(path):
    with open_image(path, 2**30) as document:
        return document.pages[0].pixels


def write(path):
    with Staging() as staging:
        staging.write(path, "text")


@pytest.mark.parametrize(
    "use", [read_image, lambda path: read_text(path, 99), write], ids=["image", "text", "write"]
)
@pytest.mark.parametrize(
    ("make", "words"), [(os.mkfifo, "pipe that nothing"), (lambda p: p.symlink_to(p), "link")]
)
def test_a_dead_end_is_refused_by_cause(tmp_path, monkeypatch, make, words, use):
    for module in ("opening", "atomic"):
        monkeypatch.setattr(f"deblur_cli.files.{module}.PIPE_WAIT_SECONDS", 0)
    make(tmp_path / "a.png")
    with pytest.raises(DeblurError, match=words):
        use(tmp_path / "a.png")
    assert os.listdir(tmp_path) == ["a.png"]


def test_a_pipe_whose_writer_is_slow_is_read(monkeypatch):
    monkeypatch.setattr("deblur_cli.files.opening.PIPE_WAIT_SECONDS", 0)
    reading, writing = os.pipe()
    threading.Timer(0.05, lambda: (os.write(writing, encoded("PNG")), os.close(writing))).start()
    np.testing.assert_array_equal(read_image(Path(f"/dev/fd/{reading}")), RGB)
    os.close(reading)
