"""The manual's commands run, its links lead somewhere, and its generated pages are current."""

import contextlib
import doctest
import io
import json
import re
import shlex
import shutil
import sys
from pathlib import Path

import imageio.v3 as iio
import jsonschema
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from ruamel.yaml import YAML

from deblur_cli import simulate
from deblur_cli.api import public
from deblur_cli.psf import families
from deblur_cli.psf.build import family_kernel
from scripts.make_reference import config_schema, generated, report_schema
from tests.planets import planet, seen, ser, video
from tests.scenes import (
    at_night,
    beads_and_fibres,
    daylight,
    hook,
    photo,
    photographed,
    satellite,
    star_field,
)

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
REPORTS, CONFIGS = map(jsonschema.Draft202012Validator, (report_schema(), config_schema()))


def blocks(page, language):
    return re.findall(rf"```{language}\n(.*?)```", page.read_text("utf-8"), re.DOTALL)


def first_mentions():
    """Each page's commands, less those that an earlier page has too."""
    seen = set()
    for page in PAGES:
        lines = [line.partition(" #")[0].strip() for line in "".join(blocks(page, "sh")).splitlines()]
        if new := [line for line in lines if line not in seen]:
            yield pytest.param(new, id=page.name)
        seen.update(lines)


def lay_out_examples(picture):
    for folder in ("configs", "sample_images"):
        shutil.copytree(ROOT / folder, folder)
    picture("photo.jpg", simulate(photo(144, "coffee")).image)
    (
        picture("sharp.png"),
        picture("satellite.png", satellite(48)),
        picture("dead.png", np.eye(200, dtype=np.uint8)),
    )
    for name, blur in {
        "a": "motion:length=9",
        "b": "motion:length=9,angle=90",
        "pages/1": "defocus",
        "pages/2": "defocus",
    }.items():
        picture(f"{name}.png", simulate(photo(96), blur=blur).image)
    picture("night.png", photographed(at_night(daylight(200), [(86, 176, 2, 12)]), hook(2))[0])
    fits.writeto("field.fits", star_field(families.moffat(4))[0])
    Path("jupiter.ser").write_bytes(ser(video(planet(64, 18), 8)[0]))
    picture("stacked.png", (10 + 200 * seen(planet(64, 18))).astype(np.uint8))
    metadata = {"axes": "ZYX", "PhysicalSizeX": 0.15, "PhysicalSizeZ": 0.4}
    tifffile.imwrite("stack.ome.tif", beads_and_fibres((10, 24, 24)).astype(np.uint16), metadata=metadata)
    tifffile.imwrite("bead.tif", family_kernel("gaussian", {"sigma": 1, "sigma-z": 1}))


@pytest.mark.parametrize("lines", list(first_mentions()))
def test_every_command_runs(lines, deblur, picture, monkeypatch):
    lay_out_examples(picture)
    for line in lines:
        program, *words = shlex.split(line.removeprefix("uv run "))
        if words[-1] == "pytest":
            continue
        assert program == "deblur"
        with contextlib.ExitStack() as stack, monkeypatch.context() as patch:
            if "--scheduler" in words:
                from distributed import LocalCluster

                words[-1] = stack.enter_context(
                    LocalCluster(n_workers=1, host="127.0.0.1", dashboard_address=None)
                ).scheduler_address
            if "<" in words:
                *words, _, source, _, target = words
                patch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(Path(source).read_bytes())))
                patch.setattr(sys, "stdout", stack.enter_context(open(target, "w")))
            deblur(*words)
        assert "<" not in line or iio.imread(target).shape == iio.imread(source).shape
    for report in Path().rglob("*.json"):
        record = json.loads(report.read_text())
        REPORTS.validate(record)
        CONFIGS.validate(record.get("settings", {}))


def test_the_python_example_runs(capsys):
    exec(blocks(ROOT / "docs/settings.md", "python")[0], {})
    assert capsys.readouterr().out.startswith("defocus:radius=")


def test_the_examples_in_the_api_s_docstrings_run():
    failed, attempted = doctest.testmod(public)
    assert (failed, attempted > 10) == (0, True)


def test_bundled_and_documented_configs_meet_the_schema_and_mistakes_do_not():
    texts = [path.read_text() for path in ROOT.glob("[cs][oa]*/**/*.yaml")] + blocks(
        ROOT / "docs/settings.md", "yaml"
    )
    CONFIGS.check_schema(CONFIGS.schema), REPORTS.check_schema(REPORTS.schema)
    assert [text for text in texts if not CONFIGS.is_valid(YAML(typ="safe").load(text))] == []
    assert not any(
        map(CONFIGS.is_valid, [{"methd": "rn"}, {"method": "r"}, {"blur": {"type": "box", "sise": 3}}])
    )


def test_generated_pages_are_current():
    for name, text in generated().items():
        assert (ROOT / "docs" / name).read_text("utf-8").split() == text.split(), (
            "run scripts/make_reference.py"
        )


def test_links_lead_to_files():
    links = [
        (page, link)
        for page in PAGES
        for link in re.findall(r"\]\((?!http)([^)#]+)", page.read_text("utf-8"))
    ]
    assert [link for page, link in links if not (page.parent / link).exists()] == []
