"""`deblur restore`."""

from __future__ import annotations

from typing import Any

import click

from deblur_cli.cli import options

GROUPS = {
    "Blur and noise": options.DEGRADATION,
    "Method": f"method {options.SOLVING} amount",
    "Scoring and simulation": options.SCORING,
    "Output": "output in-place depth quality report no-report json quiet",
    "Settings from files": options.SOURCES,
    "Batches and large images": f"{options.BATCH} tile memory scheduler",
}


@click.command(cls=options.Grouped, groups=GROUPS)
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="IN...")
def restore(inputs: tuple[str, ...], **given: Any) -> int:
    """Restore blurred images: files, folders, patterns, or - for standard input.

    \b
    Examples:
      deblur restore photo.jpg
      deblur restore in.png --blur motion:length=15,angle=30 --strength 1.5
      deblur restore scans/ -o restored/ --psf psf.tif --report all.csv
      deblur restore sharp.png --method rn --config simulate/defocus
    """
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.restore import Restore

    return run_command(Restore(given["in_place"]), inputs, given)
