"""Methods from other packages. They are installed by writing their metadata to a temporary folder."""

import ast
import os
import shutil
import subprocess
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


@pytest.fixture
def extra(install):
    """Installs the method `extra`, whose module has this source."""

    def call(source):
        folder = install("extra", {registry.GROUP: {"extra": "extra:METHOD"}})
        header = "import ctypes, os, sys\nfrom deblur_cli.plugin import Method, Step\n"
        (folder / "extra.py").write_text(header + source.replace("; ", "\n"))
        return folder

    yield call
    sys.modules.pop("extra", None)


FAULTS = {
    "raises": "def solve(p, o): raise RuntimeError('no licence'); METHOD = Method(solve, '')",
    "exits": "def solve(p, o): yield sys.exit(0); METHOD = Method(solve, '')",
    "no step": "def solve(p, o): yield p.observed; METHOD = Method(solve, '')",
    "wrong shape": "def solve(p, o): yield Step(p.observed[0, 1:]); METHOD = Method(solve, '')",
    "objective": "def solve(p, o): yield Step(p.observed, 0, sys.exit); METHOD = Method(solve, '')",
    "weight": "def solve(p, o): yield Step(p.observed); METHOD = Method(solve, '', weight=len)",
}


@pytest.mark.parametrize("fault", FAULTS)
def test_a_plug_in_that_fails_spoils_only_its_own_row_or_input(extra, deblur, picture, fault):
    extra(FAULTS[fault])
    words = picture(pixels=photo(40)), "--blur", "box:size=3", "--json"
    theirs, ours = deblur("compare", *words, "--methods", "extra,wiener").reports
    assert ("the plug-in extra failed" in theirs["error"], "error" in ours) == (True, False)
    (report,) = deblur("restore", *words, "--method", "extra", "--tile", 32, "-j2", status=1).reports
    assert "the plug-in extra failed" in report["error"]


def test_a_plug_in_that_exits_as_it_loads_stops_nothing_else(extra, deblur):
    extra("print('loading'); sys.exit('no licence')")
    ran = deblur("methods", "--json")
    assert ("no licence" in ran.err, len(ran.reports)) == (True, len(registry.BUILT_IN))


@pytest.mark.skipif(os.name != "posix", reason="calls the C library")
def test_what_a_plug_in_prints_stays_out_of_a_piped_image(extra, deblur, picture):
    folder = extra(
        "print('a'); def solve(p, o):;     print('b'), os.write(1, b'c'), ctypes.CDLL(None).puts(b'd')"
        ";     yield Step(p.observed); METHOD = Method(solve, '')"
    )
    words = (
        "restore",
        picture(),
        "--blur",
        "box:size=3",
        "--method",
        "extra",
        "--tile",
        "32",
        "-qj2",
        "-o",
        "-",
    )
    ran = subprocess.run(
        [sys.executable, "-m", "deblur_cli", *words],
        capture_output=True,
        env=os.environ | {"PYTHONPATH": str(folder)},
    )
    assert (ran.stdout[:4], ran.stdout[-8:-4]) == (b"\x89PNG", b"IEND")
    assert set(ran.stderr) == set(b"abcd\n")
