"""The tuning page's server, without a browser."""

import http.client
import json
import os
import queue
import shlex
import signal
import socket
import subprocess
import sys
import threading
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlsplit
from urllib.request import url2pathname

import imageio.v3 as iio
import numpy as np
import pytest
from astropy.io import fits

from deblur_cli.base.bundled import SAMPLES
from deblur_cli.psf import families
from tests.scenes import observe, photo, star_field

QUICK = {"blur": "defocus:radius=3", "method": "wiener"}
ENDLESS = {"blur": "defocus:radius=3", "method": "pbb", "set": ["iterations=1000000"]}


def send(address, path="", sent=None, **headers):
    parts = urlsplit(address)
    connection = http.client.HTTPConnection(parts.netloc, timeout=120)
    target = path if path.startswith("/") else parts.path + path
    body = None if sent is None else json.dumps(sent)
    connection.request(
        "POST" if body else "GET", target, body, {"Content-Type": "application/json", **headers}
    )
    return connection.getresponse()


def messages(response):
    while line := response.readline():
        message = json.loads(line)
        png = response.read(message["bytes"])
        yield message | {"pixels": iio.imread(png) if png else None}


def ask(address, what, **sent):
    return list(messages(send(address, what, sent)))


def view(address, what, box, **sent):
    """The pieces of an answer, put together."""
    answer = ask(address, what, boxes=[box], **sent)
    assert "error" not in answer[-1], answer[-1]
    whole = np.full((box[1] + box[3], box[0] + box[2]), np.nan)
    for (left, top, width, height), pixels in (
        (each["box"], each["pixels"]) for each in answer if "box" in each
    ):
        whole[top : top + height, left : left + width] = pixels
    return whole[box[1] :, box[0] :]


def test_only_its_own_page_is_let_in(tune, picture):
    address = tune(picture(), **QUICK)
    host = urlsplit(address).netloc
    assert host.startswith("127.0.0.1:")
    assert send(address).status == send(address, "static/main.js").status == 200
    assert send(address, "command", {}, Origin=f"http://{host}").status == 200
    assert {send(address, path).status for path in ("/", "/wrong/", "/static/main.js", "/in.png")} == {403}
    assert {send(address, path).status for path in ("in.png", "static/../server.py")} == {404}
    assert send(address, Host="example.com").status == 400
    assert send(address, "save", {"knobs": QUICK}, Origin="http://example.com").status == 403
    for knobs in ({"only": "in.png"}, {"blur": '{"psf": "in.png"}'}, {"mask": "in.png"}):
        assert "the page cannot set" in ask(address, "save", knobs=knobs)[-1]["error"]
    assert os.listdir() == ["in.png"]


def test_an_estimate_saves_as_its_command_and_its_config_do(tune, deblur, picture):
    address = tune(picture(pixels=observe(photo(134), families.defocus(3), 1)[0]), depth="16")
    chosen = {"knobs": {"blur": "defocus", "strength": "1.5", "region": "8,8,112,112"}, "output": "a.png"}
    first, facts, *_ = ask(address, "draft", boxes=[[0, 0, 64, 64]], **chosen)
    assert first["isEstimating"]
    assert facts["facts"]["params"]["radius"] == pytest.approx(3, abs=0.3)
    assert ask(address, "save", **chosen)[-1]["saved"] == "a.png"
    saved = iio.imread("a.png")
    np.testing.assert_allclose(view(address, "final", [0, 0, 128, 128], **chosen), saved / 257, atol=0.51)

    os.remove("a.png")
    deblur(*shlex.split(ask(address, "command", **chosen)[0]["command"])[1:])
    np.testing.assert_array_equal(iio.imread("a.png"), saved)
    Path("tuned.yaml").write_text(ask(address, "config", **chosen)[0]["config"])
    report = deblur("restore", "in.png", "-o", "b.png", "--config", "tuned.yaml", "--json").reports[0]
    assert report["blur_source"] == "config"
    np.testing.assert_array_equal(iio.imread("b.png"), saved)


