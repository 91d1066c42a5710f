"""What `deblur methods` shows."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

from rich.table import Table

from deblur_cli.cli.display import plain_console
from deblur_cli.methods.choice import AUTO_SUMMARY
from deblur_cli.methods.method import FEATURES, Method
from deblur_cli.methods.options import keys_of


def described(method: Method) -> dict[str, Any]:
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
    console = plain_console()
    table = Table("Method", "Good for", "Lambda", "Cannot use", box=None, header_style="bold", pad_edge=False)
    table.add_row("auto", AUTO_SUMMARY)
    for method in methods:
        table.add_row(
            method.name,
            method.summary,
            "yes" if method.weight else "-",
            ", ".join(FEATURES[each] for each in method.lacks) or "-",
        )
    console.print(table)
    console.print(f"\nApart from the last column, every method takes {', '.join(FEATURES.values())}.")
    console.print("`deblur methods NAME` shows a method's --set keys.")


def show_one(method: dict[str, Any]) -> None:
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
