import errno
import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil
import pytest

from tests.scenes import photo

QUICK = ("--blur", "gaussian:sigma=1", "--method", "wiener")
SLOW = ("--blur", "defocus:radius=2", "--method", "tv", "--set", "iterations=400", "--quiet")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def files(folder="."):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


def start(*arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "deblur_cli", "restore", *arguments],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
        start_new_session=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    )


def wait_for(pattern):
    deadline = time.monotonic() + 90
    while not list(Path().glob(pattern)):
        assert time.monotonic() < deadline
        time.sleep(0.01)


def test_folders_keep_their_tree_and_reruns_skip_our_outputs(deblur, picture):
    for name in ("in/a.png", "in/deep/b c.jpg", "in/.hidden.png"):
        picture(name)
    for _ in range(2):
        deblur("restore", "in", "-r", "-o", "in/out", *QUICK, "--no-report", "--overwrite", "-j1")
    assert files("in/out") == ["a.png", "deep/b c.jpg"]
    for inputs in (["in"], ["in"], ["in/*.png"], ["in/a.png", "in/a.restored.png"]):
        assert [report["input"] for report in deblur("restore", *inputs, *QUICK, "--json").reports] == [
            str(Path("in/a.png"))
        ]


def test_one_bad_file_or_sidecar_does_not_stop_the_rest(deblur, picture):
    names = [picture(f"{letter}.png") for letter in "abcd"]
    Path("b.png").write_bytes(b"nonsense")
    Path("c.png.deblur.yaml").write_text("method: rn\n")
    reports = deblur("restore", *names, *QUICK, "--json", "-j2", status=1).reports
    assert sorted(report["input"] for report in reports if "error" in report) == ["b.png", "c.png"]
    deblur("restore", "d.png", *QUICK, "-o", "alone.png")
    np.testing.assert_array_equal(iio.imread("d.restored.png"), iio.imread("alone.png"))


def test_nothing_of_the_users_is_overwritten(deblur, picture):
    names = picture("x/a.png"), picture("y/a.png"), picture("out/a.png", photo(8))
    assert "both be written" in deblur("restore", *names[:2], "-o", "new/", *QUICK, status=2).err
    assert "--overwrite" in deblur("restore", names[0], "-o", "out/", *QUICK, status=1).err
    assert (
        "reads it"
        in deblur("restore", names[0], "--psf", names[2], "-o", "out/", "--overwrite", status=2).err
    )
    Path("x/a.png.deblur.yaml").write_text("reference: ../y/a.png\n")
    assert "reads it" in deblur("restore", names[0], "-o", names[1], status=2).err
    assert iio.imread("out/a.png").shape == (8, 8)
    deblur("restore", names[0], "-o", "out/", *QUICK, "--overwrite")
    deblur("restore", names[0], "-o", "out/", *QUICK)


def test_a_full_disk_leaves_the_old_result_whole(deblur, picture, monkeypatch):
    deblur("restore", picture(), *QUICK)
    before, calls = {name: Path(name).read_bytes() for name in files()}, []

    def full_on_the_second_file(_descriptor):
        calls.append(1)
        if len(calls) == 2:
            raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr(os, "fsync", full_on_the_second_file)
    assert "no space left" in deblur("restore", "in.png", "--blur", "box:size=3", status=1).err
    assert {name: Path(name).read_bytes() for name in files()} == before


@posix
@pytest.mark.parametrize("jobs", ["1", "2"])
def test_ctrl_c_leaves_whole_files_and_skip_existing_finishes(deblur, picture, jobs):
    names = [picture(f"in/{number}.png", photo(128)) for number in range(10)]
    run = start("in", "-o", "out/", *SLOW, "-j", jobs)
    wait_for("out/*.png")
    os.killpg(run.pid, signal.SIGINT)
    assert "Traceback" not in run.communicate()[1]
    assert run.returncode == 130
    done = [name for name in files("out") if not name.endswith(".png.report.json")]
    assert all(iio.imread(f"out/{name}").shape == (128, 128) for name in done)
    reports = deblur("restore", "in", "-o", "out/", *QUICK, "--skip-existing", "--json", "-j1").reports
    assert sum("skipped" in report for report in reports) == len(done) < len(names)
    assert len(files("out")) == 2 * len(names)


@posix
def test_a_killed_workers_file_is_done_again(deblur, picture):
    names = [picture(f"{number}.png", photo(128)) for number in range(6)]
    run = start(*names, "-o", "out/", *SLOW, "-j2")
    wait_for("out/*.png")
    next(
        child
        for child in psutil.Process(run.pid).children()
        if "resource_tracker" not in " ".join(child.cmdline())
    ).kill()
    assert run.communicate()[1] == ""
    assert run.returncode == 0
    assert len(files("out")) == 2 * len(names)


@posix
def test_a_cluster_gives_the_local_pixels_and_survives_a_killed_worker(deblur, picture):
    from distributed import Client, LocalCluster

    names = [picture(f"{number}.png", np.roll(photo(128), 9 * number)) for number in range(6)]
    deblur("restore", *names, *SLOW, "-o", "local/", "-j1")
    deblur("restore", names[0], *QUICK, "--tile", 48, "-o", "local.png")
    with (
        LocalCluster(
            n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=50
        ) as cluster,
        Client(cluster) as client,
    ):
        deblur(
            "restore",
            names[0],
            *QUICK,
            "--tile",
            48,
            "-o",
            "tiles.png",
            "--scheduler",
            cluster.scheduler_address,
        )
        workers = list(client.run(os.getpid).values())
        run = start(*names, *SLOW, "-o", "remote/", "--scheduler", cluster.scheduler_address)
        wait_for("remote/*.png")
        os.kill(workers[0], signal.SIGKILL)
        assert run.communicate()[1] == ""
    assert run.returncode == 0
    for ours, theirs in [
        ("local.png", "tiles.png"),
        *((f"local/{name}", f"remote/{name}") for name in names),
    ]:
        np.testing.assert_array_equal(iio.imread(ours), iio.imread(theirs))
