"""Train one model: `python -m training MODEL --data DIR --out DIR --device D`.

The weights go to OUT/weights, which begins as a copy of the package's. Run again, a training resumes.
"""

from __future__ import annotations

import os
import shutil
from importlib.resources import files
from pathlib import Path

import click

# The usual number of steps of each model. For `lambda`, `intent` and `verdict` they are pictures.
STEPS = {
    "noise": 20000,
    "lambda": 500,
    "prior": 45000,
    "refiner": 7000,
    "restorer": 68000,
    "scorer": 30000,
    "intent": 2000,
    "verdict": 748,
}


@click.command(help=__doc__)
@click.argument("model", type=click.Choice(list(STEPS)))
@click.option(
    "--data", type=click.Path(file_okay=False, path_type=Path), required=True, help="Sharp pictures."
)
@click.option("--download", is_flag=True, help="First fetch the model card's pictures and fonts into --data.")
@click.option(
    "--out", type=click.Path(file_okay=False, path_type=Path), required=True, help="For all results."
)
@click.option("--device", default="cpu", help="PyTorch's name for it, such as cuda.")
@click.option("--steps", type=click.IntRange(1), help="Fewer than usual make a trial, on fewer examples.")
@click.option("--seed", default=0)
def main(
    model: str, data: Path, download: bool, out: Path, device: str, steps: int | None, seed: int
) -> None:
    """Point the package and PyTorch at the folder and the device, and then train."""
    shipped, weights = Path(str(files("deblur_cli"))) / "weights", out / "weights"
    if weights.resolve() == shipped.resolve():
        raise click.UsageError("--out would overwrite the package's weights; name another folder")
    if not (download or data.is_dir()):
        raise click.UsageError(f"--data: {data} is no folder; name one, or add --download")
    if not weights.exists():
        shutil.copytree(shipped, weights)
    os.environ["DEBLUR_WEIGHTS"] = str(weights)

    import torch

    torch.set_default_device(device)
    torch.set_flush_denormal(True)
    torch.manual_seed(seed)
    # Modules place their constants, and find their weights, as they are imported.
    from training import recipes, sources

    if download:
        sources.download(data)
    steps = steps or STEPS[model]
    recipes.RECIPES[model](recipes.Run(data, out, steps, min(steps / STEPS[model], 1), seed))


main()
