"""Methods from other packages. They are installed by writing their metadata to a temporary folder."""

import ast
import shutil
import sys
import tomllib
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest

from deblur_cli import plugin, restore
from deblur_cli.methods import registry
from tests.scenes import photo

ROOT = Path(__file__).parents[2]
EXAMPLE = ROOT / "examples/deblur-landweber"


@pytest.fixture
def install(tmp_path, monkeypatch):
    def forget():
        registry.plug_ins.cache_clear()
        registry.find_method.cache_clear()
        sys.modules.pop("deblur_landweber", None)

    def call(name, groups):
        info = tmp_path / "site" / f"{name.replace('-', '_')}-1.0.dist-info"
        info.mkdir(parents=True)
        (info / "METADATA").write_text(f"Metadata-Version: 2.1\nName: {name}\nVersion: 1.0\n")
        with (info / "entry_points.txt").open("w") as file:
            for group, entries in groups.items():
                print(
                    f"[{group}]", *(f"{key} = {value}" for key, value in entries.items()), sep="\n", file=file
                )
        monkeypatch.syspath_prepend(info.parent)
        forget()
        return info.parent

    yield call
    forget()


@pytest.fixture
def landweber(install):
    project = tomllib.loads((EXAMPLE / "pyproject.toml").read_text("utf-8"))["project"]
    shutil.copy(EXAMPLE / "deblur_landweber.py", install(project["name"], project["entry-points"]))


def test_the_example_is_listed_and_compared(landweber, deblur, picture):
    assert "landweber" in deblur("methods").out
    assert "Step length" in deblur("methods", "landweber").out
    last = deblur("compare", picture(), "--simulate", "--json").reports[-1]
    assert (last["method"], last["stop"]) == ("landweber", "tolerance")
    assert last["isnr"] > 1


def test_the_example_gets_keys_tiles_and_replays_for_nothing(landweber, deblur, picture):
    deblur(
        "restore",
        picture(),
        "--simulate",
        "--method",
        "landweber",
        "--set",
        "step=1",
        "--tile",
        32,
        "-o",
        "a.png",
    )
    (again,) = deblur("restore", "in.png", "--config", "a.png.report.json", "-o", "b.png", "--json").reports
    assert set(again["settings"]["set"]) == {"step", "iterations"}
    np.testing.assert_array_equal(iio.imread("a.png"), iio.imread("b.png"))


@pytest.mark.parametrize("target", ["no_such_module:METHOD", "math:pi"])
def test_a_broken_plug_in_is_named_and_stops_nothing_else(install, deblur, picture, target):
    install("careless", {registry.GROUP: {"broken": target}})
    listed = deblur("methods")
    assert "wiener" in listed.out
    assert "uninstall careless" in listed.err
    assert "uninstall careless" in deblur("restore", picture(), "--method", "broken", status=2).err


def test_no_plug_in_takes_over_a_name_of_ours(install):
    install("greedy", {registry.GROUP: dict.fromkeys(["wiener", "auto"], "deblur_cli.methods.pbb:METHOD")})
    assert list(registry.all_methods()) == list(registry.BUILT_IN)
    assert restore(photo(32), blur="box:size=3", method="wiener").report["lambda"] > 0


def test_the_names_for_plug_ins_are_few_and_documented():
    page = (ROOT / "docs/plugins.md").read_text("utf-8")
    assert plugin.__all__ == ["Method", "Problem", "Step", "Stopping", "key", "number"]
    assert [name for name in plugin.__all__ if f"`{name}" not in page] == []


def test_only_the_methods_know_each_others_names():
    named = [
        (path.name, node.value)
        for path in (ROOT / "deblur_cli").rglob("*.py")
        if "methods" not in path.relative_to(ROOT).parts
        for node in ast.walk(ast.parse(path.read_text("utf-8")))
        if isinstance(node, ast.Constant) and node.value in registry.BUILT_IN.keys() - {"in"}
    ]
    assert named == []
