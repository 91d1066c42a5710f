import csv
import json
import os
import shutil
import subprocess
import sys
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile
from astropy.io import fits
from click.shell_completion import ShellComplete

from deblur_cli import restore
from deblur_cli.base.bundled import SAMPLES, config_names
from deblur_cli.cli.main import cli
from deblur_cli.jobs.loading import load_psf
from deblur_cli.methods.registry import BUILT_IN
from deblur_cli.psf import families
from tests.scenes import beads_and_fibres, observe, photo, satellite, star_field

QUICK = ("--blur", "gaussian:sigma=1", "--method", "wiener")


@pytest.mark.parametrize(
    "sample", sorted(path.name.removesuffix(".deblur.yaml") for path in SAMPLES.glob("*.yaml"))
)
def test_every_sample_reports_psnr_with_no_other_flag(deblur, sample):
    ran = deblur("restore", SAMPLES / sample, "--method", "rn", "-o", "out.png")
    report = json.loads(Path("out.png.report.json").read_text())
    assert f"{report['psnr']:.2f} dB" in ran.out
    assert "from the sidecar" in ran.out
    assert report["isnr"] > 1
    assert report["seconds"] > report["solve_seconds"] > 0
    assert Path("out.degraded.png").exists() == report["simulated"] == ("blurred" not in sample)


@pytest.mark.parametrize("name", config_names())
def test_every_bundled_config_runs(deblur, name):
    pixels = (
        beads_and_fibres((10, 24, 24))
        if "microscopy" in name
        else star_field(families.moffat(4))[0]
        if name == "astronomy"
        else photo(40, "coffee")
    )
    np.save("a.npy", satellite(32) if name.startswith("papers") else pixels)
    reports = deblur(
        "compare" if name.startswith("papers") else "restore", "a.npy", "--config", name, "--json"
    ).reports
    assert all("error" not in report for report in reports)
    assert all(report["isnr"] > 0 for report in reports if report["simulated"])


def test_flags_beat_the_config_which_beats_the_sidecar(deblur, picture):
    Path("in.png.deblur.yaml").write_text("psf: missing.csv\nnoise: 4\nboundary: reflect\n")
    Path("sub").mkdir()
    Path("sub/k.csv").write_text("1,1\n1,1\n")
    Path("sub/c.yaml").write_text("psf: k.csv\nnoise: 5\nmethod: wiener\n")

    def chosen(*flags):
        report = deblur("restore", picture(), "--config", "sub/c.yaml", *flags, "--json").reports[0]
        return Path(report["blur"]).as_posix(), report["blur_source"], report["noise"], report["boundary"]

    assert chosen() == ("sub/k.csv", "config", 5, "reflect")
    assert chosen("--blur", "box:size=3", "--noise", 6, "--no-sidecar") == (
        "box:size=3",
        "command line",
        6,
        "unknown",
    )
    assert "missing.csv" in deblur("restore", "in.png", status=1).err


def test_simulate_writes_what_restore_needs(deblur, picture):
    deblur(
        "simulate",
        picture("sharp/a.png"),
        "-o",
        "blurred/",
        "--blur",
        "motion",
        "--noise",
        "30dB",
        "--no-quantize",
    )
    assert tifffile.imread("blurred/a.tif").dtype == np.float32
    report = deblur("restore", "blurred/a.tif", "--json").reports[0]
    assert (report["blur"], report["simulated"]) == ("motion:length=15,angle=30", False)
    assert report["isnr"] > 2
    assert 17 < report["psnr_input"] < 25


@pytest.mark.parametrize(
    "flags",
    [
        (),
        ("--blur", "shake"),
        ("--method", "tv-split", "--blur", "box:size=3", "--strength", 2),
        ("--simulate", "--seed", 4, "--noise", "poisson:gain=2"),
        ("--method", "hybrid", "--tile", 48, "--blur", "gaussian:sigma=1,corner=2"),
    ],
)
def test_a_report_repeats_its_run(deblur, picture, flags):
    deblur(
        "restore", picture(pixels=observe(photo(110), families.defocus(3), 2)[0]), *flags, "-o", "first/a.png"
    )
    deblur("restore", "in.png", "--config", "first/a.png.report.json", "-o", "b.png")
    np.testing.assert_array_equal(iio.imread("b.png"), iio.imread("first/a.png"))


