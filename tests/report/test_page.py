import html
import json
import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import pytest

from tests.scenes import photo

BROWSER = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
NAME = "<img src=x onerror=alert(1)>&.png" if os.name == "posix" else "a&amp;.png"
# Drives the page as a user would, and leaves what it saw in the title.
VISIT = """<script>addEventListener("load", () => {
  const all = (selector) => [...document.querySelectorAll(selector)];
  const set = (selector, value) => {
    all(selector)[0].value = value;
    all(selector)[0].dispatchEvent(new Event("input"));
  };
  const views = () => all(".viewer img").map((image) => getComputedStyle(image).transform);
  set(".zoom", 4); set(".split", 70);
  const zoomed = views();
  for (const [type, clientX] of [["pointerdown", 100], ["pointermove", 140], ["pointerup", 140]])
    all(".viewer")[0].dispatchEvent(new PointerEvent(type, { clientX }));
  all("th button")[1].click();
  document.title = JSON.stringify({
    zoomed, panned: views(), clips: all(".before").map((part) => getComputedStyle(part).clipPath),
    order: all("tbody tr").map((row) => row.cells[0].textContent), heading: all("h1")[0].textContent,
    broken: all("img").filter((image) => !image.naturalWidth).length,
    overflow: document.documentElement.scrollWidth - innerWidth,
  });
});</script>"""


@pytest.mark.skipif(BROWSER is None, reason="needs Chromium")
@pytest.mark.parametrize("width", [1280, 390])
def test_the_page_works_in_a_browser(deblur, picture, tmp_path, width):
    deblur("compare", picture(NAME), "--simulate", "--methods", "tv,wiener", "-o", "out")
    Path("visit.html").write_text(Path("out/index.html").read_text("utf-8") + VISIT, "utf-8")
    flags = [
        "--headless",
        "--disable-gpu",
        "--no-first-run",
        "--disable-background-networking",
        "--disable-component-update",
        "--disable-sync",
    ]
    flags += ["--no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    flags += [f"--user-data-dir={tmp_path / 'profile'}", f"--window-size={width},900", "--dump-dom"]
    dom = subprocess.run(
        [BROWSER, *flags, (tmp_path / "visit.html").as_uri()],
        capture_output=True,
        text=True,
        check=True,
        timeout=120,
    ).stdout
    seen = json.loads(html.unescape(re.search("<title>(.*?)</title>", dom)[1]))
    assert (seen["heading"], seen["order"], seen["broken"]) == (NAME, ["wiener", "tv"], 0)
    assert len(set(seen["zoomed"])) == len(set(seen["panned"])) == 1
    assert seen["zoomed"][0].startswith("matrix(4,")
    assert seen["panned"] != seen["zoomed"]
    assert all("30%" in clip for clip in seen["clips"])
    assert seen["overflow"] <= 0


def test_a_large_image_gives_a_light_self_contained_page(deblur, picture):
    deblur(
        "restore",
        picture(pixels=np.tile(photo(256), (6, 6))),
        "--blur",
        "box:size=2",
        "--method",
        "wiener",
        "--report",
        "a.html",
    )
    page = Path("a.html").read_text("utf-8")
    assert len(page) < 2e6
    assert all(source.startswith("data:") for source in re.findall(r'(?:src|href)="([^"]*)', page))
    assert "deblur restore in.png --blur box:size=2" in page