def test_a_sharp_page_is_shown_as_it_is_saved(tune):
    pages = np.stack(observe(photo(86), families.defocus(3), 1))
    iio.imwrite("in.tif", pages)
    address = tune("in.tif", method="wiener")
    shown = [view(address, "final", [0, 0, 80, 80], at=[at], knobs={"method": "wiener"}) for at in (0, 1)]
    assert (shown[0] != pages[0]).any()
    np.testing.assert_array_equal(shown[1], pages[1])


def test_a_view_is_close_to_the_saved_picture_wherever_it_starts_and_at_any_zoom(tune, deblur, picture):
    blurred = observe(np.pad(photo(256), 3, "symmetric"), families.defocus(3), 2)[0]
    address, knobs = tune(picture(pixels=blurred)), {"blur": "defocus:radius=3"}
    deblur("restore", "in.png", "--blur", knobs["blur"], "-o", "a.png")
    saved = iio.imread("a.png")
    for start in (100, 101):
        part = view(address, "final", [start, start, 48, 48], knobs=knobs)
        assert np.std(part - saved[start : start + 48, start : start + 48]) < 1.3

    def halved(pixels):
        return pixels.reshape(128, 2, 128, 2).mean((1, 3))

    before, after = (
        view(address, what, [0, 0, 128, 128], knobs=knobs, level=1) for what in ("before", "final")
    )
    np.testing.assert_allclose(before, halved(blurred), atol=0.5)
    assert np.std(after - halved(saved)) < 0.6 * np.std(before - halved(saved))


def test_a_newer_request_cancels_the_older(tune, picture):
    address, sent = (
        tune(picture(), **ENDLESS),
        {"knobs": QUICK | {"method": "pbb"}, "boxes": [[0, 0, 64, 64]]},
    )
    older = messages(send(address, "final", sent))
    assert "facts" in next(older)
    assert ask(address, "draft", **sent)[-1]["box"] == [0, 0, 64, 64]
    assert next(older)["isCancelled"]


def test_a_save_shows_progress_and_leaves_nothing_if_cancelled(tune, picture):
    address = tune(picture(), **ENDLESS)
    sent = {
        "knobs": QUICK | {"method": "pbb"},
        "strokes": [{"radius": 40, "points": [[30, 30]], "erases": False}],
    }
    for painted in (sent, sent | {"strokes": []}):
        saving = messages(send(address, "save", painted))
        assert any(message["progress"] > 0 or painted["strokes"] for message in saving)
        assert "still running" in ask(address, "save", **sent)[0]["error"]
        send(address, "cancel", {})
        assert list(saving)[-1]["isCancelled"]
        assert os.listdir() == ["in.png"]


def test_saving_keeps_the_rules_on_overwriting(tune, picture):
    address = tune(picture())
    for typed, path in (("out/", "out/in.png"), ("holiday.png",) * 2, ("", "in.restored.png")):
        sent, before = {"knobs": QUICK, "output": typed}, Path(picture(path)).read_bytes()
        assert Path(path).name in ask(address, "save", **sent)[-1]["taken"]
        assert Path(path).read_bytes() == before
        assert Path(ask(address, "save", **sent, overwrite=True)[-1]["saved"]) == Path(path)
        assert Path(ask(address, "save", **sent)[-1]["saved"]) == Path(path)
    assert "will not be overwritten" in ask(address, "save", knobs=QUICK, output="in.png")[-1]["error"]
    assert "standard output" in ask(address, "save", knobs=QUICK, output="-")[-1]["error"]


def test_an_input_that_changed_on_disk_is_not_saved_unseen(tune, picture):
    address = tune(picture())
    picture(pixels=photo(32))
    assert "has changed" in ask(address, "save", knobs=QUICK)[-1]["error"]
    assert os.listdir() == ["in.png"]


def test_a_results_report_is_a_start_and_another_name_is_offered(tune, deblur, picture):
    deblur("restore", picture(), "--blur", "box:size=3", "--method", "wiener")
    assert b'value="in.tuned.restored.png"' in send(tune("in.png", "in.restored.png.report.json")).read()


