"""What version 0.1.0 (commit 1daf2c6) did, and later versions must still do.

That commit wrote `data/`, but for `config.yaml` and the input pictures, which it read. The files are
never regenerated: a failure here is a broken promise, unless it is a wrong result put right.
"""

import csv
import json
import os
import shutil
from dataclasses import fields
from pathlib import Path

import imageio.v3 as iio
import jsonschema
import numpy as np
import pytest

import deblur_cli
from deblur_cli.cli.main import cli

DATA = Path(__file__).with_name("data")
RELEASED = json.loads((DATA / "interface.json").read_text("utf-8"))
SCHEMA = json.loads((DATA.parents[2] / "docs/report.schema.json").read_text("utf-8"))
# These were accepted and did nothing, and are refused now.
IGNORED = {("multilevel", key) for key in ("iterations", "tolerance", "max-iterations")}


@pytest.fixture
def stored(tmp_path):
    shutil.copytree(DATA, tmp_path, dirs_exist_ok=True)


def assert_same_picture(ours, theirs):
    """Another machine's FFT may round a few pixels the other way."""
    difference = abs(ours.astype(int) - theirs)
    assert ours.dtype == theirs.dtype
    assert difference.max() <= 1
    assert difference.mean() < 0.02


@pytest.mark.parametrize("command", RELEASED["flags"])
def test_flags(command):
    flags = {flag for param in cli.commands[command].params for flag in param.opts + param.secondary_opts}
    assert flags >= set(RELEASED["flags"][command])


def test_python_names():
    assert set(deblur_cli.__all__) >= set(RELEASED["names"])
    assert all(hasattr(deblur_cli, name) for name in RELEASED["names"])
    assert [each.name for each in fields(deblur_cli.Result)][:4] == RELEASED["result"]


@pytest.mark.parametrize("function", ["restore", "simulate", "estimate", "compare"])
def test_python_keywords(function):
    call, image = getattr(deblur_cli, function), iio.imread(DATA / "blurred.png")[:24, :24]
    assert call(image, **dict.fromkeys(RELEASED["keywords"]) | {"blur": "box:size=3", "method": "wiener"})
    with pytest.raises(deblur_cli.DeblurError, match="unknown key"):
        call(image, unheard_of=None)


def test_methods_and_their_keys(deblur):
    ours = {method["name"]: method for method in deblur("methods", "--json").reports}
    for name, theirs in RELEASED["methods"].items():
        assert (ours[name]["has_lambda"], ours[name]["scale"]) == (theirs["has_lambda"], theirs["scale"])
        assert set(ours[name]["supports"]) >= set(theirs["supports"])
        kept = {key: default for key, default in theirs["set"].items() if (name, key) not in IGNORED}
        assert {key: ours[name]["set"][key]["default"] for key in kept} == kept


@pytest.mark.parametrize(
    "config",
    [
        "{method: multilevel, set: {iterations: 3, max_iterations: 4, tolerance: 0.1}}",
        "{method: multilevel, set: {multilevel.iterations: 3}}",
        "{method: multilevel, methods: [{method: multilevel, set: {tolerance: 1}}]}",
        "{input: blurred.png, settings: {method: multilevel, set: {iterations: 3}, program: 0.1.0}}",
    ],
)
def test_stored_keys_that_multilevel_ignored_are_migrated(deblur, stored, config):
    Path("old.yaml").write_text(config)
    deblur("restore", "blurred.png", "--config", "old.yaml", "-o", "old.png")
    deblur("restore", "blurred.png", "--method", "multilevel", "-o", "new.png")
    np.testing.assert_array_equal(iio.imread("old.png"), iio.imread("new.png"))


@pytest.mark.parametrize("line", RELEASED["reports"])
def test_report_keys(deblur, stored, line):
    if "--skip-existing" in line:
        Path("o.png").touch()
    theirs = RELEASED["reports"][line]
    (report,) = deblur(*line.split(), "--json", status=int("error" in theirs["keys"])).reports
    kinds = {
        key: "number" if type(item) in (int, float) else type(item).__name__ for key, item in report.items()
    }
    assert kinds.items() >= theirs["keys"].items()
    for key in ("settings", "estimate"):
        assert set(report.get(key, ())) >= set(theirs[key])


def test_a_comparisons_folder(deblur, stored):
    deblur("compare", "blurred.png", "--methods", "wiener,pbb", "-o", "out")
    theirs, results = RELEASED["comparison"], json.loads(Path("out/results.json").read_text())
    assert set(os.listdir("out")) >= set(theirs["files"])
    assert set(results) >= set(theirs["keys"])
    assert set(results["means"][0]) >= set(theirs["means"])
    columns = next(csv.reader(Path("out/results.csv").read_text().splitlines()))
    assert columns[: len(theirs["columns"])] == theirs["columns"]


@pytest.mark.parametrize("case", RELEASED["pixels"])
def test_pixels_of_the_classical_methods(case):
    with np.load(DATA / "pixels.npz") as pixels:
        result = deblur_cli.restore(pixels[case.split()[1]], **RELEASED["pixels"][case])
        assert_same_picture(result.image, pixels[case])


@pytest.mark.parametrize("name", RELEASED["replays"])
def test_stored_files_repeat_their_runs(deblur, stored, name):
    deblur("restore", *RELEASED["replays"][name].split(), "-o", "again.png")
    assert_same_picture(iio.imread("again.png"), iio.imread(f"from-{name}.png"))


@pytest.mark.parametrize(
    "path", [*sorted(DATA.glob("*.report.json")), DATA / "run.json"], ids=lambda p: p.name
)
def test_stored_reports_meet_the_schema(path):
    jsonschema.validate(json.loads(path.read_text("utf-8")), SCHEMA)
