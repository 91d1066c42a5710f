"""Score `deblur restore` with nothing given on simulated and finished pictures of held-back scenes.

It prints each kind's gain in dB, and how often the verdicts at each confidence are right.
"""

from __future__ import annotations

import itertools
import json
import shlex
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

import click
import numpy as np
from PIL import ExifTags, Image

from training.cases import FINISHED, LEAST_GAIN, Case, case, needs_restoring
from training.scenes import Scenes

_CONFIDENCES = (0, 0.7, 0.9, 1.01)


@dataclass(frozen=True)
class Score:
    """The outcome for one picture. `change` is in grey levels, root mean square."""

    kind: str
    gain: float
    change: float
    confidence: float
    is_right: bool


@click.command(help=__doc__)
@click.option("--data", type=click.Path(path_type=Path), default="training/data", help="As for training.")
@click.option("--count", default=144, help="Pictures. Every 48 hold each kind.")
@click.option(
    "--program", default=f"{shlex.quote(sys.executable)} -m deblur_cli", help="The deblur to score."
)
@click.option("--keep", type=click.Path(path_type=Path), help="A folder for the pictures, to look at.")
def main(data: Path, count: int, program: str, keep: Path | None) -> None:
    """Make the cases, restore them in one batch, and print two Markdown tables."""
    with tempfile.TemporaryDirectory() as scratch:
        folder = keep or Path(scratch)
        (folder / "in").mkdir(parents=True, exist_ok=True)
        scenes = Scenes(data, folder, held_back=True, share=0.1)
        cases = {f"{number:03}": case(scenes, number) for number in range(count)}
        for name, each in cases.items():
            exif = Image.Exif()
            exif.update(
                {ExifTags.Base.Make: "Simulated", ExifTags.Base.Model: "Camera"} if each.has_exif else {}
            )
            Image.fromarray(each.source.pixels).save(folder / "in" / f"{name}.png", exif=exif)
        command = [
            *shlex.split(program),
            "restore",
            folder / "in",
            "-o",
            f"{folder / 'out'}/",
            "--json",
            "--quiet",
        ]
        reports = map(
            json.loads, subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
        )
        scores = [_score(cases[Path(report["input"]).stem], report) for report in reports]
    print("| Kind | Pictures | Changed | Gain | Least | Worse |\n|---|---|---|---|---|---|")
    for kind in sorted({each.kind for each in scores}, key=lambda kind: (kind in FINISHED, kind)):
        gains = np.array([each.gain for each in scores if each.kind == kind])
        changed = sum(each.change > 0 for each in scores if each.kind == kind)
        worse = np.count_nonzero(gains < -LEAST_GAIN)
        print(f"| {kind} | {len(gains)} | {changed} | {gains.mean():.2f} | {gains.min():.2f} | {worse} |")
    print("\n| Confidence | Verdicts | Right |\n|---|---|---|")
    for low, high in itertools.pairwise(_CONFIDENCES):
        among = [each.is_right for each in scores if low <= each.confidence < high]
        print(f"| {low:.0%} to {min(high, 1):.0%} | {len(among)} | {sum(among)} |")


def _score(case: Case, report: dict) -> Score:
    restored = np.moveaxis(np.atleast_3d(np.asarray(Image.open(report["output"]))), 2, 0) / np.float32(255)
    gain, estimate = case.gain(restored), report["estimate"]
    is_blurred = needs_restoring(case.kind, case.kernel)
    right = {"found": is_blurred and gain > LEAST_GAIN, "not found": is_blurred, "sharp": not is_blurred}
    change = 255 * float(np.sqrt(np.mean((restored - case.data) ** 2)))
    return Score(case.kind, gain, round(change, 2), estimate["confidence"], right[estimate["verdict"]])


if __name__ == "__main__":
    main()
