"""`deblur simulate`."""

from __future__ import annotations

from typing import Any

import click

from deblur_cli.cli import options

GROUPS = {
    "Blur and noise": "blur psf noise boundary light curve full-scale quantize seed",
    "Output": "output depth quality json quiet",
    "Settings from files": options.SOURCES,
    "Batches": options.BATCH,
}


@click.command(cls=options.Grouped, groups=GROUPS)
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="IN...")
def simulate(inputs: tuple[str, ...], **given: Any) -> int:
    """Blur sharp images and add noise. Each output gets a sidecar that says how.

    With no blur or noise given, it uses defocus:radius=3 and 1%.

    \b
    Examples:
      deblur simulate sharp.png -o blurred.png --blur gaussian:sigma=2 --noise 1%
      deblur simulate sharp/ -o blurred/ --config simulate/motion
    """
    if not given["output"]:
        raise click.UsageError("simulate needs -o FILE or -o FOLDER/.")
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.simulate import Simulate

    return run_command(Simulate(), inputs, given)
