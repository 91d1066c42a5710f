"""YAML in and out.

Every scalar is read as text and left to its option's own parser. That avoids YAML's guesses, by
which `no` is false, `010` is 8 and `1e-3` is not a number.
"""

from __future__ import annotations

import json
import re
import warnings
from collections.abc import Mapping
from typing import Any

from deblur_cli.base import limits
from deblur_cli.base.errors import SettingsError, shown


def parse_mapping(text: str) -> tuple[dict[str, Any], dict[str, int]]:
    """The mapping, and the line of each of its keys."""
    from ruamel.yaml import YAML, YAMLError

    if text.lstrip().startswith("{") and '"settings"' in text:
        try:
            return json.loads(text), {}
        except (ValueError, RecursionError):
            pass
    # Tabs can mean nothing but a space after a colon or at the end of a line.
    text = re.sub(r"(?m)(?<=:)[ \t]*\t[ \t]*|[ \t]*\t[ \t]*(?=#|$)", " ", text)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            _check_depth(YAML(typ="safe", pure=True).parse(text))
            documents = [node for node in YAML(typ="safe", pure=True).compose_all(text) if node.value != ""]
    except (YAMLError, AssertionError, ValueError, OverflowError) as error:
        raise error if isinstance(error, SettingsError) else _explained(error, text) from None
    if not documents:
        raise SettingsError("it holds no settings; add 'key: value' lines, or remove the file")
    root = documents[0]
    if root.id != "mapping" or len(documents) > 1:
        raise SettingsError(
            f"line {documents[-1].start_mark.line + 1}: expected one set of 'key: value' lines, with a "
            "space after each colon"
        )
    return _Reader().plain(root, 0), {key.value: key.start_mark.line + 1 for key, _ in root.value}


def dump(mapping: Mapping[str, Any]) -> str:
    """Plain words and numbers stand bare. Anything else is written as JSON, which is YAML too."""
    lines = []
    for key, value in mapping.items():
        bare = (
            isinstance(value, str)
            and re.fullmatch(r"[\w./][\w./%=,:-]*[\w%]", value, re.ASCII)
            and value.lower() != "null"
        )
        text = value if bare else json.dumps(value, ensure_ascii=False).replace("], [", "],\n  [")
        lines.append(f"{key}: {text}\n")
    return "".join(lines)


def _check_depth(events: Any) -> None:
    depth = 0
    for event in events:
        name = type(event).__name__
        depth += name in ("MappingStartEvent", "SequenceStartEvent")
        depth -= name in ("MappingEndEvent", "SequenceEndEvent")
        if depth > limits.CONFIG_DEPTH:
            raise SettingsError(
                f"line {event.start_mark.line + 1}: nested deeper than the limit of {limits.CONFIG_DEPTH}; "
                "flatten it"
            )


def _explained(error: Exception, text: str) -> SettingsError:
    mark, problem = (
        getattr(error, "problem_mark", None),
        " ".join(str(getattr(error, "problem", None) or error).split())[:120],
    )
    number = mark.line if mark else text[: getattr(error, "position", 0)].count("\n")
    line = [*text.split("\n"), ""][min(number, text.count("\n"))]
    if "\t" in line:
        hint = "indent with spaces, not tabs"
    elif "\\" in line:
        hint = "put a Windows path in single quotes"
    else:
        hint = "write 'key: value' lines, start notes with #, and quote a value that holds ': '"
    return SettingsError(f"line {number + 1}: not valid YAML ({problem}); {hint}")


class _Reader:
    """Aliases are counted each time that they are used, so they cannot multiply without limit."""

    def __init__(self) -> None:
        self.count = 0

    def plain(self, node: Any, depth: int) -> Any:
        self.count += 1
        place = f"line {node.start_mark.line + 1}"
        if self.count > limits.CONFIG_VALUES or depth > limits.CONFIG_DEPTH:
            raise SettingsError(
                f"{place}: aliases expand past the limit of {limits.CONFIG_VALUES:,} values or "
                f"{limits.CONFIG_DEPTH} levels; write them out"
            )
        if "python" in str(node.tag) or str(node.tag).startswith("!"):
            raise SettingsError(f"{place}: the tag {shown(str(node.tag))} is not supported; remove it")
        if node.id == "scalar":
            return None if str(node.tag).endswith(":null") else node.value
        if node.id == "sequence":
            return [self.plain(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            if key.id != "scalar":
                raise SettingsError(f"{place}: a key must be a plain word; check the brackets")
            if key.value in own:
                raise SettingsError(
                    f"line {key.start_mark.line + 1}: {shown(key.value)} is given twice; remove one"
                )
            value = self.plain(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key.value] = value
        return merged | own