@pytest.mark.parametrize("suffix", ["csv", "npy", "tif", "fits", "png", "yaml"])
def test_an_estimate_can_be_saved_and_replayed(deblur, picture, suffix):
    blurred = observe(photo(160, "coffee"), families.motion(9, 40), 1)[0]
    found = deblur(
        "estimate", picture(pixels=blurred), "--blur", "motion", "-o", f"psf.{suffix}", "--json"
    ).reports[0]
    deblur(
        "restore",
        "in.png",
        "--config" if suffix == "yaml" else "--psf",
        f"psf.{suffix}",
        "--method",
        "wiener",
    )
    assert (
        abs(
            iio.imread("in.restored.png")
            - restore(blurred, blur=found["blur"], method="wiener").image.astype(int)
        ).max()
        <= 1
    )


def test_a_fits_psf_is_read_as_displayed(tmp_path):
    fits.writeto(tmp_path / "k.fits", np.float32([[1, 2], [3, 4]]))
    assert load_psf(tmp_path / "k.fits")[0].squeeze().tolist() == [[3, 4], [1, 2]]


def test_the_candidate_sheet(deblur, picture):
    ran = deblur("estimate", "--candidates", picture(pixels=observe(photo(104), families.defocus(3), 1)[0]))
    assert "Runner-up" in ran.out
    assert iio.imread("in.candidates.png").shape[1] > 900


def test_frames_masks_and_reference_folders(deblur, picture):
    for name, angle in (("a", 0), ("b", 90)):
        deblur(
            "simulate",
            picture("sharp/a.bmp"),
            "-o",
            f"{name}.png",
            "--blur",
            f"motion:length=9,angle={angle}",
            "--seed",
            angle,
        )
    picture("mask.png", np.eye(64, dtype=np.uint8))
    alone = deblur("restore", "a.png", "--reference", "sharp", "--json").reports[0]
    both = deblur(
        "restore", "a.png", "b.png", "--frames", "--mask", "mask.png", "-o", "both.png", "--json"
    ).reports[0]
    assert both["psnr"] > alone["psnr"] + 0.5
    assert both["frames"] == ["a.png", "b.png"]


def test_compare_writes_its_folder_and_averages_inputs(deblur, picture):
    names = picture("a.png"), picture("b.jpg", photo(48, "coffee"))
    ran = deblur("compare", *names, "--simulate", "--methods", "wiener,rn", "--set", "tau=1e-6", "-o", "out")
    assert "Mean over 2 inputs" in ran.out
    assert {"index.html", "sheet.png", "convergence.png", "results.csv", "rn.png", "degraded.png"} <= set(
        os.listdir("out/b")
    )
    results = json.loads(Path("out/results.json").read_text())
    assert results["means"][1]["psnr"] == pytest.approx(
        np.mean([run["psnr"] for run in results["runs"] if run["method"] == "rn"])
    )
    assert len(list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))) == 4


def test_compare_says_what_its_files_cannot_hold(deblur, picture, monkeypatch):
    monkeypatch.setattr("deblur_cli.files.formats.losses", lambda *_: ["the profile was dropped"])
    assert "the profile was dropped" in deblur("compare", picture(), *QUICK).err


def test_a_psf_file_that_loses_the_layout_says_so(deblur, picture):
    assert (
        "write .yaml"
        in deblur("estimate", picture(), "--blur", "gaussian:sigma=1,corner=2", "-o", "k.npy").err
    )


