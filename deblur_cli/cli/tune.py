"""The command `deblur tune`, which serves the tuning page."""

from __future__ import annotations

import contextlib
import os
import tempfile
import threading
import time
import webbrowser
from pathlib import Path
from typing import Any

import click

from deblur_cli.base.errors import about
from deblur_cli.base.parallel import reuse_freed_memory
from deblur_cli.base.parsers import integer
from deblur_cli.cli import options

_GROUPS = {
    "The page": "no-browser port jobs",
    "Where to start": options.DEGRADATION.removesuffix("frames keep") + "method strength grain guard bounds",
    "Saving": "amount output depth quality overwrite memory",
    "Settings from files": options.SOURCES,
}
_EXAMPLES = """\b
Examples:
  deblur tune photo.jpg
  deblur tune stack.ome.tif --psf bead.tif --no-browser --port 8050
"""


@click.command(cls=options.Grouped, groups=_GROUPS, epilog=_EXAMPLES)
@click.argument("image", type=options.PATH, metavar="IN")
def tune(image: str, **given: Any) -> None:
    """Adjust the restoration by eye, on a page that only this machine can open.

    The page saves the result, and gives the command that repeats it. Ctrl-C ends it.
    """
    from deblur_cli.web.choices import Start
    from deblur_cli.web.server import serving
    from deblur_cli.web.tuning import open_tuning

    reuse_freed_memory()
    with about("--port"):
        port = integer(0, 65535)(given["port"] or 0)
    flags = options.setting_flags(given)
    start = Start(image, flags, given["config"], given["sidecar"], given["output"], given["overwrite"])
    with (
        open_tuning(start, options.cores_allowed(given)) as tuning,
        serving(tuning, port) as (address, lanes),
    ):
        click.echo(address)
        click.echo("Open this address to tune the picture. Ctrl-C ends it.", err=True)
        with contextlib.suppress(KeyboardInterrupt), contextlib.ExitStack() as stack:
            if not given["no_browser"]:
                _open_browser(address, Path(stack.enter_context(tempfile.TemporaryDirectory())))
            # On Windows, Ctrl-C reaches a sleep but not a lock.
            while True:
                time.sleep(60)
    if lanes.running:
        # An estimate cannot be stopped, and a network that runs while Python shuts down would abort it.
        os._exit(0)


def _open_browser(address: str, private_folder: Path) -> None:
    """Open a file that redirects to the address, since other users can read a browser's command line."""
    redirect = private_folder / "deblur-tune.html"
    redirect.write_text(f'<!doctype html><meta http-equiv="refresh" content="0;url={address}">', "utf-8")
    # Some browsers do not return until they are closed.
    threading.Thread(target=webbrowser.open, args=[redirect.as_uri()], daemon=True).start()
