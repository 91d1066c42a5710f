"""`deblur estimate`."""

from __future__ import annotations

from typing import Any

import click

from deblur_cli.cli import options

GROUPS = {
    "What to look for": "blur vary region only streak light curve noise mask full-scale config",
    "Output": "output map candidates overwrite json quiet",
    "Ranking a shoot": "report rate recursive jobs",
}


@click.command(cls=options.Grouped, groups=GROUPS)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="IN...")
def estimate(inputs: tuple[str, ...], **given: Any) -> int:
    """Find the blur and the noise from the picture alone, or rank several pictures, sharpest first.

    -o writes the PSF (.csv, .npy, .tif, .fits, .png), or a .yaml config for `restore --config`.
    Several photographs are only measured, which is far quicker; --blur auto estimates each in full.

    \b
    Examples:
      deblur estimate pages/ --rate --report sheet.html
      deblur estimate photo.jpg --candidates
      deblur estimate photo.jpg --map blur.png
      deblur estimate car.jpg --blur motion --region 410,620,300,120
      deblur estimate field.fits --blur stars -o psf.fits
    """
    if not inputs and given["candidates"]:
        # In `estimate --candidates photo.jpg` the file is the input.
        inputs, given["candidates"] = (given["candidates"],), ""
    if not inputs:
        raise click.UsageError("Missing argument 'IN'.")
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.estimate import Estimate

    return run_command(Estimate(given["candidates"], given["map"], given["rate"]), inputs, given)
