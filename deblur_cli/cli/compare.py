"""`deblur compare`."""

from __future__ import annotations

from typing import Any

import click

from deblur_cli.base.bundled import SAMPLES
from deblur_cli.cli import options

GROUPS = {
    "Methods": f"methods method {options.SOLVING}",
    "Blur and noise": options.DEGRADATION,
    "Scoring and simulation": f"{options.SCORING} draws",
    "Output": "output depth report no-report json quiet",
    "Settings from files": options.SOURCES,
    "Batches and large images": f"{options.BATCH} tile memory",
}


@click.command(cls=options.Grouped, groups=GROUPS)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[IN...]")
def compare(inputs: tuple[str, ...], **given: Any) -> int:
    """Run several methods on the same input, and write a table, pictures and a page.

    With no input it runs on a bundled sample. The results go to the folder IN.compare.

    \b
    Examples:
      deblur compare
      deblur compare blurred.png --blur defocus:radius=4 --methods wiener,tv,learned
      deblur compare sharp.png --simulate --methods all --draws 3
      deblur compare satellite.png --config papers/morini2010
    """
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.compare import Compare

    if not inputs:
        inputs, given["output"] = (str(SAMPLES / "camera.png"),), given["output"] or "camera.compare"
    return run_command(Compare(), inputs, given)
