"""`deblur methods`."""

from __future__ import annotations

import json

import click

from deblur_cli.cli.options import completer, method_names, printable
from deblur_cli.settings.values import word


@click.command()
@click.argument("name", required=False, shell_complete=completer(method_names))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object per method.")
def methods(name: str | None, as_json: bool) -> None:
    """List the methods and what they support, or show one method's --set keys.

    \b
    Examples:
      deblur methods
      deblur methods rn
    """
    from deblur_cli.cli.catalogue import described, show_all, show_one
    from deblur_cli.methods.registry import find_method, load_methods

    chosen, faults = ({name: find_method(word(name))}, []) if name else load_methods()
    if as_json:
        click.echo("\n".join(json.dumps(described(method)) for method in chosen.values()))
    elif name:
        show_one(chosen[name])
    else:
        show_all(chosen.values())
    for fault in faults:
        click.echo(f"warning: {printable(fault)}", err=True)
