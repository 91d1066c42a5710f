"""Telling Zarr stores from other folders, and ours from other people's."""

from __future__ import annotations

import json
import os
import re
from pathlib import Path

from deblur_cli.base.errors import InputError
from deblur_cli.files.atomic import resolved
from deblur_cli.files.origin import (
    REPORT_SUFFIX,
    SIDECAR_SUFFIX,
    is_as_written,
    origin_from_first_release,
    read_origin,
)

CREATOR = {"_creator": {"name": "deblur"}}
"""The attribute that marks a store as ours."""
_COMPANIONS = (REPORT_SUFFIX, SIDECAR_SUFFIX)
_OWN_FILE = re.compile(
    r"((\d+|c|OME)/)*([\d.]+|\.z(attrs|group|array)|zarr\.json|METADATA\.ome\.xml|\.DS_Store)"
)


def is_zarr(path: Path) -> bool:
    return any(os.path.isfile(path / name) for name in ("zarr.json", ".zgroup"))


def check_outside_stores(path: Path) -> None:
    for folder in filter(is_zarr, resolved(path).parents):
        raise InputError(f"{path} would lie inside the Zarr store {folder}; choose another place with -o")


def check_replaceable(path: Path) -> None:
    """Writing a store deletes the folder of its name. That must be empty, or ours with nothing added."""
    records = [Path(f"{path}{suffix}") for suffix in _COMPANIONS]
    if not os.path.isdir(path) or any(is_as_written(read_origin(record), path) for record in records):
        return
    names = (
        Path(folder, name).relative_to(path).as_posix()
        for folder, _, files in os.walk(path)
        for name in files
    )
    is_ours = _is_ours(path)
    for name in names:
        if not (is_ours and _OWN_FILE.fullmatch(name)):
            raise InputError(
                f"{path} holds {name}, which deblur did not write, so it will not be replaced; "
                "choose another name with -o, or remove the folder yourself"
            )


def _is_ours(path: Path) -> bool:
    if not is_zarr(path):
        return False
    for name in ("zarr.json", ".zattrs"):
        try:
            stated = json.loads((path / name).read_bytes())
            return bool(stated.get("attributes", stated)["_creator"] == CREATOR["_creator"])
        except (OSError, ValueError, LookupError, AttributeError, TypeError):
            continue
    records = [Path(f"{path}{suffix}") for suffix in _COMPANIONS]
    return any(not read_origin(record) and origin_from_first_release(record, []) for record in records)
