"""Write the reference page and the JSON Schemas from the code: `python scripts/make_reference.py`."""

from __future__ import annotations

import json
from pathlib import Path
from typing import Any

import click

from deblur_cli.base.bundled import config_names
from deblur_cli.cli.main import cli
from deblur_cli.cli.methods import described
from deblur_cli.methods.registry import FEATURES, METHODS
from deblur_cli.settings.blur import ALIASES, PARAMETERS, USUAL
from deblur_cli.settings.options import CONFIG_VERSION, OPTIONS
from deblur_cli.settings.values import spec_text

DOCS = Path(__file__).parent.parent / "docs"
DRAFT = "https://json-schema.org/draft/2020-12/schema"
REPORT_KEYS = {
    "version": ("integer", "Version of this format: 1."),
    "input": ("string null", "The input's path; null in the Python API."),
    "output": ("string null", "The output's path."),
    "method": ("string", "The method that made the pixels."),
    "method_reason": ("string", "Why that method."),
    "blur": ("string", "A spec that --blur accepts, or the PSF file's path."),
    "blur_source": ("string", "command line, config, sidecar, default or estimated; given in the API."),
    "simulated": ("boolean", "Whether the blur and the noise were simulated."),
    "noise": ("number", "Standard deviation in the file's units; the RMS, where it varies."),
    "lambda": ("number null", "Weight of the penalty, on the method's scale."),
    "boundary": ("string", "The border rule."),
    "full_scale": ("number", "The value of white."),
    "psnr": ("number null", "Of the file as written, in dB; 200 if it equals the reference."),
    "psnr_input": ("number null", "Of the blurred input."),
    "isnr": ("number null", "psnr less psnr_input."),
    "ssim": ("number null", "scikit-image's, with its 7×7 window."),
    "error_variation": (
        "number null",
        "Sum of the squared differences of the error, in the reference's units.",
    ),
    "seconds": ("number", "For the whole file."),
    "solve_seconds": ("number", "For the solver."),
    "iterations": ("number", "The most that any tile took."),
    "converged": ("boolean", "Whether every tile met its stopping rule."),
    "objective": ("number null", "On the method's scale. Null for tiled runs, learned and wiener."),
    "transforms": ("number", "FFTs and DCTs of one channel of a tile."),
    "products": ("number", "Products with the blur or its adjoint."),
    "newton_steps": ("number", "Newton steps."),
    "cg_steps": ("number", "CG, PCG or LSQR steps."),
    "flux_in": ("number null", "Sum of the input's pixels."),
    "flux_out": ("number null", "Sum of the result's pixels, before rounding and clipping to its type."),
    "warnings": ("array", "Strings."),
    "settings": ("object", "The config that repeats the run."),
}
OPTIONAL_KEYS = {
    "estimate": (
        "object",
        "verdict (found, sharp or not found), confidence (0 to 1) in it, sharp (true if no blur is undone), "
        "and the candidates with their scores; lower is better.",
    ),
    "degraded": ("string", "The simulated input's path."),
    "frames": ("array", "The frames' paths."),
    "frame_shifts": ("array", "Each frame's shift (x, y) from the first."),
    "shift": ("array", "With --align: the shift (x, y) that lays the result on the reference."),
    "psnr_aligned": ("number null", "With --align."),
    "ssim_aligned": ("number null", "With --align."),
    "channels": ("array", "Method, noise and lambda of each channel that was planned apart."),
    "pages": ("array", "The same for pages; the other keys then describe the first."),
    "label": ("string", "In a comparison: the row's name."),
    "draws": ("integer", "In a comparison: how many noise draws were averaged."),
    "history": ("array", "In a comparison: PSNR and objective against solver time."),
    "residual": ("number", "In a comparison or a page: RMS of the data less the result blurred again."),
}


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
    names = {"enum": [*PARAMETERS, *ALIASES, "grid", "channels", "frames"]}
    keys = {key: {} for family in PARAMETERS.values() for key in (*family, "cells", "layout", "psf")}
    properties["blur"] |= {
        "examples": [*(spec_text(name, params) for name, params in USUAL.items()), "auto", "shake", "stars"],
        "properties": {"type": names, **keys},
        "additionalProperties": False,
    }
    properties["method"]["enum"] = ["auto", *METHODS]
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


def report_schema() -> dict[str, Any]:
    keys = (
        REPORT_KEYS
        | OPTIONAL_KEYS
        | {"error": ("string", "Why the input failed."), "skipped": ("boolean", "By --skip-existing.")}
    )
    return {
        "$schema": DRAFT,
        "title": "deblur report",
        "type": "object",
        "properties": {
            key: {"type": kinds.split(), "description": text} for key, (kinds, text) in keys.items()
        }
        | {"runs": {"type": "array", "items": {"$ref": "#"}}},
        "anyOf": [
            {"required": list(REPORT_KEYS)},
            *({"required": ["input", key]} for key in ("error", "skipped")),
            {"required": ["runs"]},
        ],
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
        table("Blur,Parameters", [[name, ", ".join(keys)] for name, keys in PARAMETERS.items()]),
    ]
    parts += [
        "## Bundled configs\n",
        ", ".join(f"`{name}`" for name in config_names()) + "\n",
        "## Methods\n",
    ]
    parts.append(f"Unless it says otherwise, a method takes {', '.join(FEATURES.values())}.\n")
    for method in METHODS.values():
        lacks = (
            f" It cannot use {' or '.join(FEATURES[each] for each in method.lacks)}." if method.lacks else ""
        )
        parts.append(f"### {method.name}\n\n{method.summary}. White is {method.scale:g}.{lacks}\n")
        rows = [[key, str(each["default"]), each["help"]] for key, each in described(method)["set"].items()]
        parts.append(table("--set,Default,Meaning", rows) if rows else "It has no `--set` keys.\n")
    for title, keys in (("Report keys", REPORT_KEYS), ("Report keys that some runs add", OPTIONAL_KEYS)):
        parts += [
            f"## {title}\n",
            table("Key,Meaning", [[f"`{key}`", text] for key, (_, text) in keys.items()]),
        ]
    return "\n".join(parts)


def generated() -> dict[str, str]:
    schemas = {"config.schema.json": config_schema(), "report.schema.json": report_schema()}
    return {"reference.md": reference()} | {
        name: json.dumps(schema, indent=1) + "\n" for name, schema in schemas.items()
    }


if __name__ == "__main__":
    for name, text in generated().items():
        (DOCS / name).write_text(text, "utf-8")
