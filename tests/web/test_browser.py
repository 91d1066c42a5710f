"""The pages, driven as a user would."""

import errno
import io
import json
import os
import shlex
import threading
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

from deblur_cli import restore
from deblur_cli.engine.analyse import analyse
from deblur_cli.jobs.attempt import run_job
from deblur_cli.psf import families
from tests.scenes import beads_and_fibres, given_field, observe, photo

NAME = "<img src=x onerror=alert(1)>&.png" if os.name == "posix" else "a&amp;.png"
VIEWER = "import('./static/viewer.js')"
BLURRED, SHARP = observe(photo(134), families.defocus(3), 1)


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")
    page.evaluate("new Promise(requestAnimationFrame)")


def on_canvas(page, canvas="#view"):
    """The grey picture that is shown at 100%, without the empty screen around it."""
    png = page.locator(canvas).evaluate("""async (canvas) => {
      const blob = await new Promise((done) => canvas.toBlob(done));
      return [...new Uint8Array(await blob.arrayBuffer())];
    }""")
    pixels = iio.imread(io.BytesIO(bytes(png)))
    return pixels[np.ix_(*(pixels[..., 3].any(axis) for axis in (1, 0)))][..., 0].astype(int)


def drag(page, *points):
    """Through points counted from the middle of the view."""
    box = page.locator("#view").bounding_box()
    for number, (x, y) in enumerate(points):
        page.mouse.move(box["x"] + box["width"] / 2 + x, box["y"] + box["height"] / 2 + y, steps=3)
        if not number:
            page.mouse.down()
    page.mouse.up()


def places(page):
    """Where each control of the panel lies."""
    return page.locator("aside :is(input, select, button:not(#marks *))").evaluate_all(
        "all => all.map((each) => [each.offsetLeft, each.offsetTop, each.offsetWidth])"
    )


def gated(monkeypatch, name, function):
    """Makes a function of the server wait until the returned event is set."""
    gate = threading.Event()
    monkeypatch.setattr(name, lambda *arguments: gate.wait(60) and function(*arguments))
    return gate


def command(page):
    page.keyboard.press("Control+s")
    page.wait_for_selector("[data-copies=command]:enabled")
    text = page.inner_text("#command")
    page.keyboard.press("Escape")
    return text


def test_with_the_mouse_from_a_wrong_blur_to_the_saved_picture(page, tune, deblur, picture):
    page.goto(tune(picture(NAME, BLURRED), blur="gaussian:sigma=0.7", method="wiener"))
    assert page.inner_text("h1") == NAME
    page.click("#actual")
    page.click("#open-sweep")
    drag(page, (0, 0))
    page.click("#sweep-kinds >> text=Out of focus")
    for _ in range(2):
        settle(page)
        tiles = page.locator("#tiles button.final")
        radii = np.array([float(label.split()[0]) for label in tiles.all_inner_texts()])
        assert len(radii) == 12
        tiles.nth(int(abs(radii - 3).argmin())).click()
    assert 2.2 < radii.min() < 3 < radii.max() < 4.2
    page.click("#sweep-done")
    drag(page, (0, 0), (-200, 0))
    settle(page)
    assert np.std(on_canvas(page) - SHARP) < 0.8 * np.std(BLURRED.astype(int) - SHARP)

    page.select_option("#method", "auto")
    page.click("text=Paint subject")
    drag(page, (-25, -10), (25, -10), (25, 20))
    page.click("#paint-done")
    settle(page)
    shown = on_canvas(page)
    page.click("#open-save")
    page.fill("#path", "out/page.png")
    page.click("#save")
    page.wait_for_selector("text=Saved out/page.png")
    saved = iio.imread("out/page.png")
    np.testing.assert_array_equal(shown, saved)
    assert (saved[116:] == BLURRED[116:]).all() and (
        saved[45:65, 40:90] != BLURRED[45:65, 40:90]
    ).mean() > 0.5

    os.remove("out/page.png")
    deblur(*shlex.split(page.inner_text("#command"))[1:])
    np.testing.assert_array_equal(iio.imread("out/page.png"), saved)
    with page.expect_download() as download:
        page.click("#download-config")
    download.value.save_as("downloads/tuned.yaml")
    deblur("restore", NAME, "--config", "downloads/tuned.yaml", "-o", "again.png")
    np.testing.assert_array_equal(iio.imread("again.png"), saved)
    with page.expect_download() as download:
        page.click("#share")
    before, after = np.split(iio.imread(download.value.path(), extension=".jpg")[40:, :, 0].astype(int), 2, 1)
    assert np.std(before[:, :128] - BLURRED[40:]) < 2 > np.std(after[:, -128:] - saved[40:])

    page.fill("#path", NAME)
    page.click("#save")
    page.wait_for_selector("#saved >> text=this run reads it")
    assert " -o" not in page.inner_text("#saved")


