"""What may be replaced, skipped as done, or applied as a sidecar."""

import csv
import json
import os
import shutil
import socket
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import imageio.v3 as iio
import pytest

from deblur_cli.engine.render import Cancelled, Context
from deblur_cli.files.atomic import Staging, sweep
from deblur_cli.jobs import batch
from deblur_cli.jobs.commands import restore
from deblur_cli.jobs.job import Request
from deblur_cli.jobs.origin import fingerprint
from deblur_cli.jobs.planning import jobs_for
from deblur_cli.report.page import page_runs
from deblur_cli.report.records import json_text
from deblur_cli.settings.options import parse_layer
from tests.scenes import photo

QUICK = ("--blur", "gaussian:sigma=1", "--method", "wiener", "-j1")
COMMANDS = {
    "restore": (("restore", *QUICK), "out/a.png"),
    "simulate": (("simulate", *QUICK[:2]), "out/a.png"),
    "compare": (("compare", *QUICK), "out/a/wiener.png"),
}


@pytest.fixture(params=COMMANDS)
def into_out(request, deblur, picture):
    """Runs a command on a card into out/, where the first card's result already is."""
    words, result = COMMANDS[request.param]
    picture("card1/a.png", photo(24))
    picture("card2/a.png", photo(32))

    def run(card, *flags, status=0):
        return deblur(*words, card, "-o", "out/", *flags, status=status)

    run("card1")
    return run, Path(result)


def test_another_inputs_result_is_neither_replaced_nor_taken_as_done(into_out):
    run, result = into_out
    before = result.read_bytes()
    for flags in ((), ("--skip-existing",)):
        assert "card1" in run("card2", *flags, status=1).err
    assert result.read_bytes() == before
    run("card2", "--overwrite")
    assert result.read_bytes() != before


def test_an_edited_result_is_done_and_is_not_replaced(into_out):
    run, result = into_out
    result.write_bytes(b"retouched")
    assert "not as deblur left it" in run("card1", status=1).err
    assert "skipped" in run("card1", "--skip-existing").out
    assert result.read_bytes() == b"retouched"


def test_an_input_is_known_when_moved_and_noticed_when_changed(into_out):
    run, _ = into_out
    os.rename("card1", "moved")
    assert "replaced" not in run("moved").err
    shutil.copy("card2/a.png", "moved")
    assert "earlier version" in run("moved", "--skip-existing", status=1).err
    assert "earlier version" in run("moved").err


def test_the_working_folder_does_not_matter(deblur, picture, monkeypatch, tmp_path):
    for card, side, status in (("card1", 24, 0), ("card2", 32, 1), ("card1", 24, 0)):
        picture(f"{card}/a.png", photo(side))
        monkeypatch.chdir(tmp_path / card)
        deblur("restore", "a.png", "-o", "../out/", *QUICK, status=status)


def test_a_report_with_no_origin_goes_by_its_inputs_path(deblur, picture):
    deblur("restore", picture("card1/a.png"), "-o", "out/", *QUICK)
    report = Path("out/a.png.report.json")
    report.write_text(json.dumps({k: v for k, v in json.loads(report.read_text()).items() if k != "origin"}))
    deblur("restore", picture("card2/a.png"), "-o", "out/", *QUICK, status=1)
    deblur("restore", "card1/a.png", "-o", "out/", *QUICK)


@pytest.mark.parametrize("text", ["", "[]", '{"input": 3, "origin": {"files": 1}}', "{}"])
def test_just_any_file_of_a_records_name_proves_nothing(deblur, picture, text):
    picture("out/in.png", photo(8))
    Path("out/in.png.report.json").write_text(text)
    Path("out/in.png.deblur.yaml").write_text("blur: box:size=3\n")
    deblur("restore", picture(), "-o", "out/", *QUICK, status=1)
    deblur("simulate", "in.png", "-o", "out/", status=1)


@pytest.mark.parametrize("change", ["foreign", "retouched", "read-only", "foreign report"])
def test_a_users_file_at_the_default_name_is_kept_and_the_others_go_on(deblur, picture, change):
    mine = Path("a.restored.png.report.json" if "report" in change else "a.restored.png")
    picture("a.png")
    if "foreign" not in change:
        deblur("restore", "a.png", *QUICK)
    mine.chmod(0o444) if change == "read-only" else mine.write_bytes(b"mine")
    before, words = mine.read_bytes(), ("restore", "a.png", picture("b.png"), *QUICK)
    error = deblur(*words, status=1).err
    assert (str(mine) in error, "--overwrite" in error, error.count("error:")) == (True, True, 1)
    assert (mine.read_bytes(), os.path.exists("b.restored.png")) == (before, True)
    deblur(*words, "--overwrite", "--strength", 2)
    assert mine.read_bytes() != before


