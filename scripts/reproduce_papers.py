"""Print the published figures beside ours: `python scripts/reproduce_papers.py satellite.png`."""

from __future__ import annotations

import json
import subprocess
import sys
import tempfile

# Config, the flags of each run, and each method's published PSNR in those runs.
EXPERIMENTS = [
    (
        "morini2010",
        ["--noise 1 --lambda 0.02", "--noise 2 --lambda 0.03", "--noise 3 --lambda 0.05"],
        {"projection": [29.63, 26.81, 26.55], "in": [34.40, 31.45, 30.00], "rn": [34.37, 31.43, 29.98]},
    ),
    (
        "morini2010-splitting",
        ["--noise 1 --lambda 0.03", "--noise 2 --lambda 0.06", "--noise 3 --lambda 0.09"],
        {"projection": [28.58, 26.86, 26.27], "rn": [34.34, 31.22, 29.65]},
    ),
    (
        "chan2012",
        ["--noise 3", "--noise 5", "--noise 7"],
        {"projection": [27.91, 26.86, 25.65], "admm1": [28.97, 28.54, 27.91], "admm2": [28.93, 28.52, 27.91]},
    ),
    (
        "morigi2011",
        [""],
        {
            f"{method}-{levels}": [value]
            for method, row in (("multilevel", (22.75, 22.98, 22.99)), ("hybrid", (25.51, 25.70, 25.81)))
            for levels, value in enumerate(row, 1)
        },
    ),
]


def main(image: str) -> None:
    print("| Config | Method | Published dB | Ours dB | Newton steps |\n|---|---|---|---|---|")
    for config, runs, published in EXPERIMENTS:
        methods = ",".join(dict.fromkeys(label.split("-")[0] for label in published))
        rows = [_compare(image, config, f"{flags} --methods {methods}") for flags in runs]
        for label, figures in published.items():
            columns = (
                (figures, ".2f"),
                ([row[label]["psnr"] for row in rows], ".2f"),
                ([row[label]["newton_steps"] for row in rows], ".0f"),
            )
            cells = [
                " / ".join(format(value, form) for value in values) if any(values) else ""
                for values, form in columns
            ]
            print(f"| {config} | {label} | {' | '.join(cells)} |", flush=True)


def _compare(image: str, config: str, flags: str) -> dict[str, dict[str, float]]:
    with tempfile.TemporaryDirectory() as folder:
        command = [
            sys.executable,
            "-m",
            "deblur_cli",
            "compare",
            image,
            "--config",
            f"papers/{config}",
            "-o",
            folder,
        ]
        done = subprocess.run(
            [*command, "--json", "--quiet", *flags.split()], capture_output=True, check=True
        )
    return {report["label"]: report for report in map(json.loads, done.stdout.splitlines())}


if __name__ == "__main__":
    main(*sys.argv[1:])