def test_save_asks_before_it_replaces_and_a_yes_covers_one_path(page, tune, picture):
    page.goto(tune(picture(pixels=BLURRED), blur="defocus:radius=3", method="wiener"))
    settle(page)
    page.fill("#strength input[type=number]", "3")
    page.keyboard.press("Control+s")
    page.wait_for_selector("#command >> text=--strength 3")
    for name in ("holiday.png", "gran.png"):
        before = Path(picture(name)).read_bytes()
        page.fill("#path", name)
        assert page.is_hidden("#replace")
        page.dblclick("#save")
        page.wait_for_selector(f"text=Not saved: {name} exists")
        assert Path(name).read_bytes() == before
        page.click("#replace")
        page.wait_for_selector(f"text=Saved {name}")
        assert iio.imread(name).shape == BLURRED.shape


def test_a_page_that_is_opened_during_a_save_can_cancel_it(page, tune, picture, monkeypatch):
    def once_cancelled(job, context):
        context.cancel.wait()
        return run_job(job, context)

    monkeypatch.setattr("deblur_cli.web.saving.run_job", once_cancelled)
    page.goto(tune(picture("in.jpg", BLURRED), blur="defocus:radius=3", method="wiener", only="8,8,99,99"))
    page.click("#open-save")
    assert page.input_value("#path") == "in.restored.png"
    with page.expect_response("**/save"):
        page.click("#save")
    page.reload()
    page.click("text=Saving…")
    page.click("#cancel")
    page.wait_for_selector("text=Cancelled. Nothing was written.")
    assert os.listdir() == ["in.jpg"]


