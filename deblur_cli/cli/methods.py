"""`deblur methods`."""

from __future__ import annotations

import json
from typing import Any

import click

from deblur_cli.cli.options import completer
from deblur_cli.methods.registry import FEATURES, METHODS, Method, find_method
from deblur_cli.settings.method_options import keys_of
from deblur_cli.settings.values import word


@click.command()
@click.argument("name", required=False, shell_complete=completer(lambda: METHODS))
@click.option("--json", "as_json", is_flag=True, help="Print one JSON object per method.")
def methods(name: str | None, as_json: bool) -> None:
    """List the methods and what they support, or show one method's --set keys.

    \b
    Examples:
      deblur methods
      deblur methods rn
    """
    chosen = [find_method(word(name))] if name else list(METHODS.values())
    if as_json:
        click.echo("\n".join(json.dumps(described(method)) for method in chosen))
    elif name:
        _show_one(described(chosen[0]))
    else:
        _show_all()


def described(method: Method) -> dict[str, Any]:
    keys = keys_of(method.module.Options)
    return {
        "name": method.name,
        "summary": method.summary,
        "source": method.source,
        "has_lambda": method.rule is not None,
        "scale": method.scale,
        "supports": [feature for feature in FEATURES if feature not in method.lacks],
        "set": {key: {"default": each.default, "help": each.metadata["help"]} for key, each in keys.items()},
    }


def _show_all() -> None:
    from rich.table import Table

    from deblur_cli.cli.display import plain_console

    console = plain_console()
    table = Table("Method", "Good for", "Lambda", "Cannot use", box=None, header_style="bold", pad_edge=False)
    table.add_row("auto", "learned for photographs, rl for stars and 3-D stacks, tv for other measurements")
    for method in METHODS.values():
        table.add_row(
            method.name,
            method.summary,
            "yes" if method.rule else "-",
            ", ".join(FEATURES[each] for each in method.lacks) or "-",
        )
    console.print(table)
    console.print(f"\nApart from the last column, every method takes {', '.join(FEATURES.values())}.")
    console.print("`deblur methods NAME` shows a method's --set keys.")


def _show_one(method: dict[str, Any]) -> None:
    from rich.table import Table

    from deblur_cli.cli.display import plain_console

    console = plain_console()
    console.print(f"{method['name']}: {method['summary']}", style="bold")
    weight = (
        "Lambda, --set values and the objective" if method["has_lambda"] else "It has no lambda. --set values"
    )
    lines = [
        method["source"],
        f"{weight} are for pixels in 0..{method['scale']:g}.",
        f"It takes {', '.join(FEATURES[each] for each in method['supports'])}.\n",
    ]
    console.print("\n".join(filter(None, lines)))
    table = Table("--set", "Default", "Meaning", box=None, header_style="bold", pad_edge=False)
    for key, about in method["set"].items():
        default = about["default"]
        table.add_row(
            key,
            f"{default:g}" if isinstance(default, float) else str(default).lower().strip("()"),
            about["help"],
        )
    console.print(table if method["set"] else "It has no --set keys.")
