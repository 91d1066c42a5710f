"""The record beside a result, which says what it was made from and which files belong to it.

It is a report's `origin`, or the same in a comment of a simulation's sidecar.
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
from deblur_cli.engine.report import Origin, plain
from deblur_cli.files.text import read_text
from deblur_cli.files.yaml import parse_mapping

REPORT_SUFFIX, SIDECAR_SUFFIX = ".report.json", ".deblur.yaml"
_MARK = "# origin: "
_PNG_KEY = "deblur fingerprint"
# Copying a folder can leave a result a moment newer than its record.
_COPY_SECONDS = 2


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


def is_as_written(origin: Origin | None, path: Path) -> bool:
    """Return whether the file or folder is exactly as deblur wrote it."""
    return origin is not None and path.name in origin.files and origin.files[path.name] == fingerprint([path])


def as_comment(origin: Origin) -> str:
    return f"{_MARK}{json.dumps(plain(origin))}\n"


def read_origin(record: Path) -> Origin | None:
    """Read which input and files a report records, or return None if it records none."""
    stated = read_record(record).get("origin")
    match stated:
        case {"input": str(path), "fingerprint": str(content), "files": dict(files)}:
            return Origin(path, content, files)
    return None


def origin_from_first_release(record: Path, results: Sequence[Path]) -> Origin | None:
    """Return what a report or sidecar of commit 1daf2c6 implies, or None if the file is neither.

    That release kept no fingerprints, so the input's is empty. It wrote the record last, so one of the
    `results` that is newer than the record has been edited.
    """
    if record.name.endswith(SIDECAR_SUFFIX):
        try:
            run = parse_mapping(read_text(record, limits.CONFIG_BYTES))[0] if os.path.isfile(record) else {}
        except DeblurError:
            return None
        is_ours = re.fullmatch("version (blur|psf) noise boundary( reference)?", " ".join(map(str, run)))
        source = os.path.join(record.parent, str(run.get("reference", "-"))) if is_ours else None
    else:
        runs = read_record(record).get("runs") or [read_record(record)]
        listed = runs if isinstance(runs, list) else []
        run = next((each for each in listed if isinstance(each, dict) and "settings" in each), {})
        source = run.get("input")
    if not isinstance(source, str):
        return None
    image = record.name.removesuffix(REPORT_SUFFIX).removesuffix(SIDECAR_SUFFIX)
    # Only a comparison or a simulation wrote more than the one image.
    has_others = "label" in run or "degraded" in run
    written = os.path.getmtime(record) + _COPY_SECONDS
    files = {
        path.name: fingerprint([path]) if os.path.getmtime(path) <= written else "edited"
        for path in results
        if path != record and (has_others or path.name == image)
    }
    return Origin(source, "", files)


def with_own_fingerprint(png: bytes) -> bytes:
    """Return a PNG that holds the fingerprint of its pixels, for a picture with no record beside it."""
    image, text, file = Image.open(io.BytesIO(png)), PngImagePlugin.PngInfo(), io.BytesIO()
    text.add_text(_PNG_KEY, hashlib.sha256(image.tobytes()).hexdigest())
    image.save(file, "png", pnginfo=text)
    return file.getvalue()


def has_own_fingerprint(path: Path) -> bool:
    """Return whether the file came from `with_own_fingerprint`, and its pixels are unchanged."""
    try:
        with Image.open(path, formats=["png"]) as image:
            stated = image.info.get(_PNG_KEY)
            return stated is not None and stated == hashlib.sha256(image.tobytes()).hexdigest()
    except (OSError, ValueError, Image.DecompressionBombError):
        return False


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
