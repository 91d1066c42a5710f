"""Read and write YAML, and so JSON too. libyaml parses it.

Every scalar is read as text and left to its option's own parser. That avoids YAML's guesses, by
which `no` is false, `010` is 8 and `1e-3` is not a number.
"""

from __future__ import annotations

import itertools
import json
import re
from collections.abc import Iterator, Mapping
from typing import Any

import yaml

from deblur_cli.base.errors import SettingsError, short_repr
from deblur_cli.base.limits import CONFIG_DEPTH, CONFIG_VALUES
from deblur_cli.files.text import NOT_UTF8, UNDECODED

# Pasted from a web page, a no-break space stands for a space. Inside quotes or a name it is itself.
_PASTED_SPACE = re.compile(r"""("(?:[^"\\\n]|\\.)*+"?|'[^'\n]*'|\w\xa0(?=\w))|\xa0""")
# libyaml refuses surrogates, so they pass through it as the private-use characters U+10D800 to U+10DFFF.
# JSON escapes emoji as surrogates, and Python the bytes of a file's name that are not UTF-8.
_SURROGATE_ESCAPE = re.compile(r"(?<!\\)\\u([dD][89a-fA-F][0-9a-fA-F]{2})")
_SURROGATES = {0x100000 + code: code for code in range(0xD800, 0xE000)}
# This one stands for a byte of the text itself that is not UTF-8.
_UNDECODED = "\U0010e000"
_HINTS = {
    _UNDECODED: "save the file as UTF-8",
    "\t": "indent with spaces, not tabs",
    "\\": "put a Windows path in single quotes",
    "": "write 'key: value' lines, start notes with #, and quote a value that holds ': '",
}


def parse_mapping(text: str) -> tuple[dict[str, Any], dict[str, int]]:
    """Return the text's one mapping, and the line of each of its keys."""
    text = _PASTED_SPACE.sub(lambda found: found[1] or " ", UNDECODED.sub(_UNDECODED, text))
    text = _SURROGATE_ESCAPE.sub(r"\\U0010\1", text)
    try:
        # libyaml composes by recursion, and would crash on a text that nests too deep.
        depth = 0
        for event in yaml.parse(text, yaml.CSafeLoader):
            depth += isinstance(event, yaml.CollectionStartEvent) - isinstance(event, yaml.CollectionEndEvent)
            if depth > CONFIG_DEPTH:
                raise _error(event, f"nested deeper than the limit of {CONFIG_DEPTH}; flatten it")
        documents = [node for node in yaml.compose_all(text, yaml.CSafeLoader) if node.value != ""]
    except (yaml.YAMLError, UnicodeError) as error:
        raise _syntax_error(error, text) from None
    if not documents:
        raise SettingsError("it holds no settings; add 'key: value' lines, or remove the file")
    root = documents.pop()
    if documents or root.id != "mapping":
        raise _error(root, "expected one set of 'key: value' lines, with a space after each colon")
    # Without aliases a text holds fewer values than characters.
    allowance = itertools.repeat(True, max(CONFIG_VALUES, len(text)))
    return _construct(root, 0, allowance), {key.value: key.start_mark.line + 1 for key, _ in root.value}


def _construct(node: Any, depth: int, allowance: Iterator[bool]) -> Any:
    """Return a node as dicts, lists and text. Each use of a node draws on the allowance, also by alias."""
    if not next(allowance, False) or depth > CONFIG_DEPTH:
        limit = f"{CONFIG_VALUES:,} values or {CONFIG_DEPTH} levels"
        raise _error(node, f"aliases expand past the limit of {limit}; write them out")
    if re.search("^!|python", node.tag):
        raise _error(node, f"the tag {short_repr(node.tag)} is not supported; remove it")
    if node.id == "sequence":
        return [_construct(item, depth + 1, allowance) for item in node.value]
    if node.id == "scalar":
        if _UNDECODED in node.value:
            raise _error(node, NOT_UTF8)
        # Passing through UTF-16 joins each pair of surrogates into its character.
        text = node.value.translate(_SURROGATES).encode("utf-16", "surrogatepass")
        return None if node.tag.endswith(":null") else text.decode("utf-16", "surrogatepass")
    merged: dict[str, Any] = {}
    own = {}
    for key, item in node.value:
        if key.id != "scalar":
            raise _error(node, "a key must be a plain word; check the brackets")
        if key.value in own:
            raise _error(key, f"{short_repr(key.value)} is given twice; remove one")
        name, value = _construct(key, depth, allowance), _construct(item, depth + 1, allowance)
        if name == "<<" and isinstance(value, dict):
            merged |= value
        else:
            own[key.value] = value
    return merged | own


def _error(place: Any, message: str) -> SettingsError:
    return SettingsError(f"line {place.start_mark.line + 1}: {message}")


def _syntax_error(error: Exception, text: str) -> SettingsError:
    """Return libyaml's complaint with its line, and the likeliest way out."""
    mark = getattr(error, "problem_mark", None)
    number = mark.line if mark else text.encode()[: getattr(error, "position", 0)].count(b"\n")
    line = text.split("\n")[: number + 1][-1]
    problem = " ".join(str(getattr(error, "problem", None) or error).split())[:120]
    hint = next(hint for sign, hint in _HINTS.items() if sign in line)
    return SettingsError(f"line {number + 1}: not valid YAML ({problem}); {hint}")


class _Dumper(yaml.SafeDumper):
    """Writes a row of numbers on one line, and escapes the characters that cannot be seen."""

    def represent_sequence(self, tag: str, items: Any, flow_style: bool | None = None) -> Any:
        is_row = not any(isinstance(item, list | dict) for item in items)
        return super().represent_sequence(tag, items, is_row)

    def represent_scalar(self, tag: str, text: Any, style: str | None = None) -> Any:
        return super().represent_scalar(tag, text, None if text.isprintable() else '"')


def dump(mapping: Mapping[str, Any]) -> str:
    """Return the mapping as YAML, in its own order."""
    # Through JSON, tuples and NumPy's floats become the plain types that the dumper knows.
    plain = json.loads(json.dumps(mapping))
    return yaml.dump(plain, Dumper=_Dumper, sort_keys=False, allow_unicode=True, width=2**30)
