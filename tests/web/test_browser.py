"""The pages, driven as a user would."""

import io
import json
import os
import shlex
from pathlib import Path

import imageio.v3 as iio
import numpy as np
import pytest
import tifffile

from deblur_cli import restore
from deblur_cli.jobs.attempt import run_job
from deblur_cli.psf import families
from tests.scenes import beads_and_fibres, given_field, observe, photo

NAME = "<img src=x onerror=alert(1)>&.png" if os.name == "posix" else "a&amp;.png"
VIEWER = "import('./static/viewer.js')"
BLURRED, SHARP = observe(photo(134), families.defocus(3), 1)


def settle(page):
    page.wait_for_selector("body[aria-busy=false]")
    page.evaluate("new Promise(requestAnimationFrame)")


def on_canvas(page):
    """The grey picture that is shown at 100%, without the empty screen around it."""
    png = page.evaluate("""async () => {
      const blob = await new Promise((done) => document.getElementById("view").toBlob(done));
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
        radii = np.array(tiles.evaluate_all("tiles => tiles.map((tile) => +tile.value)"))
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
        page.click("#share")
    before, after = np.split(iio.imread(download.value.path(), extension=".jpg")[40:, :, 0].astype(int), 2, 1)
    assert np.std(before[:, :128] - BLURRED[40:]) < 2 > np.std(after[:, -128:] - saved[40:])

    page.fill("#path", NAME)
    page.click("#save")
    page.wait_for_selector("#saved >> text=this run reads it")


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
    page.wait_for_selector("#error >> text=--strength: must be at most 100")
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
