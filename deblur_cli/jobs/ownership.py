"""The one rule for what is ours: what may be replaced, skipped as done, or applied as a sidecar.

A file or folder is an input's result while the record beside it holds the fingerprints of both.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

from deblur_cli.base.errors import DeblurError, InputError
from deblur_cli.engine.report import Origin
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.images import check_target
from deblur_cli.files.origin import (
    REPORT_SUFFIX,
    SIDECAR_SUFFIX,
    fingerprint,
    read_origin,
    read_record,
    vouches,
)
from deblur_cli.jobs.configs import read_config, sidecar_path
from deblur_cli.jobs.job import Job
from deblur_cli.report.records import runs_of


@dataclass(frozen=True)
class Standing:
    """What lies where a job would write."""

    kind: Literal["free", "ours", "outdated", "another's", "edited", "unknown"]
    reason: str = ""

    @property
    def is_done(self) -> bool:
        """With no record, as under --no-report, there is only the name to go by."""
        return self.kind in ("ours", "edited", "unknown")


def standing(job: Job) -> Standing:
    record = job.record
    present = [path for path in job.written if _holds_something(path)]
    if record is None or not present:
        return Standing("free")
    origin, results = read_origin(record), [path for path in present if path != record]
    source = os.path.join(record.parent, origin.input) if origin else _unmarked_source(record)
    if source is None:
        return Standing("unknown", f"{present[0]} exists, and nothing shows that deblur wrote it")
    if not results:
        return Standing("free")
    changed = [path for path in results if origin and not vouches(origin, path)]
    is_same_content = origin is not None and origin.fingerprint == fingerprint(job.inputs)
    if not is_same_content and not _is_same_place(source, job.inputs[0], exactly=origin is not None):
        if changed == results:
            return Standing("unknown", f"{changed[0]} exists, and nothing shows that deblur wrote it")
        return Standing("another's", f"{results[0]} is the result of {os.path.normpath(source)}")
    if changed:
        return Standing("edited", f"{changed[0]} is not as deblur left it")
    if origin and not is_same_content:
        return Standing("outdated", f"{results[0]} was made from an earlier version of this input")
    return Standing("ours")


def claim(job: Job) -> list[str]:
    """Refuse a job whose place is taken, before any work. Returns warnings of what it will replace."""
    request = job.request
    for path in job.written:
        check_target(path, formats.by_suffix(path) or "")
    found = standing(job)
    if request.overwrite or found.kind in ("free", "ours"):
        warnings = []
    elif (request.skip_existing and not found.is_done) or (job.in_folder and found.kind != "outdated"):
        raise InputError(f"{found.reason}; add --overwrite, or choose another place with -o")
    else:
        warnings = [f"{found.reason}, and is replaced"] * (found.kind != "unknown")
    for path in job.written:
        if os.path.isfile(sidecar := sidecar_path(path)) and sidecar not in job.written:
            warnings.append(f"the sidecar {sidecar} was not written for this result; check it, or remove it")
    return warnings


def origin_of(job: Job, inputs: Sequence[Path], staging: Staging) -> Origin:
    """The record of all that is staged. It still lists what earlier runs left there for this input."""
    assert job.record is not None
    earlier, content = read_origin(job.record), fingerprint(inputs)
    place = _relative(job.inputs[0], job.record.parent)
    kept = earlier.files if earlier and (earlier.input == place or earlier.fingerprint == content) else {}
    staged = {path.name: fingerprint([partial]) for partial, path in staging.staged}
    return Origin(place, content, kept | staged)


def sidecar_standing(image: Path) -> tuple[bool, list[str]]:
    """Whether an image's sidecar applies, and the warnings. One that names no such image always does."""
    sidecar = sidecar_path(image)
    origin = read_origin(sidecar)
    if origin is None or image.name not in origin.files or vouches(origin, image):
        return True, []
    if vouches(read_origin(image.with_name(image.name + REPORT_SUFFIX)), image):
        return False, [f"the sidecar {sidecar} was ignored: a restoration has replaced the file it describes"]
    return True, [f"it has changed since the sidecar {sidecar} was written; --no-sidecar ignores that"]


def _holds_something(path: Path) -> bool:
    return os.path.isfile(path) or any(names for _, _, names in os.walk(path))


def _unmarked_source(record: Path) -> str | None:
    """The input that a record with no origin names, as version 0.1.0 wrote them."""
    if not record.name.endswith(SIDECAR_SUFFIX):
        return next((run["input"] for run in runs_of(read_record(record)) if "settings" in run), None)
    try:
        layer = read_config(record) if os.path.isfile(record) else {}
    except DeblurError:
        return None
    return layer["reference"] if set(layer) == {"blur", "noise", "boundary", "reference"} else None


def _is_same_place(stated: str, path: Path, exactly: bool) -> bool:
    if path == STANDARD:
        return Path(stated).name == STANDARD.name
    if exactly or os.path.exists(stated):
        return os.path.realpath(stated) == os.path.realpath(path)
    # It was relative to a working folder that is not known.
    tail = [part for part in Path(stated).parts[-2:] if part != ".."]
    return list(path.absolute().parts[-len(tail) :]) == tail


def _relative(path: Path, folder: Path) -> str:
    if path == STANDARD:
        return str(STANDARD)
    place = os.path.realpath(path)
    try:
        return Path(os.path.relpath(place, os.path.realpath(folder))).as_posix()
    except ValueError:  # On another drive.
        return place
