"""The one rule for which files may be replaced, for the command and the tuning page alike.

Unasked, deblur replaces its own unedited result for the same input, and a file that the user named with
`-o FILE`. A file is an input's result while the record beside it holds the fingerprints of both.
`--in-place` replaces an input, but only along with a copy of it, and no copy ever replaces another picture.
The rule is applied before the work, so that none is wasted, and again when the files are renamed.
"""

from __future__ import annotations

import os
import re
import stat
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Literal

from deblur_cli.base.errors import InputError, OutputExistsError
from deblur_cli.engine.render import Context
from deblur_cli.engine.report import Origin
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD, Staging
from deblur_cli.files.images import check_target
from deblur_cli.files.origin import (
    SIDECAR_SUFFIX,
    fingerprint,
    has_own_fingerprint,
    is_as_written,
    origin_from_first_release,
    read_origin,
)
from deblur_cli.jobs.configs import sidecar_path
from deblur_cli.jobs.job import Job
from deblur_cli.jobs.outputs import report_path
from deblur_cli.jobs.ratings import is_own_rating

# How the JSON, the CSV and the HTML report of a run begin. A table with other columns is the user's.
_RUN_REPORT = re.compile(
    rb'\{\s*"version": 1,\s*"(input|command)":'
    rb"|input,(output,label,method,blur,noise,lambda|blur_size,rating,verdict),[\w,]*,warnings,error\r?\n"
    rb"|<!doctype html>.*(<meta name=.runs. |<title>deblur: )",
    re.DOTALL,
)
_HEAD_BYTES = 2048


@dataclass(frozen=True)
class Occupant:
    """A file or folder that lies where a job would write, and is not simply that job's earlier result."""

    path: Path
    kind: Literal["outdated", "another's", "edited", "unknown"]
    reason: str


def claim(job: Job) -> list[str]:
    """Refuse a job whose place is taken, before any work. Return warnings of what it will replace."""
    paths = [*job.written, *job.request.command.side_files([job])]
    warnings = _check(job, paths)
    for path in paths:
        if os.path.isfile(sidecar := sidecar_path(path)) and sidecar not in paths:
            warnings.append(f"the sidecar {sidecar} was not written for this result; check it, or remove it")
        if report_path(path) not in paths and _is_config(job, report_path(path)):
            warnings.append(f"the report {report_path(path)} is this run's config, so it was not removed")
    return warnings


def staging_for(job: Job, context: Context) -> Staging:
    """Return the staging of a job's files. They get their names only if the rule holds at that moment."""
    return Staging(partial(_approve, job), context.raise_if_cancelled)


def why_skipped(job: Job) -> list[str] | None:
    """Return the warnings with which `--skip-existing` passes over a job, or None if it is not done."""
    if (
        job.original
        or job.record is None
        or not (os.path.isfile(job.written[0]) or _holds_something(job.written[0]))
    ):
        return None
    occupants = list(_occupants(job, job.written))
    if any(each.kind in ("outdated", "another's") for each in occupants):
        return None
    # Under --no-report there is only the name to go by.
    return [f"skipped, though {each.reason}" for each in occupants[:1] if job.record in job.written]


def is_result_of(path: Path, source: Path) -> bool:
    """Return whether a file is deblur's unedited result for what `source` holds now."""
    origin = read_origin(report_path(path))
    return origin is not None and origin.fingerprint == fingerprint([source]) and is_as_written(origin, path)


def is_replaceable_report(path: Path) -> bool:
    """Return whether the place for a whole run's report is free, or holds such a report of any release."""
    if not _holds_something(path):
        return True
    with path.open("rb") as file:
        return bool(_RUN_REPORT.match(file.read(_HEAD_BYTES)))


def origin_of(job: Job, inputs: Sequence[Path], staging: Staging) -> Origin:
    """Return the record of all that is staged. It still lists what earlier runs left there for this input."""
    assert job.record is not None
    earlier, content = read_origin(job.record), fingerprint(inputs)
    place = _relative(job.original or job.inputs[0], job.record.parent)
    kept = earlier.files if earlier and (earlier.input == place or earlier.fingerprint == content) else {}
    staged = {path.name: fingerprint([partial]) for partial, path in staging.staged}
    return Origin(place, content, kept | staged)


def check_sidecar(image: Path) -> tuple[bool, list[str]]:
    """Return whether an image's sidecar applies, and any warning. One that a user wrote always applies."""
    sidecar = sidecar_path(image)
    origin = read_origin(sidecar)
    if origin is None or image.name not in origin.files or is_as_written(origin, image):
        return True, []
    if is_as_written(read_origin(report_path(image)), image):
        return False, [f"the sidecar {sidecar} was ignored: a restoration has replaced the file it describes"]
    return True, [f"it has changed since the sidecar {sidecar} was written; --no-sidecar ignores that"]


