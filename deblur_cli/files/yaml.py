"""YAML in and out.

Every scalar is read as text and left to its option's own parser. That avoids YAML's guesses, by
which `no` is false, `010` is 8 and `1e-3` is not a number.
"""

from __future__ import annotations

import json
import re
from collections.abc import Mapping
from typing import Any

from deblur_cli.base import limits
from deblur_cli.base.errors import SettingsError, short_repr
from deblur_cli.files.text import NOT_UTF8, UNDECODED

# Pasted from a web page, a no-break space stands for a space. Inside quotes or a name it is itself.
_PASTED_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'|\w\xa0(?=\w))|\xa0""")
# JSON escapes emoji, and Python undecodable file names, as surrogates, which libyaml refuses.
# They pass through it as private-use characters.
_SURROGATE_ESCAPE = re.compile(r"(?<!\\)\\u([dD][89a-fA-F][0-9a-fA-F]{2})")
_PRIVATE = 0x100000
_SURROGATES = {_PRIVATE + code: code for code in range(0xD800, 0xE000)}
_REPLACEMENT = "\N{REPLACEMENT CHARACTER}"


def parse_mapping(text: str) -> tuple[dict[str, Any], dict[str, int]]:
    """Return the mapping, and the line of each of its keys. JSON is YAML too."""
    import yaml

    text, undecoded = UNDECODED.subn(_REPLACEMENT, text)
    text = _PASTED_SPACE.sub(lambda found: found[1] or " ", text)
    text = _SURROGATE_ESCAPE.sub(r"\\U0010\1", text)
    try:
        _check_depth(yaml.parse(text, yaml.CSafeLoader))
        documents = [node for node in yaml.compose_all(text, yaml.CSafeLoader) if node.value != ""]
    except (yaml.YAMLError, UnicodeError) as error:
        raise _explained(error, text) from None
    if not documents:
        raise SettingsError("it holds no settings; add 'key: value' lines, or remove the file")
    root = documents[0]
    if root.id != "mapping" or len(documents) > 1:
        raise SettingsError(
            f"line {documents[-1].start_mark.line + 1}: expected one set of 'key: value' lines, with a "
            "space after each colon"
        )
    return _Reader(len(text), bool(undecoded)).plain(root, 0), {
        key.value: key.start_mark.line + 1 for key, _ in root.value
    }


def dump(mapping: Mapping[str, Any]) -> str:
    """Return the mapping as YAML, in its own order, with each row of numbers on one line."""
    import yaml

    class Dumper(yaml.SafeDumper):
        def represent_list(self, items: Any) -> Any:
            """A row of numbers takes one line."""
            is_row = not any(isinstance(item, list | dict) for item in items)
            return self.represent_sequence("tag:yaml.org,2002:seq", items, flow_style=is_row)

        def represent_str(self, text: str) -> Any:
            return self.represent_scalar("tag:yaml.org,2002:str", text, None if text.isprintable() else '"')

    Dumper.add_representer(list, Dumper.represent_list)
    Dumper.add_representer(str, Dumper.represent_str)
    # Through JSON, tuples and NumPy's floats become the plain types that the dumper knows.
    plain = json.loads(json.dumps(mapping))
    return yaml.dump(plain, Dumper=Dumper, sort_keys=False, allow_unicode=True, width=2**30)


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
    number = (
        mark.line if mark else text.encode(errors="replace")[: getattr(error, "position", 0)].count(b"\n")
    )
    line = [*text.split("\n"), ""][min(number, text.count("\n"))]
    if _REPLACEMENT in line:
        hint = "save the file as UTF-8"
    elif "\t" in line:
        hint = "indent with spaces, not tabs"
    elif "\\" in line:
        hint = "put a Windows path in single quotes"
    else:
        hint = "write 'key: value' lines, start notes with #, and quote a value that holds ': '"
    return SettingsError(f"line {number + 1}: not valid YAML ({problem}); {hint}")


def _with_surrogates(text: str) -> str:
    if text.isascii():
        return text
    return text.translate(_SURROGATES).encode("utf-16", "surrogatepass").decode("utf-16", "surrogatepass")


class _Reader:
    """Aliases are counted each time that they are used, so they cannot multiply without limit."""

    def __init__(self, length: int, has_undecoded: bool) -> None:
        self.has_undecoded = has_undecoded
        # Without aliases a text holds fewer values than characters.
        self.count, self.most = 0, max(limits.CONFIG_VALUES, length)

    def plain(self, node: Any, depth: int) -> Any:
        self.count += 1
        place = f"line {node.start_mark.line + 1}"
        if self.count > self.most or depth > limits.CONFIG_DEPTH:
            raise SettingsError(
                f"{place}: aliases expand past the limit of {limits.CONFIG_VALUES:,} values or "
                f"{limits.CONFIG_DEPTH} levels; write them out"
            )
        if "python" in str(node.tag) or str(node.tag).startswith("!"):
            raise SettingsError(f"{place}: the tag {short_repr(str(node.tag))} is not supported; remove it")
        if node.id == "scalar":
            if self.has_undecoded and _REPLACEMENT in node.value:
                raise SettingsError(f"{place}: {NOT_UTF8}")
            return None if str(node.tag).endswith(":null") else _with_surrogates(node.value)
        if node.id == "sequence":
            return [self.plain(item, depth + 1) for item in node.value]
        merged: dict[str, Any] = {}
        own: dict[str, Any] = {}
        for key, item in node.value:
            if key.id != "scalar":
                raise SettingsError(f"{place}: a key must be a plain word; check the brackets")
            self.plain(key, depth)
            if key.value in own:
                raise SettingsError(
                    f"line {key.start_mark.line + 1}: {short_repr(key.value)} is given twice; remove one"
                )
            value = self.plain(item, depth + 1)
            if key.value == "<<" and isinstance(value, dict):
                merged |= value
            else:
                own[key.value] = value
        return merged | own
