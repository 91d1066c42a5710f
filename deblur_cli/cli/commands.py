"""The commands and their help. Each imports its numerical code only when it runs, so `--help` is quick."""

from __future__ import annotations

import json
from typing import Any

import click

from deblur_cli.base.bundled import SAMPLES
from deblur_cli.base.parsers import word
from deblur_cli.cli import options

_RESTORE = {
    "Blur and noise": options.DEGRADATION,
    "Method": f"method {options.SOLVING} amount",
    "Scoring and simulation": options.SCORING,
    "Output": "output in-place depth quality report no-report json quiet",
    "Settings from files": options.SOURCES,
    "Batches and large images": f"{options.BATCH} tile memory scheduler",
}
_RESTORE_EXAMPLES = """\b
Examples:
  deblur restore photo.jpg
  deblur restore in.png --blur motion:length=15,angle=30 --strength 1.5
  deblur restore scans/ -o restored/ --psf psf.tif --report all.csv
  deblur restore sharp.png --method rn --config simulate/defocus
"""


@click.command(cls=options.Grouped, groups=_RESTORE, epilog=_RESTORE_EXAMPLES)
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="IN...")
def restore(inputs: tuple[str, ...], **given: Any) -> int:
    """Restore blurred images: files, folders, patterns, or - for standard input."""
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.restore import Restore

    return run_command(Restore(given["in_place"]), inputs, given)


_COMPARE = {
    "Methods": f"methods method {options.SOLVING}",
    "Blur and noise": options.DEGRADATION,
    "Scoring and simulation": f"{options.SCORING} draws",
    "Output": "output depth report no-report json quiet",
    "Settings from files": options.SOURCES,
    "Batches and large images": f"{options.BATCH} tile memory",
}
_COMPARE_EXAMPLES = """\b
Examples:
  deblur compare
  deblur compare blurred.png --blur defocus:radius=4 --methods wiener,tv,learned
  deblur compare sharp.png --simulate --methods all --draws 3
  deblur compare satellite.png --config papers/morini2010
"""


@click.command(cls=options.Grouped, groups=_COMPARE, epilog=_COMPARE_EXAMPLES)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="[IN...]")
def compare(inputs: tuple[str, ...], **given: Any) -> int:
    """Run several methods on the same input, and write a table, pictures and a page.

    With no input it runs on a bundled sample. The results go to the folder IN.compare.
    """
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.compare import Compare

    if not inputs:
        inputs, given["output"] = (str(SAMPLES / "camera.png"),), given["output"] or "camera.compare"
    return run_command(Compare(), inputs, given)


_SIMULATE = {
    "Blur and noise": "blur psf noise boundary light curve full-scale quantize seed",
    "Output": "output depth quality json quiet",
    "Settings from files": options.SOURCES,
    "Batches": options.BATCH,
}
_SIMULATE_EXAMPLES = """\b
Examples:
  deblur simulate sharp.png -o blurred.png --blur gaussian:sigma=2 --noise 1%
  deblur simulate sharp/ -o blurred/ --config simulate/motion
"""


@click.command(cls=options.Grouped, groups=_SIMULATE, epilog=_SIMULATE_EXAMPLES)
@click.argument("inputs", nargs=-1, required=True, type=options.PATH, metavar="IN...")
def simulate(inputs: tuple[str, ...], **given: Any) -> int:
    """Blur sharp images and add noise. Each output gets a sidecar that says how.

    With no blur or noise given, it uses defocus:radius=3 and 1%.
    """
    if not given["output"]:
        raise click.UsageError("simulate needs -o FILE or -o FOLDER/.")
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.simulate import Simulate

    return run_command(Simulate(), inputs, given)


_ESTIMATE = {
    "What to look for": "blur vary region only streak light curve noise mask full-scale config",
    "Output": "output map candidates overwrite json quiet",
    "Ranking a shoot": "report rate recursive jobs",
}
_ESTIMATE_EXAMPLES = """\b
Examples:
  deblur estimate pages/ --rate --report sheet.html
  deblur estimate photo.jpg --candidates
  deblur estimate photo.jpg --map blur.png
  deblur estimate car.jpg --blur motion --region 410,620,300,120
  deblur estimate field.fits --blur stars -o psf.fits
"""


@click.command(cls=options.Grouped, groups=_ESTIMATE, epilog=_ESTIMATE_EXAMPLES)
@click.argument("inputs", nargs=-1, type=options.PATH, metavar="IN...")
def estimate(inputs: tuple[str, ...], **given: Any) -> int:
    """Find the blur and the noise from the picture alone, or rank several pictures, sharpest first.

    -o writes the PSF (.csv, .npy, .tif, .fits, .png), or a .yaml config for `restore --config`.
    Several photographs are only measured, which is far quicker; --blur auto estimates each in full.
    """
    if not inputs and given["candidates"]:
        # In `estimate --candidates photo.jpg` the file is the input.
        inputs, given["candidates"] = (given["candidates"],), ""
    if not inputs:
        raise click.UsageError("Missing argument 'IN'.")
    from deblur_cli.cli.running import run_command
    from deblur_cli.jobs.commands.estimate import Estimate

    return run_command(Estimate(given["candidates"], given["map"], given["rate"]), inputs, given)


_METHODS_EXAMPLES = """\b
Examples:
  deblur methods
  deblur methods rn
"""


@click.command(epilog=_METHODS_EXAMPLES)
@click.argument("name", required=False, shell_complete=options.completer(options.method_names))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object per method.")
def methods(name: str | None, as_json: bool) -> None:
    """List the methods and what they support, or show one method's --set keys."""
    from deblur_cli.cli.catalogue import method_record, show_all, show_one
    from deblur_cli.methods.registry import find_method, load_methods

    chosen, faults = ({name: find_method(word(name))}, []) if name else load_methods()
    if as_json:
        click.echo("\n".join(json.dumps(method_record(method)) for method in chosen.values()))
    elif name:
        show_one(chosen[name])
    else:
        show_all(chosen.values())
    for fault in faults:
        click.echo(f"warning: {options.printable(fault)}", err=True)
