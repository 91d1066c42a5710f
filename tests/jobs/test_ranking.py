"""Sorting a shoot: the order, the reports and the star ratings."""

import csv
import shutil
import subprocess
from pathlib import Path
from xml.etree import ElementTree

import jsonschema
import numpy as np
import pytest
from PIL import Image
from scipy import ndimage
from scipy.stats import spearmanr
from skimage import data

from deblur_cli.psf import families
from deblur_cli.psf.spec import parse_blur
from scripts.report_schema import report_schema
from tests.scenes import hook, observe, photo

SCENES = ("astronaut", "coffee", "chelsea", "camera", "coins")
KERNELS = [families.defocus(radius) for radius in (1.8, 3, 4.5, 7, 11)]
KERNELS += [hook(scale) for scale in (0.7, 1.2, 1.8, 2.6, 4)]
HOSTILE = "=<b>&.png" if shutil.which("sh") else "=b&.png"


def rms_radius(kernel):
    offsets = np.indices(kernel.shape).reshape(2, -1)
    return np.sqrt(np.trace(np.cov(offsets, aweights=kernel.ravel(), bias=True)))


def rating_in(path):
    return int(ElementTree.parse(path).find(".//*/*").get("{http://ns.adobe.com/xap/1.0/}Rating"))


@pytest.fixture
def pair(picture):
    picture("in/a.png", observe(photo(176), families.defocus(8), 1)[0])
    picture("in/b.png", photo(160))


def test_a_shoot_is_ranked_by_the_blur_where_each_picture_is_sharpest(deblur, picture):
    truth = {}
    for number, kernel in enumerate(KERNELS):
        scene = getattr(data, SCENES[3 * number % 5])()[:300, :384]
        truth[str(Path(picture(f"in/{number}.png", observe(scene, kernel, 1.5)[0])))] = rms_radius(kernel)
    scene = data.astronaut()[:300, :384]
    is_subject = np.hypot(*np.indices((300, 384)) - np.array([130, 220])[:, None, None]) < 85
    picture(
        "in/portrait.png", np.where(is_subject[..., None], scene, ndimage.uniform_filter(scene, (13, 13, 1)))
    )
    portrait, *others = deblur("estimate", "in", "--json", "-j1").reports
    assert (Path(portrait["input"]).stem, portrait["verdict"]) == ("portrait", "sharp")
    sizes, true = zip(
        *((each["estimate"]["blur_size"], truth[each["input"]]) for each in others), strict=True
    )
    assert list(sizes) == sorted(sizes)
    assert spearmanr(sizes, true).statistic >= 0.9
    assert np.median(np.divide(sizes, true)) == pytest.approx(1, abs=0.15)
    for report in others:
        jsonschema.validate(report, report_schema())
        assert {"blur", "noise", "noise_model", "confidence", "sharp", "candidates"} <= report.keys()


def test_the_quick_blur_can_be_given_back_and_the_full_one_has_a_size_too(deblur, picture):
    picture("in/disk.png", observe(photo(200), families.defocus(4), 1)[0])
    picture("in/line.png", observe(photo(200), families.motion(15, 30), 1)[0])
    disk, line = (
        parse_blur(each["blur"]).params for each in deblur("estimate", "in", "--json", "-j1").reports
    )
    assert disk == pytest.approx({"radius": 4}, rel=0.15)
    assert line == pytest.approx({"length": 15, "angle": 30}, rel=0.2)
    (full,) = deblur("estimate", "in/disk.png", "--blur", "defocus", "--vary", "no", "--json").reports
    assert full["estimate"]["blur_size"] == pytest.approx(4 / 2**0.5, rel=0.1)


def test_the_table_and_the_reports_are_sharpest_first_with_failures_last(deblur, pair, monkeypatch):
    # No report makes the ranking fall back on the slow estimate.
    monkeypatch.delattr("deblur_cli.jobs.commands.estimate.estimate_pages")
    Path("in", HOSTILE).write_text("no picture")
    for name in ("a.csv", "a.csv", "a.html"):
        said = deblur("estimate", "in", "--report", name, "-j1", status=1).out
    page, rows = (
        Path("a.html").read_text("utf-8"),
        list(csv.DictReader(Path("a.csv").read_text().splitlines())),
    )
    assert [Path(row["input"]).name for row in rows] == ["b.png", "a.png", HOSTILE]
    assert [row["restoring"] for row in rows] == ["not needed", "likely to help", ""]
    for text in (said, page):
        assert (
            text.index("b.png") < text.index("looks sharp") < text.index("a.png") < text.index("out of focus")
        )
    assert page.count("data:image/jpeg") == 4 and HOSTILE not in page


def test_ratings_are_written_under_both_names_and_can_be_renewed(deblur, pair):
    deblur("estimate", "in", "--rate", "-j1")
    assert [rating_in(f"in/{name}.xmp") for name in ("a", "a.png", "b", "b.png")] == [1, 1, 5, 5]
    shutil.copy("in/b.png", "in/a.png")
    assert deblur("estimate", "in", "--rate", "-j1").err == ""
    assert rating_in("in/a.xmp") == 5
    # darktable and digiKam read sidecars with Exiv2.
    if shutil.which("exiv2"):
        assert (
            subprocess.check_output(["exiv2", "-K", "Xmp.xmp.Rating", "-Pv", "in/a.png.xmp"]).strip() == b"5"
        )


@pytest.mark.parametrize("name", ["a.xmp", "a.png.xmp", "a.XMP"])
def test_another_program_s_sidecar_or_rating_is_neither_changed_nor_hidden(deblur, pair, name):
    Path("in", name).write_text("<edits/>")
    Image.fromarray(photo(160)).save("in/c.jpg", xmp=b'<x:xmpmeta xmlns:x="x" xmlns:xmp="y" xmp:Rating="3"/>')
    assert deblur("estimate", "in", "--rate", "--overwrite", "-j1").err.count("not rated") == 2
    assert Path("in", name).read_text() == "<edits/>"
    assert {path.name for path in Path("in").glob("*.[xX]*")} == {name, "b.xmp", "b.png.xmp"}