@pytest.mark.parametrize(
    ("words", "mine", "status"),
    [
        ("restore --simulate -o out.png", "out.degraded.png", 1),
        ("restore --report notes.csv", "notes.csv", 2),
        ("restore --report notes.json", "notes.json", 2),
        ("restore --report notes.html", "notes.html", 2),
        ("simulate -o out.png", "out.png.deblur.yaml", 1),
        ("compare --methods wiener", "in.compare/index.html", 1),
        ("compare --methods wiener", "in.compare/wiener.png.report.json", 1),
        ("estimate --candidates", "in.candidates.png", 1),
        ("estimate --map map.png", "map.png", 1),
    ],
)
def test_the_rule_covers_every_file_that_a_command_writes(deblur, picture, words, mine, status):
    command, *flags = words.split()
    words = command, picture(pixels=photo(32)), *QUICK[: 4 if command == "restore" else 2], *flags
    Path(mine).parent.mkdir(exist_ok=True)
    Path(mine).write_text("noise: 1")
    assert Path(mine).name in deblur(*words, status=status).err
    assert Path(mine).read_text() == "noise: 1"
    deblur(*words, "--overwrite")
    deblur(*words)


@pytest.fixture
def before_the_rename(monkeypatch):
    """Runs an action once, when all of a restoration is staged."""

    def arrange(action):
        def text_after_action(record):
            monkeypatch.setattr(restore, "json_text", json_text)
            action()
            return json_text(record)

        monkeypatch.setattr(restore, "json_text", text_after_action)

    return arrange


def test_a_run_that_another_overtakes_loses_no_result(deblur, picture, before_the_rename):
    words = "restore", "-o", "out/", *QUICK
    before_the_rename(lambda: deblur(*words, picture("card2/a.png", photo(32))))
    assert "result of card2" in deblur(*words, picture("card1/a.png", photo(24)), status=1).err
    assert iio.imread("out/a.png").shape == (32, 32)
    assert sorted(os.listdir("out")) == ["a.png", "a.png.report.json"]


def test_a_cancel_after_the_work_leaves_the_old_file(deblur, picture, before_the_rename):
    request = Request(restore.Restore(), flags=parse_layer({"blur": "box:size=3", "method": "wiener"}))
    (job,), context = jobs_for(request, [picture()], picture("old.png"), False, None), Context()
    before = fingerprint([Path()])
    before_the_rename(context.cancel.set)
    with pytest.raises(Cancelled):
        batch.run_job(job, context)
    assert fingerprint([Path()]) == before


def test_of_writers_that_all_saw_a_free_place_one_gets_it(tmp_path, monkeypatch):
    # On a stalled machine, a live writer's lock must not pass for a killed one's.
    monkeypatch.setattr("deblur_cli.files.atomic._LOCK_SECONDS", 3600)
    target, all_have_looked = tmp_path / "a", threading.Barrier(4)

    def approve(_paths):
        if target.exists():
            raise FileExistsError
        all_have_looked.wait()
        return []

    def write(text):
        with Staging(approve, lambda: time.sleep(0.02)) as staging:
            staging.write(target, text)
        return text

    with ThreadPoolExecutor(4) as pool:
        writes = [pool.submit(write, text) for text in "abcd"]
    assert [each.result() for each in writes if not each.exception()] == [target.read_text()]
    assert os.listdir(tmp_path) == ["a"]


def test_a_result_of_the_first_release_is_ours_until_it_is_edited(deblur, picture):
    stored = Path(__file__).parents[1] / "released/data"
    shutil.copy(stored / "blurred.png", ".")
    for seconds_later, status in ((0, 0), (60, 1)):
        shutil.copy(stored / "from-given.png", "blurred.restored.png")
        written = os.path.getmtime(
            shutil.copy(stored / "given.report.json", "blurred.restored.png.report.json")
        )
        os.utime("blurred.restored.png", (written + seconds_later,) * 2)
        deblur(
            "restore", "blurred.png", *QUICK, "--report", shutil.copy(stored / "run.json", "."), status=status
        )


@pytest.mark.parametrize(
    "words", [("restore", *QUICK, "--no-report"), ("simulate",), ("estimate", *QUICK[:2])]
)
def test_no_false_report_stays_beside_a_replaced_result(deblur, picture, words):
    deblur("restore", picture(), "-o", "out.png", *QUICK)
    deblur(*words, "in.png", "-o", "out.png")
    assert not os.path.exists("out.png.report.json")
    Path("out.png.report.json").write_text('{"mine": 1}')
    deblur(*words, "in.png", "-o", "out.png")
    assert os.path.exists("out.png.report.json")


