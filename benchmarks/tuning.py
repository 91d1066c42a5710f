"""How soon `deblur tune` shows a change to a 24 MP photograph: `python -m benchmarks.tuning [BLUR]`.

It drives the page in Chromium with a 512×512 view at 100%, and times each move of the size slider
until the draft and the final form are drawn. It needs the `test` extra and Chromium.
"""

from __future__ import annotations

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import psutil
from PIL import Image
from playwright.sync_api import Page, sync_playwright
from skimage import data

from deblur_cli import simulate
from deblur_cli.base.types import Array

BLUR = "defocus:radius=4"
CHANGES = 9
SIDE = 512
# Moves the slider, and gives the seconds until the new draft is drawn, and then the final form.
# While a slider is held only drafts are made.
CHANGE = """async (isHeld) => {
  const { layers } = await import("./static/viewer.js");
  const slider = document.getElementById("size-range");
  const old = new Set(layers.after), began = performance.now();
  const until = async (isDone) => {
    while (!isDone()) await new Promise((done) => setTimeout(done, 2));
    await new Promise(requestAnimationFrame);
    return (performance.now() - began) / 1000;
  };
  slider.valueAsNumber += 0.004;
  slider.dispatchEvent(new Event(isHeld ? "input" : "change"));
  const draft = await until(() => !layers.after.some((piece) => old.has(piece)));
  return [draft, isHeld || await until(() => document.body.ariaBusy === "false")];
}"""


def photograph(path: Path, blur: str) -> None:
    """A 6000×4000 colour JPEG from a camera, so that it is restored in linear light and keeps its grain."""
    tile = simulate(data.coffee(), blur=blur, light="linear").image
    assert tile is not None
    exif = Image.Exif()
    exif.update({0x010F: "A maker", 0x0110: "A camera"})
    Image.fromarray(np.pad(tile, [(0, 3600), (0, 5400), (0, 0)], "symmetric")).save(
        path, quality=95, exif=exif
    )


def changes(page: Page, server: psutil.Process, is_held: bool) -> tuple[Array, float]:
    """The times of each change, and the server's mean processor time."""
    before = sum(server.cpu_times()[:2])
    times = [page.evaluate(CHANGE, is_held) for _ in range(CHANGES)]
    return np.array(times), (sum(server.cpu_times()[:2]) - before) / CHANGES


def main(blur: str = BLUR) -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as playwright:
        photograph(path := Path(folder, "photo.jpg"), blur)
        words = [sys.executable, "-m", "deblur_cli", "tune", path, "--blur", blur, "--no-browser", "-j", "2"]
        with psutil.Popen(words, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL, text=True) as server:
            try:
                page = playwright.chromium.launch(executable_path=shutil.which("chromium")).new_page()
                page.goto(server.stdout.readline())
                page.locator("main").evaluate(f"main => main.style.width = main.style.height = '{SIDE}px'")
                page.click("#actual")
                page.wait_for_selector("body[aria-busy=false]", timeout=120_000)
                (times, whole), (_, drafting) = changes(page, server, False), changes(page, server, True)
            finally:
                server.terminate()
    print("| Seconds from a change | Median | Least | Most | Server's processor time |")
    print("|---|---|---|---|---|")
    for name, each, used in zip(("Draft", "Final form"), times.T, (drafting, whole), strict=True):
        print(f"| {name} | {np.median(each):.3f} | {each.min():.3f} | {each.max():.3f} | {used:.3f} |")


if __name__ == "__main__":
    main(*sys.argv[1:])
