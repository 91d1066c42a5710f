import json
import os
from dataclasses import dataclass

os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import imageio.v3 as iio
import pytest
from hypothesis import settings

from deblur_cli.cli.main import run
from tests.scenes import photo

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=150)
settings.load_profile("seeded")


@dataclass
class Ran:
    status: int
    out: str
    err: str

    @property
    def reports(self):
        return [json.loads(line) for line in self.out.splitlines()]


@pytest.fixture
def deblur(tmp_path, monkeypatch, capsys):
    """Runs the program in an empty folder, and checks its exit status."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("DEBLUR_DEBUG", "1")

    def call(*arguments, status=0):
        ran = Ran(run([str(each) for each in arguments]), *capsys.readouterr())
        assert ran.status == status, ran.err
        return ran

    return call


@pytest.fixture
def picture(tmp_path):
    def save(name="in.png", pixels=None):
        path = tmp_path / name
        path.parent.mkdir(parents=True, exist_ok=True)
        iio.imwrite(path, photo(64) if pixels is None else pixels)
        return name

    return save