def test_only_this_machines_dead_processes_are_swept_up_after(tmp_path, monkeypatch):
    def leave_partial(pid, host):
        with monkeypatch.context() as patch:
            patch.setattr(os, "getpid", lambda: pid)
            patch.setattr(socket, "gethostname", lambda: host)
            (staging := Staging()).write(tmp_path / "a", "half")
        return staging.staged[0][0]

    unused, here = 2**22 + 1, socket.gethostname()
    live = {leave_partial(os.getpid(), here), leave_partial(unused, "another node")}
    leave_partial(unused, here)
    os.utime(leave_partial(unused, "another node"), (0, 0))
    sweep(tmp_path)
    assert set(tmp_path.iterdir()) == live


def test_the_lock_of_a_worker_that_was_killed_while_renaming_is_swept_up(deblur, picture, monkeypatch):
    monkeypatch.setattr("deblur_cli.files.atomic._LOCK_SECONDS", 0.05)
    Path("out/.deblur-33761a265dad.lock").mkdir(parents=True)
    deblur("restore", picture(), "-o", "out/", *QUICK)
    assert not list(Path("out").glob(".*"))


def test_a_named_output_is_replaced_with_a_warning(deblur, picture):
    deblur("restore", picture("a.png"), "-o", "out.png", *QUICK)
    assert "result of a.png" in deblur("restore", picture("b.png", photo(24)), "-o", "out.png", *QUICK).err


def test_a_wrong_place_is_refused_before_the_work(deblur, picture, monkeypatch):
    deblur("restore", picture(), "-o", "ours.zarr", *QUICK)
    picture("theirs.zarr/notes.png")
    picture("out/in.png/notes.png")
    before = fingerprint([Path()])
    monkeypatch.setattr("deblur_cli.engine.pipeline.analyse", None)
    for output, cause in (
        ("theirs.zarr", "did not write"),
        ("ours.zarr/a.png", "inside"),
        ("out/", "a folder"),
    ):
        assert cause in deblur("restore", "in.png", "-o", output, "--overwrite", *QUICK, status=1).err
    assert "reads it" in deblur("restore", "theirs.zarr/notes.png", "-o", "theirs.zarr", status=2).err
    assert "report" in deblur("restore", "in.png", "--report", "in.png/all.csv", status=2).err
    assert fingerprint([Path()]) == before


def test_a_simulations_sidecar_ends_with_its_image(deblur, picture):
    def restored():
        ran = deblur("restore", "work.png", "--method", "wiener", "-o", "out.png", "--json")
        return ran.reports[0]["blur_source"], "work.png.deblur.yaml" in ran.err

    deblur("simulate", picture(), "-o", "work.png")
    assert restored() == ("sidecar", False)
    picture("work.png", photo(64)[::-1])
    assert restored() == ("sidecar", True)
    assert "sidecar" in deblur("restore", "in.png", "-o", "work.png", *QUICK).err
    assert restored() == ("estimated", True)


def runs_in(name):
    text = Path(name).read_text("utf-8")
    readers = {"csv": lambda: list(csv.DictReader(text.splitlines())), "html": lambda: page_runs(text)}
    return readers.get(name.split(".")[1], lambda: json.loads(text)["runs"])()


@pytest.mark.parametrize("flags", [(), ("--no-report",)])
@pytest.mark.parametrize("report", ["all.csv", "all.json", "all.html"])
def test_the_runs_report_survives_ctrl_c_and_a_resume(deblur, picture, monkeypatch, report, flags):
    names, run_job = [picture(f"={letter}.png", photo(24)) for letter in "abc"], batch.run_job
    words = ("restore", *names, "-o", "out/", *QUICK, "--reference", names[0], "--report", report, *flags)

    def interrupted_at(name):
        def run(job, context):
            if job.input == Path(name):
                raise KeyboardInterrupt
            return run_job(job, context)

        monkeypatch.setattr(batch, "run_job", run)

    interrupted_at(names[2])
    deblur(*words, status=130)
    first = runs_in(report)
    assert len(first) == 2
    interrupted_at(names[1])
    deblur(*words, "--overwrite", status=130)
    interrupted_at("none")
    deblur(*words, "--skip-existing")
    runs = runs_in(report)
    assert [bool(run.get("skipped")) for run in runs] == [True, True, False]
    for key in ("input", "method", "noise", "isnr"):
        assert [run[key] for run in runs[:2]] == [run[key] for run in first]


def test_a_resumed_comparison_keeps_its_means(deblur, picture):
    names = [picture(f"{side}.png", photo(side)) for side in (24, 32)]
    deblur("compare", *names, "-o", "out/", *QUICK, "--simulate")
    means = json.loads(Path("out/results.json").read_text())["means"]
    deblur("compare", *names, "-o", "out/", *QUICK, "--simulate", "--skip-existing")
    assert json.loads(Path("out/results.json").read_text())["means"] == means
    Path("out/results.csv").write_text("my,own\n")
    assert "--overwrite" in deblur("compare", *names, "-o", "out/", *QUICK, status=2).err
