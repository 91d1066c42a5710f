"""Write the reference page and the JSON Schemas from the code: `python scripts/make_reference.py`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

from deblur_cli.base.bundled import config_names
from deblur_cli.base.parsers import spec_text
from deblur_cli.cli.catalogue import method_record
from deblur_cli.cli.main import cli
from deblur_cli.engine.report import KINDS
from deblur_cli.methods.method import FEATURES
from deblur_cli.methods.registry import BUILT_IN, find_method
from deblur_cli.psf.families import FAMILIES, PARAMETRIC
from deblur_cli.psf.spec import ALIASES, GROUPS
from deblur_cli.settings.options import CONFIG_VERSION, OPTIONS
from scripts.report_schema import DRAFT, keys_of, report_schema

DOCS = Path(__file__).parent.parent / "docs"


def config_schema() -> dict[str, Any]:
    """The usual spellings. The program also accepts other cases, hyphens and numbers in quotes."""
    properties: dict[str, Any] = {}
    for key, option in OPTIONS.items():
        about = option.metadata
        words = [word for word in about["form"].split("|") if word.islower() and word.isalpha()]
        kind: dict[str, Any] = {"examples": words} if words else {}
        if isinstance(about["default"], bool):
            kind = {"type": "boolean"}
        elif "|".join(words) == about["form"]:
            kind = {"enum": words}
        elif isinstance(about["default"], int | float):
            kind = {"type": "number", "minimum": 0}
        properties[key.replace("-", "_")] = {"description": about["help"], **kind}
    names = {"enum": [*FAMILIES, *ALIASES, "grid", "channels", "frames"]}
    keys = {
        key: {}
        for family in (*(each.parameters for each in FAMILIES.values()), *GROUPS.values(), ["psf"])
        for key in family
    }
    properties["blur"] |= {
        "examples": [
            *(spec_text(name, each.usual) for name, each in PARAMETRIC.items()),
            "auto",
            "shake",
            "stars",
        ],
        "properties": {"type": names, **keys},
        "additionalProperties": False,
    }
    properties["method"]["enum"] = ["auto", *BUILT_IN]
    properties["set"] |= {"type": "object"}
    properties |= {
        "psf": {"description": "A PSF file, or rows of numbers.", "type": ["string", "array"]},
        "version": {"const": CONFIG_VERSION},
        "program": {"description": "The version that wrote this; not used.", "type": "string"},
        "description": {"description": "A note; not used.", "type": "string"},
    }
    return {
        "$schema": DRAFT,
        "title": "deblur config",
        "type": "object",
        "properties": properties,
        "additionalProperties": False,
    }


def table(headings: str, rows: list[list[str]]) -> str:
    lines = [headings.split(","), ["---"] * len(headings.split(",")), *rows]
    return "".join("| " + " | ".join(cell.replace("|", "\\|") for cell in line) + " |\n" for line in lines)


def reference() -> str:
    parts = ["# Reference\n\nGenerated from the code by `scripts/make_reference.py`.\n"]
    root = click.Context(cli, info_name="deblur", terminal_width=100, **cli.context_settings)
    for name, command in cli.commands.items():
        parts.append(
            f"## deblur {name}\n\n```text\n{command.get_help(click.Context(command, root, name))}\n```\n"
        )
    parts += [
        "## Blur parameters\n",
        table("Blur,Parameters", [[name, ", ".join(each.parameters)] for name, each in FAMILIES.items()]),
    ]
    parts += [
        "## Bundled configs\n",
        ", ".join(f"`{name}`" for name in config_names()) + "\n",
        "## Methods\n",
    ]
    parts.append(f"Unless it says otherwise, a method takes {', '.join(FEATURES.values())}.\n")
    for method in map(find_method, BUILT_IN):
        lacks = (
            f" It cannot use {' or '.join(FEATURES[each] for each in method.lacks)}." if method.lacks else ""
        )
        parts.append(f"### {method.name}\n\n{method.summary}. White is {method.scale:g}.{lacks}\n")
        rows = [
            [key, str(each["default"]), each["help"]] for key, each in method_record(method)["set"].items()
        ]
        parts.append(table("--set,Default,Meaning", rows) if rows else "It has no `--set` keys.\n")
    parts.append("## Reports\n\nKeys marked * are only in some reports.\n")
    for kind in KINDS:
        rows = [[f"`{key.name}`" + " *" * (not key.required), key.text] for key in keys_of(kind)]
        parts += [f"### {kind.__name__}\n\n{kind.__doc__}\n", table("Key,Meaning", rows)]
    return "\n".join(parts)


def generated() -> dict[str, str]:
    schemas = {"config.schema.json": config_schema(), "report.schema.json": report_schema()}
    return {"reference.md": reference()} | {
        name: json.dumps(schema, indent=1) + "\n" for name, schema in schemas.items()
    }


if __name__ == "__main__":
    for name, text in generated().items():
        (DOCS / name).write_text(text, "utf-8")
