"""What `deblur methods` shows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from deblur_cli.cli.display import plain_console
from deblur_cli.cli.wording import plain_table
from deblur_cli.methods.choice import AUTO_SUMMARY
from deblur_cli.methods.method import FEATURES, Method
from deblur_cli.methods.options import keys_of


def method_record(method: Method) -> dict[str, Any]:
    """Return a method's facts and `--set` keys, as `deblur methods --json` prints them."""
    keys = keys_of(method.options)
    return {
        "name": method.name,
        "summary": method.summary,
        "source": method.source,
        "has_lambda": method.weight is not None,
        "scale": method.scale,
        "supports": [feature for feature in FEATURES if feature not in method.lacks],
        "set": {key: {"default": each.default, "help": each.metadata["help"]} for key, each in keys.items()},
    }


def show_all(methods: Iterable[Method]) -> None:
    """Print a table of the methods."""
    console, table = plain_console(), plain_table("Method", "Good for", "Lambda", "Cannot use")
    table.add_row("auto", AUTO_SUMMARY)
    for method in methods:
        lacks = ", ".join(FEATURES[each] for each in method.lacks)
        table.add_row(method.name, method.summary, "yes" if method.weight else "-", lacks or "-")
    console.print(table)
    console.print(f"\nApart from the last column, every method takes {', '.join(FEATURES.values())}.")
    console.print("`deblur methods NAME` shows a method's --set keys.")


def show_one(method: Method) -> None:
    """Print one method's source, scale, features and `--set` keys."""
    console, table = plain_console(), plain_table("--set", "Default", "Meaning")
    console.print(f"{method.name}: {method.summary}", style="bold")
    if method.source:
        console.print(method.source)
    scaled = "Lambda, --set values and the objective" if method.weight else "It has no lambda. --set values"
    console.print(f"{scaled} are for pixels in 0..{method.scale:g}.")
    console.print(f"It takes {', '.join(FEATURES[each] for each in FEATURES if each not in method.lacks)}.\n")
    for key, each in keys_of(method.options).items():
        table.add_row(key, str(each.default).lower().removesuffix(".0").strip("()"), each.metadata["help"])
    console.print(table if table.rows else "It has no --set keys.")
