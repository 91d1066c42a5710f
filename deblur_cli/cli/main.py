"""The `deblur` program."""

from __future__ import annotations

import os
import sys
from collections.abc import Sequence

import click

from deblur_cli.base.errors import DeblurError, reason, remedy
from deblur_cli.base.version import __version__
from deblur_cli.cli.commands import compare, estimate, methods, restore, simulate
from deblur_cli.cli.options import printable
from deblur_cli.cli.process import guard_streams, single_interrupts
from deblur_cli.cli.tune import tune

INTERRUPTED = 130
_EXAMPLES = """\b
Examples:
  deblur restore photo.jpg                  find the blur and remove it
  deblur restore in.png --blur defocus:radius=3
  deblur tune photo.jpg                     adjust it by eye, in the browser
  deblur compare                            the methods side by side, on a sample
"""


@click.group(
    commands=[restore, compare, simulate, estimate, tune, methods],
    context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 100},
    epilog=_EXAMPLES,
)
@click.version_option(__version__, prog_name="deblur")
def cli() -> None:
    """Restore blurred images by deconvolution."""


def run(arguments: Sequence[str] | None = None) -> int:
    """Run a command line, and return its exit status. Every failure is one line on stderr."""
    arguments = list(sys.argv[1:] if arguments is None else arguments)
    try:
        status = cli.main(
            arguments or ["--help"], "deblur", standalone_mode=False, obj=arguments, windows_expand_args=False
        )
        return status or 0
    except DeblurError as error:
        message, status = str(error), error.exit_status
    except click.ClickException as error:
        message, status = f"{error.format_message()} See --help.", error.exit_code
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        message, status = f"{place}{reason(error)}; {remedy(error)}", 1
    except (click.Abort, KeyboardInterrupt):
        click.echo("interrupted; --skip-existing carries on from here", err=True)
        return INTERRUPTED
    click.echo(f"error: {printable(message)}", err=True)
    return status


def main() -> None:
    """Set up the process, run the command line, and exit."""
    # Work is spread over tiles or files, so BLAS must not spread it too.
    for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"):
        os.environ.setdefault(name, "1")
    guard_streams()
    with single_interrupts():
        status = run()
    sys.exit(status)
