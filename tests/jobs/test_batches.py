import contextlib
import errno
import json
import os
import select
import signal
import subprocess
import sys
import time
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import psutil
import pytest

from tests.scenes import given_field, photo

QUICK = ("--blur", "gaussian:sigma=1", "--method", "wiener")
ITERATIVE = ("--blur", "defocus:radius=2", "--method", "tv", "--set", "iterations=40", "--quiet")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals")


def files(folder="."):
    return sorted(path.relative_to(folder).as_posix() for path in Path(folder).rglob("*") if path.is_file())


@contextlib.contextmanager
def running(*arguments, **options):
    """Runs `deblur restore` in a session of its own, of which nothing outlives the block."""
    options = options or {
        "stdout": subprocess.DEVNULL,
        "stderr": subprocess.PIPE,
        "start_new_session": True,
        "preexec_fn": lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    }
    words = [sys.executable, "-m", "deblur_cli", "restore", *arguments]
    with subprocess.Popen(words, text=True, **options) as run:
        try:
            yield run
        finally:
            if run.poll() is None:
                os.killpg(run.pid, signal.SIGKILL)


def wait_until(is_true, run):
    """The deadline only keeps a run that hangs from hanging the tests."""
    deadline = time.monotonic() + 600
    while not is_true():
        assert run.poll() is None and time.monotonic() < deadline
        time.sleep(0.01)


class Stalled:
    """A picture turned into a pipe that never ends, so that no run can finish before the test lets it."""

    def __init__(self, name):
        self.name, self.content = name, Path(name).read_bytes()
        os.remove(name)
        os.mkfifo(name)
        self.pipe = open(name, "r+b", buffering=0)  # noqa: SIM115
        self.pipe.write(b"?")

    def is_being_read(self):
        return not select.select([self.pipe], [], [], 0)[0]

    def restore_file(self):
        """Whoever has the pipe open goes on waiting, and a second try finds the picture."""
        os.remove(self.name)
        Path(self.name).write_bytes(self.content)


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


@pytest.mark.parametrize("words", ["a.png -o same.png --map same.png", "a.png a.jpg --candidates="])
def test_no_two_pictures_of_an_estimate_share_a_name(deblur, picture, words):
    picture("a.png"), picture("a.jpg")
    assert "both be written" in deblur("estimate", *words.split(), status=2).err
    assert files() == ["a.jpg", "a.png"]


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
    names = [picture(f"{number}.png") for number in range(10)]
    last = Stalled(names[-1])
    with running(*names, "-o", "out/", *ITERATIVE, "-j", jobs) as run:
        wait_until(Path("out/0.png").exists, run)
        os.killpg(run.pid, signal.SIGINT)
        assert "Traceback" not in run.communicate()[1]
    assert run.returncode == 130
    done = [name for name in files("out") if not name.endswith(".png.report.json")]
    assert all(iio.imread(f"out/{name}").shape == (64, 64) for name in done)
    last.restore_file()
    reports = deblur("restore", *names, "-o", "out/", *QUICK, "--skip-existing", "--json", "-j1").reports
    assert sum("skipped" in report for report in reports) == len(done) < len(names)
    assert len(files("out")) == 2 * len(names)


@posix
def test_a_killed_workers_file_is_done_again(deblur, picture):
    names = [picture(f"{number}.png") for number in range(6)]
    stalled = list(map(Stalled, names[:2]))
    with running(*names, "-o", "out/", *QUICK, "-q", "-j2", "--memory", "2GB") as run:
        for each in stalled:
            wait_until(each.is_being_read, run)
            each.restore_file()
        children = psutil.Process(run.pid).children()
        next(child for child in children if "resource_tracker" not in " ".join(child.cmdline())).kill()
        assert run.communicate()[1] == ""
    assert run.returncode == 0
    assert len(files("out")) == 2 * len(names)


def cluster(**options):
    from distributed import LocalCluster

    return LocalCluster(host="127.0.0.1", dashboard_address=None, silence_logs=50, **options)


@posix
def test_a_cluster_gives_the_local_pixels_and_survives_a_killed_worker(deblur, picture, monkeypatch):
    # However long the worker takes to start again, that is no failure.
    monkeypatch.setenv("DEBLUR_CLUSTER_WAIT", "3600")
    names = [picture(f"{number}.png", np.roll(photo(96), 9 * number)) for number in range(4)]
    field = given_field([[0, 1, 2]], "defocus:radius=2", "motion:length=5")
    Path("field.yaml").write_text(json.dumps({"blur": field}))
    deblur("restore", *names, *ITERATIVE, "-o", "local/", "-j1")
    with cluster(n_workers=1, threads_per_worker=2) as workers:
        remote = "--scheduler", workers.scheduler_address
        for name, flags in (("tiles.png", QUICK), ("field.png", ("--config", "field.yaml"))):
            deblur("restore", names[0], *flags, "--tile", 48, "-o", f"local/{name}")
            deblur("restore", names[0], *flags, "--tile", 48, "-o", f"remote/{name}", *remote)
        stalled = Stalled(names[0])
        with running(*names, *ITERATIVE, "-o", "remote/", *remote) as run:
            wait_until(stalled.is_being_read, run)
            stalled.restore_file()
            os.kill(workers.workers[0].pid, signal.SIGKILL)
            assert run.communicate()[1] == ""
    assert run.returncode == 0
    for name in ("tiles.png", "field.png", *names):
        assert Path("remote", name).read_bytes() == Path("local", name).read_bytes()