def _approve(job: Job, paths: Sequence[Path]) -> list[Path]:
    """Apply the rule to the files about to be renamed. Return the reports that this would make false."""
    _check(job, paths)
    reports = [report for report in map(report_path, paths) if report not in paths]
    return [report for report in reports if _is_record(report) and not _is_config(job, report)]


def _check(job: Job, paths: Sequence[Path]) -> list[str]:
    request, warnings = job.request, []
    for path in paths:
        check_target(path, formats.by_suffix(path) or "")
    if job.original:
        _check_in_place(job, job.original)
        paths = [path for path in paths if path not in (job.output, job.original)]
    for found in () if request.overwrite else _occupants(job, paths):
        # The files that deblur wrote beside a named one go with it.
        is_named = job.is_named and (found.path == job.output or found.kind == "another's")
        if request.skip_existing or not (is_named or found.kind == "outdated"):
            raise OutputExistsError(found.reason)
        if found.kind != "unknown":
            warnings.append(f"{found.reason}, and is replaced")
    return warnings[:1]


def _check_in_place(job: Job, original: Path) -> None:
    if _holds_something(original) and fingerprint([original]) != fingerprint(job.inputs):
        raise InputError(f"{original} holds another picture, perhaps an earlier original; move it away first")
    if os.path.isfile(job.output) and not (job.output.stat().st_mode & stat.S_IWUSR or job.request.overwrite):
        raise InputError("it is read-only; add --overwrite, or leave out --in-place")


def _occupants(job: Job, paths: Sequence[Path]) -> Iterator[Occupant]:
    present = [path for path in paths if _holds_something(path)]
    if not present:
        return
    record = job.record
    origin = (read_origin(record) or origin_from_first_release(record, present)) if record else None
    source = origin.input if origin else ""
    if record and origin and origin.fingerprint:
        source = os.path.join(record.parent, source)
    is_same_content = origin is not None and origin.fingerprint == fingerprint(job.inputs)
    for path in present:
        if origin is None or path.name not in origin.files:
            if not (_is_record(path) or has_own_fingerprint(path) or is_own_rating(path)):
                yield Occupant(path, "unknown", f"{path} exists, and nothing shows that deblur wrote it")
        elif not is_as_written(origin, path):
            yield Occupant(path, "edited", f"{path} is not as deblur left it")
        elif not path.stat().st_mode & stat.S_IWUSR:
            yield Occupant(path, "edited", f"{path} is read-only")
        elif is_same_content:
            continue
        elif not _is_same_input(origin, source, job.inputs[0]):
            yield Occupant(path, "another's", f"{path} is the result of {os.path.normpath(source)}")
        elif origin.fingerprint:
            yield Occupant(path, "outdated", f"{path} was made from an earlier version of this input")


def _holds_something(path: Path) -> bool:
    """An empty file or folder, as `mktemp` makes, has nothing to lose."""
    if os.path.isfile(path):
        return path != STANDARD and os.path.getsize(path) > 0
    return path != STANDARD and any(names for _, _, names in os.walk(path))


def _is_record(path: Path) -> bool:
    """Return whether deblur wrote this report or sidecar. It shares the fate of the result beside it."""
    if not path.name.endswith((".json", SIDECAR_SUFFIX)):
        return False
    return bool(read_origin(path) or origin_from_first_release(path, []))


def _is_config(job: Job, path: Path) -> bool:
    config = job.request.config_name
    return bool(config) and os.path.realpath(str(config)) == os.path.realpath(path)


def _is_same_input(origin: Origin, source: str, path: Path) -> bool:
    """Go by the path. Two pictures that came through a pipe have nothing else in common."""
    if path == STANDARD or path.is_fifo():
        return not origin.fingerprint and origin.input == str(path)
    if origin.fingerprint or os.path.exists(source):
        return os.path.realpath(source) == os.path.realpath(path)
    # A record with no fingerprint gives the path from a working folder that is not known.
    tail = [part for part in Path(origin.input).parts[-2:] if part != ".."]
    return list(path.absolute().parts[-len(tail) :]) == tail


def _relative(path: Path, folder: Path) -> str:
    if path == STANDARD:
        return str(STANDARD)
    place = os.path.realpath(path)
    try:
        return Path(os.path.relpath(place, os.path.realpath(folder))).as_posix()
    except ValueError:  # On another drive.
        return place