def test_compare_without_a_reference_gives_residuals(deblur, picture):
    reports = deblur(
        "compare", picture(), "--blur", "gaussian:sigma=0.7", "--methods", "wiener,tv", "--json"
    ).reports
    assert [(report["psnr"], report["residual"] > 0) for report in reports] == [(None, True)] * 2


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("in.png --blur defocus:radius=-1", 2, "radius: must be at least"),
        ("in.png --blur defokus", 2, "did you mean 'defocus'"),
        ("in.png --method wienr", 2, "did you mean 'wiener'"),
        ("in.png --metod rn", 2, "--method"),
        ("in.png --method rn --set tolerence=1", 2, "did you mean 'tolerance'"),
        ("in.png --psf zero.csv", 2, "zero.csv: the PSF is all zero"),
        ("in.png --psf gone.csv", 2, "gone.csv: no such file"),
        ("in.png --config simulate/defocs", 2, "did you mean 'simulate/defocus'"),
        ("in.png --bounds 5,1", 2, "not below"),
        ("in.png --jobs 0", 2, "at least 1"),
        ("in.png --lambda best", 2, "needs the sharp image"),
        ("in.png --method learned --blur gaussian:sigma=1,sigma-z=1", 2, "try --method tv"),
        ("in.png -o out.xyz", 2, "cannot write '.xyz'"),
        ("in.png -o out.png --depth float", 2, "write TIFF"),
        ("in.png -o in.png", 2, "will not be overwritten"),
        ("in.png --report all.txt", 2, ".json, .csv, .html"),
        ("inn.png", 1, "did you mean 'in.png'"),
        ("zero.csv", 1, "not a known kind of image"),
        ("in.png --blur none -o in.png/a.png", 1, "cannot write"),
        ("in.png --blur none --scheduler foo://x", 2, "check the address"),
        ("in.png --blur box:size=3 --set iterations=3", 2, "--method"),
    ],
)
def test_bad_input_gets_one_line_and_writes_nothing(deblur, picture, arguments, status, words):
    picture()
    Path("zero.csv").write_text("0,0\n0,0\n")
    ran = deblur("restore", *arguments.split(), status=status)
    assert words in ran.err
    assert ran.err.count("\n") == 1
    assert sorted(os.listdir()) == ["in.png", "zero.csv"]


def test_names_stay_text_in_the_terminal_and_in_csv(deblur, picture):
    names = ["[bold]照片 1.png", "=cmd(1).png"]
    ran = deblur("restore", *map(picture, names), *QUICK, "--report", "all.csv", "-j1")
    assert names[0] in ran.out
    assert "\x1b" not in ran.out + ran.err
    assert [row["input"] for row in csv.DictReader(Path("all.csv").read_text("utf-8").splitlines())] == [
        names[0],
        "'" + names[1],
    ]


def test_pipes(tmp_path):
    shutil.copy(SAMPLES / "camera_blurred.png", tmp_path / "a.png")
    done = subprocess.run(
        [sys.executable, "-m", "deblur_cli", "restore", "-", *QUICK],
        input=(tmp_path / "a.png").read_bytes(),
        capture_output=True,
        check=True,
    )
    np.testing.assert_array_equal(
        iio.imread(done.stdout), restore(iio.imread(tmp_path / "a.png"), blur=QUICK[1], method="wiener").image
    )


def test_help_loads_no_numpy():
    code = (
        "import sys; from deblur_cli.cli.main import run; run(['restore', '--help']); "
        "sys.exit('numpy' in sys.modules)"
    )
    assert (
        "Examples:"
        in subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True).stdout
    )


def test_methods_lists_all_and_their_keys(deblur):
    assert all(name in deblur("methods").out for name in BUILT_IN)
    assert "cg-tolerance" in deblur("methods", "rn").out
    assert "It has no --set keys" in deblur("methods", "learned").out
    assert [each["name"] for each in deblur("methods", "--json").reports] == list(BUILT_IN)


@pytest.mark.parametrize(
    ("words", "typed", "expected"),
    [
        ("restore --method", "wi", "wiener"),
        ("restore --blur", "def", "defocus"),
        ("compare --methods", "tv,hy", "tv,hybrid"),
        ("compare --config", "papers/c", "papers/chan2012"),
        ("restore --boundary", "r", "reflect"),
    ],
)
def test_shell_completion(words, typed, expected):
    assert [
        item.value for item in ShellComplete(cli, {}, "deblur", "").get_completions(words.split(), typed)
    ] == [expected]
