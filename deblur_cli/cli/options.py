"""Flags, made from the settings' own table, and help that shows them in groups."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterable
from typing import Any

import click
from click.shell_completion import CompletionItem

from deblur_cli.base.bundled import config_names
from deblur_cli.base.errors import about
from deblur_cli.base.parallel import usable_cores
from deblur_cli.base.parsers import integer
from deblur_cli.settings.options import OPTIONS

PATH = click.Path(readable=False)
_REPEATABLE = ("blur", "psf", "noise", "set")


def _flag(*names: str, takes: str | None = None, text: str, **details: Any) -> click.Option:
    """Return a flag, which is a switch unless it `takes` a value."""
    kind = PATH if "FILE" in (takes or "") else None
    return click.Option(names, metavar=takes, help=text, type=kind, is_flag=not takes, **details)


def _setting(name: str) -> click.Option:
    default, text, form = (OPTIONS[name].metadata[key] for key in ("default", "help", "form"))
    if isinstance(default, bool):
        return _flag(f"--{name}/--no-{name}", text=text + "  [default: on]" * default, default=None)
    if default or default == 0:
        text += f"  [default: {str(default).removesuffix('.0')}]"
    choices = [word for word in form.split("|") if word.islower() or word.isdigit()]
    complete = None if "FILE" in form else completer(_WORDS.get(name, lambda: choices))
    return _flag(f"--{name}", takes=form, text=text, multiple=name in _REPEATABLE, shell_complete=complete)


def method_names() -> list[str]:
    """Return the names of the built-in methods and of the plug-ins."""
    from deblur_cli.methods.registry import all_methods

    return list(all_methods())


def _family_names() -> Iterable[str]:
    from deblur_cli.psf.families import FAMILIES

    return FAMILIES


def completer(words: Callable[[], Iterable[str]], files: bool = False) -> Callable[..., list[Any]]:
    """Return a shell completion for a comma-separated list of words, and optionally for files."""

    def complete(_context: click.Context, _param: click.Parameter, typed: str) -> list[Any]:
        before, comma, last = typed.rpartition(",")
        found = [before + comma + word for word in words() if word.startswith(last)]
        return found or [CompletionItem(typed, "file")] * files

    return complete


_WORDS: dict[str, Callable[[], Iterable[str]]] = {
    "method": lambda: ["auto", *method_names()],
    "methods": lambda: ["all", *method_names()],
    "blur": _family_names,
}
_RUN_FLAGS = (
    _flag(
        "--psf", takes="FILE", multiple=True,
        text="The PSF as an image, FITS, NPY or CSV file, instead of --blur.",
    ),
    _flag(
        "--config", takes="FILE|NAME", shell_complete=completer(config_names, files=True),
        text="A YAML config, a run's JSON report, or a bundled config such as simulate/defocus.",
    ),
    _flag(
        "--output", "-o", takes="FILE|FOLDER",
        text="Where to write. A file's extension picks its format; - is standard output.",
    ),
    _flag(
        "--candidates", takes="[FILE]", flag_value="",
        text="Write a sheet of a crop restored under four different, likely blurs.  "
        "[default: IN.candidates.png]",
    ),
    _flag("--map", takes="FILE", text="Write a PNG of the blur drawn over the picture."),
    _flag("--rate", text="Write XMP sidecars with 1 to 5 stars for sharpness. Existing ones are left alone."),
    _flag("--sidecar/--no-sidecar", default=True, text="Read IN.deblur.yaml beside each input."),
    _flag("--report", takes="FILE", text="A .json, .csv or .html report of the whole run."),
    _flag("--no-report", text="Leave out each image's own OUTPUT.report.json."),
    _flag("--json", "as_json", text="Print one JSON report per line, and nothing else, on standard output."),
    _flag("--quiet", "-q", text="Print errors only."),
    _flag("--recursive", "-r", text="Also take the images in subfolders, and keep the tree."),
    _flag("--jobs", "-j", takes="N", text="Files or tiles to work on at once.  [default: all usable cores]"),
    _flag("--skip-existing", text="Pass over inputs whose result is already there."),
    _flag("--overwrite", text="Also replace files that are not this input's own unedited result."),
    _flag("--in-place", text="Replace each input by its result, and keep the original as IN.original.EXT."),
    _flag("--no-browser", text="Print the page's address, and do not open it."),
    _flag("--port", takes="N", text="The port to listen on, at 127.0.0.1.  [default: any free one]"),
    _flag("--scheduler", takes="ADDRESS", text="Spread files, or one image's tiles, over a Dask cluster."),
)  # fmt: skip
_FLAGS = {flag.opts[0].removeprefix("--"): flag for flag in (*_RUN_FLAGS, *map(_setting, OPTIONS))}
DEGRADATION = (
    "blur psf noise doubt boundary vary region only streak light curve full-scale background "
    "axes mask fill frames keep"
)
SOLVING = "lambda strength star-width grain guard bounds set"
SCORING = "reference align simulate quantize seed"
BATCH = "recursive jobs skip-existing overwrite"
SOURCES = "config sidecar"


class Grouped(click.Command):
    """A command whose flags are named in `groups`, under the headings of its help."""

    def __init__(self, *args: Any, groups: dict[str, str], **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.groups = {title: [_FLAGS[name] for name in names.split()] for title, names in groups.items()}
        self.params += [flag for flags in self.groups.values() for flag in flags]

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        """Write the flags into the help, under their headings."""
        for title, flags in self.groups.items():
            with formatter.section(title):
                formatter.write_dl(
                    [record for flag in flags if (record := flag.get_help_record(ctx))], col_max=28
                )


def setting_flags(given: dict[str, Any]) -> dict[str, Any]:
    """Return the settings among click's keywords, as they were typed."""
    raw = {
        key: value
        for key in (*OPTIONS, "psf")
        if (value := given.get(key.replace("-", "_"))) not in (None, ())
    }
    raw |= {key: raw[key][0] for key in ("blur", "psf", "noise") if len(raw.get(key, ())) == 1}
    if "set" in raw:
        # A later --set of the same key wins, as with any other flag.
        raw["set"] = list({item.partition("=")[0]: item for item in raw["set"]}.values())
    return raw


def cores_allowed(given: dict[str, Any]) -> int:
    """Return the value of `--jobs`, or else the number of usable cores."""
    with about("--jobs"):
        return integer(1, 4096)(given["jobs"]) if given.get("jobs") else usable_cores()


def printable(text: object) -> str:
    """Return text from a user or a file, with anything that could steer a terminal spelled out."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]", lambda found: ascii(found[0])[1:-1], str(text))
