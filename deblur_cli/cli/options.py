"""Flags, made from the settings' own table, and help that shows them in groups."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

import click

from deblur_cli.base.bundled import config_names
from deblur_cli.settings.blur import PARAMETERS
from deblur_cli.settings.options import OPTIONS, Layer, parse_layer

_REPEATABLE = ("blur", "psf", "noise", "set")
_RUN_FLAGS: dict[str, tuple[tuple[str, ...], dict[str, Any]]] = {
    "psf": (
        ("--psf",),
        {
            "metavar": "FILE",
            "type": click.Path(readable=False),
            "multiple": True,
            "help": "The PSF as an image, FITS, NPY or CSV file, instead of --blur.",
        },
    ),
    "config": (
        ("--config",),
        {
            "metavar": "FILE|NAME",
            "help": "A YAML config, a run's JSON report, or a bundled config such as simulate/defocus.",
        },
    ),
    "sidecar": (
        ("--sidecar/--no-sidecar",),
        {"default": True, "help": "Read IN.deblur.yaml beside each input."},
    ),
    "output": (
        ("-o", "--output"),
        {
            "metavar": "FILE|FOLDER",
            "type": click.Path(readable=False),
            "help": "Where to write. A file's extension picks its format; - is standard output.",
        },
    ),
    "report": (
        ("--report",),
        {
            "metavar": "FILE",
            "type": click.Path(readable=False),
            "help": "A .json, .csv or .html report of the whole run.",
        },
    ),
    "no-report": (
        ("--no-report",),
        {"is_flag": True, "help": "Leave out each image's own OUTPUT.report.json."},
    ),
    "json": (
        ("--json", "as_json"),
        {"is_flag": True, "help": "Print one JSON report per line, and nothing else, on standard output."},
    ),
    "quiet": (("-q", "--quiet"), {"is_flag": True, "help": "Print errors only."}),
    "recursive": (
        ("-r", "--recursive"),
        {"is_flag": True, "help": "Also take the images in subfolders, and keep the tree."},
    ),
    "jobs": (
        ("-j", "--jobs"),
        {"metavar": "N", "help": "Files or tiles to work on at once.  [default: all usable cores]"},
    ),
    "skip-existing": (
        ("--skip-existing",),
        {"is_flag": True, "help": "Pass over inputs whose result is already there."},
    ),
    "overwrite": (
        ("--overwrite",),
        {"is_flag": True, "help": "Replace files in the output folder that are not this input's own result."},
    ),
    "scheduler": (
        ("--scheduler",),
        {"metavar": "ADDRESS", "help": "Spread files, or one image's tiles, over a Dask cluster."},
    ),
    "candidates": (
        ("--candidates",),
        {
            "metavar": "[FILE]",
            "is_flag": False,
            "flag_value": "",
            "help": (
                "Write a sheet of a crop restored under the best and nearby blurs. "
                " [default: IN.candidates.png]"
            ),
        },
    ),
}
_WORDS: dict[str, Callable[[], Iterable[str]]] = {
    "method": lambda: ["auto", *method_names()],
    "methods": lambda: ["all", *method_names()],
    "blur": lambda: PARAMETERS,
    "config": config_names,
}
DEGRADATION = (
    "blur",
    "psf",
    "noise",
    "doubt",
    "boundary",
    "vary",
    "region",
    "only",
    "streak",
    "light",
    "curve",
    "full-scale",
    "background",
    "mask",
    "fill",
    "frames",
)
SOLVING = ("lambda", "strength", "grain", "bounds", "set")
SCORING = ("reference", "align", "simulate", "quantize", "seed")
BATCH = ("recursive", "jobs", "skip-existing", "overwrite")
OUTPUT = ("output", "depth", "report", "no-report", "json", "quiet")
SOURCES = ("config", "sidecar")


class Grouped(click.Command):
    def __init__(self, *args: Any, groups: dict[str, tuple[str, ...]], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.groups = {title: list(map(_flag, names)) for title, names in groups.items()}
        self.params += [flag for flags in self.groups.values() for flag in flags]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        for title, flags in self.groups.items():
            with formatter.section(title):
                formatter.write_dl(
                    [record for flag in flags if (record := flag.get_help_record(ctx))], col_max=28
                )


def method_names() -> list[str]:
    from deblur_cli.methods.registry import all_methods

    return list(all_methods())


def flag_layer(given: dict[str, Any]) -> Layer:
    """Takes the settings out of click's keywords."""
    raw = {key: given.pop(key.replace("-", "_"), None) for key in (*OPTIONS, "psf")}
    for key in _REPEATABLE:
        raw[key] = None if not raw[key] else raw[key] if key == "set" or len(raw[key]) > 1 else raw[key][0]
    # A later --set of the same key wins, as with any other flag.
    raw["set"] = raw["set"] and list({item.partition("=")[0]: item for item in raw["set"]}.values())
    return parse_layer(raw, prefix="--")


def printable(text: object) -> str:
    """Text from a user or a file, with anything that could steer a terminal spelled out."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], str(text))


def completer(words: Callable[[], Iterable[str]], files: bool = False) -> Callable[..., list[Any]]:
    def complete(_context: click.Context, _param: click.Parameter, typed: str) -> list[Any]:
        from click.shell_completion import CompletionItem

        before, comma, last = typed.rpartition(",")
        found = [before + comma + word for word in words() if word.startswith(last)]
        return found or [CompletionItem(typed, "file")] * files

    return complete


def _flag(name: str) -> click.Option:
    if name in _RUN_FLAGS:
        names, details = _RUN_FLAGS[name]
    else:
        about = OPTIONS[name].metadata
        default = about["default"]
        shown = (
            f"  [default: {default:g}]"
            if isinstance(default, float)
            else f"  [default: {default}]"
            if default or default == 0
            else ""
        )
        if isinstance(default, bool):
            names, details = (
                (f"--{name}/--no-{name}",),
                {"default": None, "help": about["help"] + ("  [default: on]" if default else "")},
            )
        else:
            names, details = (
                (f"--{name}",),
                {"metavar": about["form"], "multiple": name in _REPEATABLE, "help": about["help"] + shown},
            )
        if "FILE" in about["form"]:
            details["type"] = click.Path(readable=False)
        elif choices := [word for word in about["form"].split("|") if word.islower() or word.isdigit()]:
            details["shell_complete"] = completer(lambda: choices)
    if name in _WORDS:
        details = details | {"shell_complete": completer(_WORDS[name], files=name == "config")}
    return click.Option(names, **details)
