"""The JSON Schema of reports, derived from their classes for `make_reference.py` and the tests."""

from __future__ import annotations

import ast
import inspect
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from functools import cache
from itertools import pairwise
from types import NoneType, UnionType
from typing import Any, Literal, NamedTuple, Union, get_args, get_origin, get_type_hints

from deblur_cli.engine.report import KINDS, is_optional

DRAFT = "https://json-schema.org/draft/2020-12/schema"
_TYPES = {str: "string", bool: "boolean", int: "integer", float: "number", dict: "object", NoneType: "null"}


class Key(NamedTuple):
    """One key of a report, with its type and its help."""

    name: str
    hint: Any
    text: str
    required: bool


def keys_of(record: type) -> Iterator[Key]:
    """Yield the keys of a report class, in order."""
    hints, texts = get_type_hints(record), _docstrings(record)
    for each in fields(record):
        hint, optional = hints[each.name], is_optional(each)
        if optional:
            (hint,) = set(get_args(hint)) - {NoneType}
        if each.metadata.get("inline"):
            yield from (key._replace(required=False) for key in keys_of(hint))
        if each.metadata.get("has_key", True):
            yield Key(each.name.rstrip("_"), hint, texts[each.name], not optional)


@cache
def _docstrings(record: type) -> dict[str, str]:
    """Return the docstring of each field of a class and its bases. Python keeps them only in the source."""
    return {
        field.target.id: text.value.value
        for base in reversed(record.__mro__[:-1])
        for field, text in pairwise(ast.parse(inspect.getsource(base)).body[0].body)
        if isinstance(field, ast.AnnAssign) and isinstance(text, ast.Expr)
    }


def report_schema() -> dict[str, Any]:
    """Return the JSON Schema that every report meets."""
    kinds = {kind.__name__.lower(): {"description": kind.__doc__, **_schema(kind)} for kind in KINDS}
    single = [{"$ref": f"#/$defs/{name}"} for name in kinds]
    run = {
        "description": "A whole run. That of one image also has the image's own keys.",
        "type": "object",
        "properties": {
            "command": {"type": "string"},
            "runs": {"type": "array", "items": {"anyOf": single}},
            "means": {"type": "array", "items": {"type": "object"}},
        },
        "required": ["version", "command", "runs"],
    }
    choices = [*single, {"$ref": "#/$defs/run"}]
    return {"$schema": DRAFT, "title": "deblur report", "anyOf": choices, "$defs": kinds | {"run": run}}


def _schema(hint: Any) -> dict[str, Any]:
    origin, arguments = get_origin(hint), get_args(hint)
    if isinstance(hint, type) and is_dataclass(hint):
        keys = list(keys_of(hint))
        return {
            "type": "object",
            "properties": {key.name: {**_schema(key.hint), "description": key.text} for key in keys},
            "required": [key.name for key in keys if key.required],
            "additionalProperties": False,
        }
    if origin in (Union, UnionType):
        return {"type": [_TYPES[each] for each in arguments]}
    if origin is Literal:
        return {"enum": list(arguments)}
    if origin is tuple:
        return {"type": "array", "items": _schema(arguments[0])}
    return {"type": _TYPES[origin or hint]}
