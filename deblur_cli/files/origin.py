"""The record beside a result, which says what it was made from and which files belong to it.

It is a report's `origin`, or the same in a comment of a simulation's sidecar.
"""

from __future__ import annotations

import hashlib
import json
import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from deblur_cli.base import limits
from deblur_cli.engine.report import Origin, plain

REPORT_SUFFIX, SIDECAR_SUFFIX = ".report.json", ".deblur.yaml"
_MARK = "# origin: "


def fingerprint(paths: Sequence[Path]) -> str:
    """Of the files' bytes, and of all that folders hold. A pipe or a device counts as empty."""
    total = hashlib.sha256()
    for path in paths:
        inside = (Path(folder, name) for folder, _, names in os.walk(path) for name in names)
        for file in sorted(inside, key=Path.as_posix) if os.path.isdir(path) else [path]:
            if os.path.isfile(file) and file.name != ".DS_Store":
                with file.open("rb") as content:
                    total.update(os.fsencode(file.relative_to(path).as_posix()))
                    total.update(hashlib.file_digest(content, "sha256").digest())
    return total.hexdigest()[:32]


def vouches(origin: Origin | None, path: Path) -> bool:
    """Whether the file or folder is exactly as deblur wrote it."""
    return origin is not None and path.name in origin.files and origin.files[path.name] == fingerprint([path])


def as_comment(origin: Origin) -> str:
    return f"{_MARK}{json.dumps(plain(origin))}\n"


def read_origin(record: Path) -> Origin | None:
    stated = read_record(record).get("origin")
    match stated:
        case {"input": str(path), "fingerprint": str(content), "files": dict(files)}:
            return Origin(path, content, files)
    return None


def read_record(record: Path) -> dict[str, Any]:
    """A report, or what a sidecar's comment holds. Empty if the file is missing or is something else."""
    try:
        is_plausible = os.path.isfile(record) and os.path.getsize(record) <= limits.TABLE_BYTES
        text = record.read_text("utf-8-sig", "replace") if is_plausible else ""
        if record.name.endswith(SIDECAR_SUFFIX):
            return {"origin": json.loads(text.partition(_MARK)[2].partition("\n")[0])}
        stated = json.loads(text)
    except (OSError, ValueError, RecursionError):
        return {}
    return stated if isinstance(stated, dict) else {}
