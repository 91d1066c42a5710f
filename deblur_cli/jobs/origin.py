"""The record beside a result, which says what it was made from and which files belong to it.

It is a report's `origin`, or the same in a comment of a simulation's sidecar. A picture that has neither
beside it holds its own fingerprint.
"""

from __future__ import annotations

import hashlib
import io
import json
import os
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from PIL import Image, PngImagePlugin

from deblur_cli.base import limits
from deblur_cli.base.errors import DeblurError
from deblur_cli.engine.report import Origin
from deblur_cli.files.atomic import STANDARD
from deblur_cli.files.text import read_text
from deblur_cli.files.yaml import parse_mapping

REPORT_SUFFIX, SIDECAR_SUFFIX = ".report.json", ".deblur.yaml"
SIDECAR_MARK = "# origin: "
"""What starts the line of a sidecar that holds its record, as JSON."""
_PNG_KEY = "deblur fingerprint"
# Copying a folder can leave a result a moment newer than its record.
_COPY_SECONDS = 2


def report_path(output: Path) -> Path:
    """Return where an output's own report goes."""
    return Path(f"{output}{REPORT_SUFFIX}")


def sidecar_path(image: Path) -> Path:
    """Return where an image's sidecar would be."""
    return Path(f"{image}{SIDECAR_SUFFIX}")


def relative_path(path: Path, folder: Path) -> str:
    """Return the way to a path from a folder, for a record there. It is absolute on another drive."""
    if path == STANDARD:
        return str(path)
    place = os.path.realpath(path)
    try:
        return Path(os.path.relpath(place, os.path.realpath(folder))).as_posix()
    except ValueError:
        return place


def files_in(folder: Path) -> list[str]:
    """Return the sorted paths, from this folder, of all the files under it. A file has none."""
    found = (Path(inner, name) for inner, _, names in os.walk(folder) for name in names)
    return sorted(path.relative_to(folder).as_posix() for path in found)


def fingerprint(paths: Sequence[Path]) -> str:
    """Return a hash of the files' bytes, and of all that folders hold. A pipe or a device counts as empty."""
    total = hashlib.sha256()
    for path in paths:
        for name in files_in(path) or ["."]:
            if os.path.isfile(file := path / name) and file.name != ".DS_Store":
                with file.open("rb") as content:
                    total.update(os.fsencode(name) + hashlib.file_digest(content, "sha256").digest())
    return total.hexdigest()[:32]


def is_as_written(origin: Origin | None, path: Path) -> bool:
    """Return whether the file or folder is exactly as deblur wrote it."""
    return origin is not None and path.name in origin.files and origin.files[path.name] == fingerprint([path])


def read_record(record: Path) -> dict[str, Any]:
    """Return a JSON file's mapping, or what a sidecar's comment holds. It is empty for any other file."""
    try:
        is_plausible = os.path.isfile(record) and os.path.getsize(record) <= limits.TABLE_BYTES
        text = record.read_text("utf-8-sig", "replace") if is_plausible else ""
        if record.name.endswith(SIDECAR_SUFFIX):
            return {"origin": json.loads(text.partition(SIDECAR_MARK)[2].partition("\n")[0])}
        stated = json.loads(text)
    except (OSError, ValueError, RecursionError):
        return {}
    return stated if isinstance(stated, dict) else {}


def read_origin(record: Path) -> Origin | None:
    """Return which input and files a report or a sidecar records, or None if it records none."""
    match read_record(record):
        case {"origin": {"input": str(path), "fingerprint": str(content), "files": dict(files)}}:
            return Origin(path, content, files)
    return None


def origin_from_first_release(record: Path, results: Sequence[Path] = ()) -> Origin | None:
    """Return what a report or sidecar of commit 1daf2c6 implies, or None if the file is neither.

    That release kept no fingerprints, so the input's is empty. It wrote the record last, so one of the
    `results` that is newer than the record has been edited.
    """
    if record.name.endswith(SIDECAR_SUFFIX):
        try:
            run = parse_mapping(read_text(record, limits.CONFIG_BYTES))[0] if os.path.isfile(record) else {}
        except DeblurError:
            return None
        is_ours = re.fullmatch("version (blur|psf) noise boundary( reference)?", " ".join(run))
        source = is_ours and os.path.join(record.parent, str(run.get("reference", "-")))
    else:
        stated = read_record(record)
        runs = stated.get("runs") if isinstance(stated.get("runs"), list) else None
        run = next((each for each in runs or [stated] if isinstance(each, dict) and "settings" in each), {})
        source = run.get("input")
    if not isinstance(source, str):
        return None
    # Only a comparison or a simulation wrote more than the one image.
    has_others = "label" in run or "degraded" in run
    written = os.path.getmtime(record) + _COPY_SECONDS
    files = {
        path.name: fingerprint([path]) if os.path.getmtime(path) <= written else "edited"
        for path in results
        if path != record and (has_others or record in (report_path(path), sidecar_path(path)))
    }
    return Origin(source, "", files)


def with_own_fingerprint(png: bytes) -> bytes:
    """Return a PNG that holds the fingerprint of its pixels."""
    image, text, file = Image.open(io.BytesIO(png)), PngImagePlugin.PngInfo(), io.BytesIO()
    text.add_text(_PNG_KEY, hashlib.sha256(image.tobytes()).hexdigest())
    image.save(file, "png", pnginfo=text)
    return file.getvalue()


def has_own_fingerprint(path: Path) -> bool:
    """Return whether the file came from `with_own_fingerprint`, and its pixels are unchanged."""
    try:
        with Image.open(path, formats=["png"]) as image:
            return image.info[_PNG_KEY] == hashlib.sha256(image.tobytes()).hexdigest()
    except (OSError, KeyError, ValueError, Image.DecompressionBombError):
        return False