def test_a_fits_cube_is_shown_upright_and_stretched_despite_its_gaps(tune):
    cube = np.stack([star_field(families.moffat(4))[0][:64, :64]] * 2).astype(np.float32)
    cube[1, 3, 5], cube[:, 40:44, 40:44] = 10 * cube.max(), np.nan
    fits.writeto("cube.fits", cube)
    address, sent = tune("cube.fits"), {"knobs": QUICK, "at": [1], "stretch": {"headroom": 50}}
    before = view(address, "before", [0, 0, 64, 64], **sent)
    assert np.unravel_index(before.argmax(), before.shape) == (60, 5)
    assert view(address, "final", [0, 0, 32, 32], **sent, level=1)[29:32, 1:4].max() > 100


def test_a_sharp_sample_is_shown_as_it_is_and_not_simulated(tune):
    address = tune(SAMPLES / "camera.png")
    assert "--no-simulate" in ask(address, "command")[0]["command"]
    np.testing.assert_array_equal(
        view(address, "before", [0, 0, 64, 64]), iio.imread(SAMPLES / "camera.png")[:64, :64]
    )


@pytest.mark.parametrize(
    ("arguments", "status", "words"),
    [
        ("inn.png", 1, "did you mean 'in.png'"),
        (".", 2, "takes one image file"),
        ("-", 2, "takes one image file"),
        ("in.png --blur defokus", 2, "did you mean 'defocus'"),
        ("in.png --psf in.png --blur box", 2, "say the same thing"),
        ("in.png -o in.png", 2, "will not be overwritten"),
        ("in.png --port 70000", 2, "--port: must be at most"),
        ("in.png --port TAKEN", 2, "give another"),
    ],
)
def test_a_bad_start_gets_one_line(deblur, picture, arguments, status, words):
    picture()
    with socket.create_server(("127.0.0.1", 0)) as taken:
        arguments = arguments.replace("TAKEN", str(taken.getsockname()[1]))
        ran = deblur("tune", *arguments.split(), "--no-browser", status=status)
    assert (words in ran.err, ran.err.count("\n"), ran.out) == (True, 1, "")


@pytest.mark.skipif(os.name != "posix", reason="sends a signal")
def test_ctrl_c_ends_it_cleanly_in_the_middle_of_a_save(deblur, picture):
    Path("slow.yaml").write_text(json.dumps(ENDLESS))
    with subprocess.Popen(
        [sys.executable, "-m", "deblur_cli", "tune", picture(), "--config", "slow.yaml", "--no-browser"],
        stdout=subprocess.PIPE,
        stderr=subprocess.PIPE,
        text=True,
        preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
    ) as program:
        (watchdog := threading.Timer(120, program.kill)).start()
        saving = messages(send(program.stdout.readline().strip(), "save", {}))
        assert any(message["progress"] for message in saving)
        program.send_signal(signal.SIGINT)
        errors = program.communicate()[1]
        watchdog.cancel()
    assert (program.returncode, errors.count("\n")) == (0, 1)
    assert sorted(os.listdir()) == ["in.png", "slow.yaml"]


def test_the_browser_is_given_a_private_file_and_not_the_token(deblur, picture, monkeypatch):
    opened = queue.SimpleQueue()
    monkeypatch.setattr("webbrowser.open", opened.put)
    seen = {}

    def look_and_quit(_seconds):
        seen["uri"] = opened.get(timeout=30)
        file = Path(url2pathname(urlsplit(seen["uri"]).path))
        seen.update(file=file, text=file.read_text(), mode=file.parent.stat().st_mode)
        raise KeyboardInterrupt

    monkeypatch.setattr("deblur_cli.cli.tune.time", SimpleNamespace(sleep=look_and_quit))
    address = deblur("tune", picture(), "--blur", "box:size=3").out.strip()
    assert (urlsplit(address).path in seen["uri"], address in seen["text"]) == (False, True)
    assert os.name != "posix" or seen["mode"] & 0o077 == 0
    assert not seen["file"].exists()