def test_a_full_disk_and_a_long_name_are_told_even_if_the_dialog_was_closed(page, tune, picture, monkeypatch):
    def fill_up(_descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    page.goto(tune(picture(pixels=BLURRED), blur="defocus:radius=3", method="wiener"))
    page.click("#open-save")
    page.click("#save")
    page.wait_for_selector("text=Saved in.restored.png")
    before = {path: path.read_bytes() for path in Path().iterdir()}
    monkeypatch.setattr("os.fsync", fill_up)
    gate = gated(monkeypatch, "deblur_cli.web.saving.run_job", run_job)
    page.click("#save")
    page.keyboard.press("Escape")
    page.wait_for_selector("#output", state="hidden")
    assert page.inner_text("#open-save") == "Saving…"
    gate.set()
    page.wait_for_selector("#saved.failed >> text=/no space left.*check the free space/")
    assert {path: path.read_bytes() for path in Path().iterdir()} == before
    page.fill("#path", "long" * 80 + ".png")
    page.click("#save")
    page.wait_for_selector("#saved.failed >> text=shorten the name")


def test_a_size_can_be_typed_during_the_estimate_and_no_control_moves(page, tune, picture, monkeypatch):
    address = tune(picture(pixels=BLURRED), method="wiener")
    gate = gated(monkeypatch, "deblur_cli.web.tuning.analyse", analyse)
    page.goto(address)
    page.wait_for_selector("#status >> text=Finding the blur")
    at_first, radius = places(page), page.locator("#size input[type=number]")
    radius.press_sequentially("10.")
    gate.set()
    page.wait_for_selector("#blur-origin >> text=Estimated")
    settle(page)
    assert places(page) == at_first
    page.keyboard.type("5\n")
    page.click("#actual")
    page.select_option("#method", "auto")
    page.wait_for_selector("#warnings li")
    assert radius.input_value() == "10.5"
    assert places(page) == at_first
    page.click("text=Paint subject")
    drag(page, (0, 50), (20, 50))
    page.wait_for_selector("#marks button")
    assert places(page) == at_first


def test_a_small_box_is_widened_and_kept_when_its_blur_is_nudged(page, tune, picture):
    pixels = np.hstack([BLURRED, SHARP, SHARP])
    page.goto(tune(picture(pixels=pixels), blur="defocus:radius=3", method="wiener"))
    page.click("#actual")
    page.click("text=Estimate here")
    drag(page, (-140, -30), (-110, -5))
    page.wait_for_selector("#blur-origin >> text=Estimated")
    settle(page)
    page.keyboard.press("]")
    page.locator("#divider").press("Home")
    settle(page)
    assert "--region 35,15,64,64" in command(page)
    assert np.mean(on_canvas(page)[:, 150:] == pixels[:, 150:]) > 0.7


def test_a_sweep_shows_what_will_be_saved_of_a_box_that_a_config_sets(page, tune, picture):
    Path("box.yaml").write_text("only: [0, 0, 64, 128]")
    page.goto(tune(picture(pixels=BLURRED), "box.yaml", blur="motion:length=2,angle=180", method="wiener"))
    page.click("#actual")
    settle(page)
    assert page.inner_text("#marks") == "Only in a box"
    assert page.input_value("#angle input[type=number]") == "180"
    # Where the box meets the frame, its outline lies outside the picture.
    assert on_canvas(page).shape[0] > len(BLURRED)
    page.click("#open-sweep")
    page.click("text=Motion angle")
    page.wait_for_selector("#tiles button.final:nth-child(12)")
    settle(page)
    tile = on_canvas(page, "#tiles button:nth-child(3) canvas")
    page.click("#tiles button:nth-child(3)")
    blur = command(page).split("--blur ")[1].split()[0]
    assert blur == "motion:length=9,angle=30"
    np.testing.assert_array_equal(
        tile, restore(BLURRED, blur=blur, only=(0, 0, 64, 128), method="wiener").image
    )


def test_a_failure_leaves_nothing_of_the_earlier_answer_and_reset_leaves_no_eraser(page, tune, picture):
    page.goto(tune(picture(pixels=BLURRED), blur="defocus:radius=3", method="wiener"))
    settle(page)
    assert "blob:" in page.get_attribute("#kernel", "style")
    page.click("text=Paint subject")
    page.check("#erase")
    drag(page, (0, 50))
    page.wait_for_selector("#error >> text=nothing is painted")
    assert page.inner_text("#blur-name") == "No result"
    assert "blob:" not in page.get_attribute("#kernel", "style")
    page.click("#reset")
    page.wait_for_selector("#blur-name >> text=Out of focus")
    assert not page.is_checked("#erase") and page.is_hidden("#error")


def test_a_suggestion_is_taken_as_it_was_shown(page, tune, picture):
    # A measurement's suggestions are quick, since they need no further estimate.
    tifffile.imwrite("in.ome.tif", BLURRED)
    page.goto(tune("in.ome.tif", blur="defocus:radius=1.5", method="wiener"))
    page.click("#actual")
    page.click("#open-likely")
    drag(page, (0, 0))
    page.wait_for_selector("#tiles button.final:nth-child(4)")
    assert len(set(page.locator("#tiles button").all_inner_texts())) == 4
    tile = on_canvas(page, "#tiles button:nth-child(4) canvas")
    page.click("#tiles button:nth-child(4)")
    page.wait_for_selector("#tiles button:nth-child(4)[aria-pressed=true]")
    page.click("#sweep-done")
    page.locator("#divider").press("Home")
    settle(page)
    np.testing.assert_array_equal(on_canvas(page), tile)


def test_amount_blends_the_view_with_the_input(page, tune, picture):
    page.goto(tune(picture(pixels=BLURRED), blur="defocus:radius=3", method="wiener"))
    page.click("#actual")
    page.fill("#amount input[type=number]", "0.25")
    page.locator("#divider").press("Home")
    settle(page)
    whole = restore(BLURRED, blur="defocus:radius=3", method="wiener").image
    np.testing.assert_allclose(on_canvas(page), 0.25 * whole + 0.75 * BLURRED, atol=0.7)
    assert command(page).endswith("--amount 0.25")


def test_the_last_choice_wins_over_one_that_it_rules_out(page, tune, picture):
    page.goto(tune(picture(pixels=BLURRED), method="wiener", streak="60,60"))
    page.select_option("#vary", "yes")
    settle(page)
    assert command(page).endswith("in.png --vary yes --method wiener")
    page.click("#kinds >> text=Soft")
    settle(page)
    assert ("--blur gaussian" in (text := command(page)), "--vary" in text) == (True, False)


def test_the_map_tints_what_is_blurred(page, tune, picture):
    Path("field.yaml").write_text(json.dumps({"blur": given_field([[0, 0, 1, 1]], "defocus:radius=3")}))
    page.goto(tune(picture(pixels=BLURRED), "field.yaml", method="wiener"))
    page.click("#actual")
    settle(page)
    plain = on_canvas(page)
    page.click("#map")
    page.wait_for_function("(viewer) => viewer.layers.map", arg=page.evaluate_handle(VIEWER))
    page.wait_for_selector("#map-key")
    settle(page)
    is_tinted = on_canvas(page) != plain
    assert is_tinted[:, 90:].mean() > 0.9 and not is_tinted[:, :40].any()


def test_with_the_keyboard_on_a_narrow_screen(page, tune, picture):
    page.set_viewport_size({"width": 390, "height": 760})
    page.goto(tune(picture(pixels=BLURRED), blur="motion:length=10,angle=30", method="wiener"))
    settle(page)
    assert page.evaluate("document.documentElement.scrollWidth - innerWidth") <= 0
    start = command(page)
    for key in ("1", "]", ",", "o", "Enter"):
        page.keyboard.press(key)
    settle(page)
    assert "--blur motion:length=10.3,angle=31 --only 32,32,64,64" in command(page)
    page.keyboard.press("Control+z")
    page.focus("#divider")
    page.keyboard.press("Home")
    settle(page)
    expected = restore(BLURRED, blur="motion:length=10.3,angle=31", method="wiener").image
    np.testing.assert_array_equal(on_canvas(page), expected)
    page.keyboard.down("b")
    settle(page)
    np.testing.assert_array_equal(on_canvas(page), BLURRED)
    page.keyboard.up("b")

    page.fill("#strength input[type=number]", "500")
    page.keyboard.press("Enter")
    page.wait_for_selector("#error >> text=“Strength”: must be at most 100")
    page.focus("#view")
    page.keyboard.press("r")
    page.wait_for_selector("#error", state="hidden")
    assert command(page) == start


def test_a_stack_has_slices_and_a_stretch(page, tune):
    stack = (beads_and_fibres((10, 40, 40)) + np.eye(40)).astype(np.uint16)
    tifffile.imwrite("stack.tif", stack, imagej=True, metadata={"axes": "ZYX"})
    page.goto(tune("stack.tif", blur="gaussian:sigma=1,sigma-z=1", method="wiener"))
    page.click("#actual")
    page.keyboard.down("b")
    for key, depth in (("1", 5), ("PageUp", 4)):
        page.keyboard.press(key)
        settle(page)
        likeness = [np.corrcoef(on_canvas(page).ravel(), each.ravel())[0, 1] for each in stack]
        assert np.argmax(likeness) == depth
    dim = on_canvas(page).mean()
    page.locator("#lift-range").press("End")
    settle(page)
    assert on_canvas(page).mean() > dim + 10

    def slice_and_lift():
        return [page.input_value(f"{row} input[type=number]") for row in ("#slices", "#lift")]

    # The slider of the stretch still has the focus.
    for key, expected in (("PageUp", ["4", "1000"]), ("Control+z", ["5", "1000"]), ("Control+z", ["5", "8"])):
        page.keyboard.press(key)
        assert slice_and_lift() == expected
    page.click("#reset")
    assert slice_and_lift() == ["6", "8"]


def test_the_page_of_a_comparison(page, deblur, picture):
    deblur("compare", picture(NAME), "--simulate", "--methods", "tv,wiener", "-o", "out")
    page.set_viewport_size({"width": 1280, "height": 900})
    page.goto(Path("out/index.html").absolute().as_uri())

    def views():
        return page.locator(".viewer img").evaluate_all(
            "all => all.map((e) => getComputedStyle(e).transform)"
        )

    page.fill(".zoom", "4")
    page.fill(".split", "70")
    zoomed = views()
    page.locator(".viewer").first.drag_to(page.locator(".viewer").first, target_position={"x": 40, "y": 90})
    assert len(set(zoomed)) == len(set(views())) == 1
    assert zoomed[0].startswith("matrix(4,") and views() != zoomed
    assert "30%" in page.locator(".before").last.evaluate("part => getComputedStyle(part).clipPath")
    page.locator("th button").nth(1).click()
    assert page.locator("tbody td:first-child").all_inner_texts() == ["wiener", "tv"]
    assert page.inner_text("h1") == NAME
    assert page.evaluate("[...document.images].every((image) => image.naturalWidth)")
    page.set_viewport_size({"width": 390, "height": 900})
    assert page.evaluate("document.documentElement.scrollWidth - innerWidth") <= 0


def test_the_page_of_a_folder_shows_whole_pictures_and_what_became_of_them(page, deblur, picture):
    picture("in/sharp.png", photo(128))
    picture("in/wide.png", np.tile(BLURRED[:100], 8))
    Path("in/wide.png.deblur.yaml").write_text("blur: defocus:radius=3\n")
    reports = deblur(
        "restore", "in", "-o", "out/", "--method", "wiener", "--report", "a.html", "-j1", "--json"
    ).reports
    confidence = f"{reports[0]['estimate']['confidence']:.0%}"
    page.goto(Path("a.html").absolute().as_uri())
    sharp, wide = page.locator(".card").all()
    assert sharp.inner_text().split("\n") == [
        "sharp.png",
        "left alone: it looks sharp",
        f"confidence {confidence}",
    ]
    assert "defocus:radius=3" in wide.inner_text()
    shape = wide.locator("img").first.evaluate("image => image.naturalWidth / image.naturalHeight")
    assert shape == pytest.approx(10.24, rel=0.06)
    # A run that resumes still says so.
    deblur("restore", "in", "-o", "out/", "--report", "a.html", "--skip-existing")
    page.reload()
    assert "1 restored, 1 left alone, 0 failed" in page.inner_text("body")
    assert confidence in page.locator("tbody tr").first.inner_text()
