"""Pipes, links, full disks, signals, the user's home, and clusters short of workers or memory."""

import os
import signal
import subprocess
import sys
import time
from pathlib import Path

import pytest

from deblur_cli.jobs import batch
from tests.jobs.test_batches import ITERATIVE, QUICK, Stalled, cluster, running, wait_until
from tests.scenes import photo

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="needs Linux's devices and signals")


def program(*arguments, **options):
    words = [sys.executable, "-m", "deblur_cli", *arguments]
    return subprocess.run(words, stderr=subprocess.PIPE, text=True, **options)


def test_dead_ends_in_a_folder_stop_nothing(deblur, picture):
    picture("in/good.png")
    os.mkfifo("in/pipe.png")
    os.symlink("loop.png", "in/loop.png")
    (error,) = deblur("restore", "in", "-o", "out/", *QUICK, "-j1", "-q", status=1).err.splitlines()
    assert "loop.png: it is a link" in error
    assert Path("out/good.png").exists()


@pytest.mark.parametrize("flag", ["--psf", "--config", "--mask", "--reference", "--report", "-o"])
def test_a_loop_of_links_is_one_line_wherever_it_is_named(deblur, picture, flag):
    name = "loop.csv" if flag == "--report" else "loop.png"
    os.symlink(name, name)
    status = 1 if flag == "-o" else 2
    (error,) = deblur("restore", picture(), flag, name, *QUICK[2:], status=status).err.splitlines()
    assert name in error


@pytest.mark.parametrize("flags", [(), ("--json",), ("-o", "-")])
def test_a_full_disk_under_stdout_is_one_line_and_the_report_is_written(deblur, picture, flags):
    with open("/dev/full", "w") as full:
        ran = program("restore", picture(), *QUICK, "--report", "all.csv", *flags, stdout=full)
    (error,) = ran.stderr.splitlines()
    assert "standard output: no space" in error
    assert ran.returncode == 1
    assert "in.png" in Path("all.csv").read_text()


def test_a_closed_pipe_is_one_line():
    reading, writing = os.pipe()
    os.close(reading)
    ran = program("--help", stdout=writing)
    os.close(writing)
    (error,) = ran.stderr.splitlines()
    assert ("broken pipe" in error, ran.returncode) == (True, 1)


def test_held_ctrl_c_ends_quietly_with_the_report(deblur, picture):
    names = [picture(f"{number}.png") for number in range(20)]
    last = Stalled(names[-1])
    with last.pipe, running(*names, "-o", "out/", *ITERATIVE, "-j2", "--report", "all.csv") as run:
        # The fourth file is handed out only after a result has come back.
        wait_until(Path("out/3.png").exists, run)
        while run.poll() is None:
            os.killpg(run.pid, signal.SIGINT)
            time.sleep(0.003)
        assert run.communicate()[1].strip() == "interrupted; --skip-existing carries on from here"
    assert run.returncode == 130
    assert ",tv," in Path("all.csv").read_text()


@pytest.mark.parametrize("jobs", ["-j1", "-j2"])
def test_a_closed_terminal_ends_the_run_with_its_report(deblur, picture, jobs):
    names = [picture(f"{number}.png") for number in range(20)]
    last, (window, terminal) = Stalled(names[-1]), os.openpty()

    def log_in():
        signal.signal(signal.SIGHUP, signal.SIG_DFL)
        os.login_tty(terminal)

    words = *names, "-o", "out/", *ITERATIVE, jobs, "--report", "all.csv"
    with last.pipe, running(*words, preexec_fn=log_in, pass_fds=[terminal]) as run:
        os.close(terminal)
        # The fourth file is handed out only after a result has come back.
        wait_until(Path("out/3.png").exists, run)
        os.close(window)
        assert run.wait(600) == 130
    assert ",tv," in Path("all.csv").read_text()
    assert not list(Path("out").glob(".*"))


def test_a_worker_that_is_stopped_while_renaming_finishes_that_first(deblur, picture):
    script = (
        "import os, signal; from deblur_cli.cli.main import main; rename = os.replace\n"
        "os.replace = lambda *paths: (signal.raise_signal(signal.SIGTERM), rename(*paths))\n"
        "main()"
    )
    words = "restore", picture("a.png"), picture("b.png"), "-o", "out/", *QUICK, "-j2", "--memory", "2GB"
    ran = subprocess.run([sys.executable, "-c", script, *words], capture_output=True, text=True)
    assert "its worker was killed" in ran.stderr
    assert sorted(os.listdir("out")) == ["a.png", "a.png.report.json", "b.png", "b.png.report.json"]


def test_nothing_is_left_under_home_or_in_the_temporary_folder(deblur, picture, tmp_path):
    (home := tmp_path / "home").mkdir()
    deblur("simulate", picture(), "-o", "in.fits")
    ran = program("compare", "in.fits", "--methods", "learned", env={"HOME": str(home), "TMPDIR": str(home)})
    assert ran.returncode == 0, ran.stderr
    assert not list(home.rglob("*"))


def test_windows_gets_no_more_workers_than_it_can_wait_for(deblur, picture, monkeypatch):
    counts = []
    monkeypatch.setattr(batch, "most_processes", lambda: 2)
    monkeypatch.setattr(batch, "in_processes", lambda count, *_: counts.append(count) or (_ for _ in ()))
    deblur("restore", *(picture(f"{n}.png") for n in range(4)), "-j64", "--memory", "99GB", status=2)
    assert counts == [2]


@pytest.mark.parametrize("count", [1, 2])
def test_a_cluster_with_no_workers_is_refused(deblur, picture, monkeypatch, count):
    monkeypatch.setenv("DEBLUR_CLUSTER_WAIT", "0")
    names = [picture(f"{number}.png") for number in range(count)]
    with cluster(n_workers=0) as empty:
        assert "no workers" in deblur("restore", *names, "--scheduler", empty.scheduler_address, status=2).err


def test_work_is_cut_to_the_workers_memory(deblur, picture):
    names = [picture(f"{number}.png", photo(640)) for number in range(2)]
    with cluster(n_workers=1, threads_per_worker=1, memory_limit="320MB") as small:
        for inputs in (names, names[:1]):
            reports = deblur(
                "restore", *inputs, *QUICK, "--json", "--scheduler", small.scheduler_address
            ).reports
            assert all(report["settings"]["tile"] < 640 for report in reports)
