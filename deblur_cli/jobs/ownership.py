"""The one rule for which files may be replaced, for the command and the tuning page alike.

Unasked, deblur replaces its own unedited result for the same input, and a file that the user named with
`-o FILE`. A file is an input's result while the record beside it holds the fingerprints of both.
`--in-place` replaces an input, but only along with a copy of it, and no copy ever replaces another picture.
The rule is applied before the work, so that none is wasted, and again when the files are renamed.
"""

from __future__ import annotations

import contextlib
import os
import re
import stat
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Literal

from deblur_cli.base.errors import InputError, OutputExistsError
from deblur_cli.engine.report import Origin, Skipped
from deblur_cli.files import formats
from deblur_cli.files.atomic import STANDARD, resolved
from deblur_cli.jobs.job import Job, JobResult
from deblur_cli.jobs.origin import (
    SIDECAR_SUFFIX,
    files_in,
    fingerprint,
    has_own_fingerprint,
    is_as_written,
    origin_from_first_release,
    read_origin,
    read_record,
    report_path,
    sidecar_path,
)
from deblur_cli.jobs.ratings import is_own_rating

Obstacle = tuple[Path, Literal["outdated", "another's", "edited", "unknown"], str]
"""What lies where a job would write, other than its own earlier result: the path, its kind, and why."""
# The files of a Zarr store as deblur writes it.
_STORE_FILE = re.compile(
    r"((\d+|c|OME)/)*([\d.]+|\.z(attrs|group|array)|zarr\.json|METADATA\.ome\.xml|\.DS_Store)"
)


def claim(job: Job) -> list[str]:
    """Refuse a job whose place is taken, before any work. Return warnings of what it will replace."""
    paths = job.written
    warnings = _check(job, paths)
    for path in paths:
        sidecar, report = sidecar_path(path), report_path(path)
        if sidecar not in paths and os.path.isfile(sidecar):
            warnings.append(f"the sidecar {sidecar} was not written for this result; check it, or remove it")
        if report not in paths and _is_config(job, report):
            warnings.append(f"the report {report} is this run's config, so it was not removed")
    return warnings


def approve(job: Job, paths: Sequence[Path]) -> list[Path]:
    """Apply the rule to the files about to be renamed. Return the reports that this would make false."""
    _check(job, paths)
    reports = map(report_path, paths)
    return [each for each in reports if each not in paths and _is_record(each) and not _is_config(job, each)]


def skip_if_done(job: Job) -> JobResult | None:
    """Return the result with which `--skip-existing` passes over a job, or None if it is not done."""
    paths = job.written
    if job.original or not job.record or not (os.path.isfile(paths[0]) or files_in(paths[0])):
        return None
    # If something cannot be read, running the job will report that.
    with contextlib.suppress(OSError):
        obstacles = list(_obstacles(job, paths))
        if all(kind in ("edited", "unknown") for _, kind, _ in obstacles):
            # Under --no-report there is only the name to go by.
            notices = [f"skipped, though {reason}" for *_, reason in obstacles[:1] if job.record in paths]
            return JobResult([Skipped(input=str(job.input), output=str(job.output))], notices=notices)
    return None


def is_result_of(path: Path, source: Path) -> bool:
    """Return whether a file is deblur's unedited result for what `source` holds now."""
    origin = read_origin(report_path(path))
    return origin is not None and origin.fingerprint == fingerprint([source]) and is_as_written(origin, path)


def check_sidecar(image: Path) -> tuple[bool, list[str]]:
    """Return whether an image's sidecar applies, and any warning. One that a user wrote always applies."""
    sidecar = sidecar_path(image)
    origin = read_origin(sidecar)
    if origin is None or image.name not in origin.files or is_as_written(origin, image):
        return True, []
    if is_as_written(read_origin(report_path(image)), image):
        return False, [f"the sidecar {sidecar} was ignored: a restoration has replaced the file it describes"]
    return True, [f"it has changed since the sidecar {sidecar} was written; --no-sidecar ignores that"]


def holds_something(path: Path) -> bool:
    """Return whether there is anything to lose. An empty file or folder, as `mktemp` makes, is nothing."""
    return bool(os.path.getsize(path) if os.path.isfile(path) else files_in(path))


def _check(job: Job, paths: Sequence[Path]) -> list[str]:
    """Refuse to write these paths unless the rule allows it. Return a warning if something is replaced."""
    request, warnings = job.request, []
    for path in paths:
        _check_folders(path)
    if job.original:
        if holds_something(job.original) and fingerprint([job.original]) != fingerprint(job.inputs):
            raise InputError(
                f"{job.original} holds another picture, perhaps an earlier original; move it away first"
            )
        if os.path.isfile(job.output) and _is_read_only(job.output) and not request.overwrite:
            raise InputError("it is read-only; add --overwrite, or leave out --in-place")
        paths = [path for path in paths if path not in (job.output, job.original)]
    for path, kind, reason in () if request.overwrite else _obstacles(job, paths):
        # The files that deblur wrote beside a named one go with it.
        is_named = job.is_named and (path == job.output or kind == "another's")
        if request.skip_existing or not (is_named or kind == "outdated"):
            raise OutputExistsError(reason)
        if kind != "unknown":
            warnings.append(f"{reason}, and is replaced")
    return warnings[:1]


def _check_folders(path: Path) -> None:
    """Refuse a place where writing would harm a Zarr store, or delete a folder that is not ours.

    Writing a store deletes the folder of its name. That must be empty, or ours with nothing added.
    """
    for store in filter(formats.is_zarr, resolved(path).parents):
        raise InputError(f"{path} would lie inside the Zarr store {store}; choose another place with -o")
    is_folder = os.path.isdir(path)
    if os.path.exists(path) and is_folder != (formats.by_suffix(path) == "zarr"):
        kind = "folder" if is_folder else "file"
        raise InputError(f"{path} is a {kind}, so it will not be replaced; choose another name with -o")
    records = report_path(path), sidecar_path(path)
    if not is_folder or any(is_as_written(read_origin(record), path) for record in records):
        return
    match read_record(path / "zarr.json").get("attributes") or read_record(path / ".zattrs"):
        case {"_creator": creator}:
            is_ours = creator == formats.ZARR_CREATOR["_creator"]
        case _:
            is_ours = any(not read_origin(record) and origin_from_first_release(record) for record in records)
    is_ours = is_ours and formats.is_zarr(path)
    for name in files_in(path):
        if not (is_ours and _STORE_FILE.fullmatch(name)):
            raise InputError(
                f"{path} holds {name}, which deblur did not write, so it will not be replaced; "
                "choose another name with -o, or remove the folder yourself"
            )


def _obstacles(job: Job, paths: Sequence[Path]) -> Iterator[Obstacle]:
    present, record = list(filter(holds_something, paths)), job.record
    origin = record and present and (read_origin(record) or origin_from_first_release(record, present))
    is_same_content = origin and origin.fingerprint == fingerprint(job.inputs)
    for path in present:
        if not (record and origin and path.name in origin.files):
            if not (_is_record(path) or has_own_fingerprint(path) or is_own_rating(path)):
                yield path, "unknown", f"{path} exists, and nothing shows that deblur wrote it"
        elif not is_as_written(origin, path):
            yield path, "edited", f"{path} is not as deblur left it"
        elif _is_read_only(path):
            yield path, "edited", f"{path} is read-only"
        elif not is_same_content:
            # A record with no fingerprint gives the path from a working folder that is not known.
            source = os.path.join(record.parent if origin.fingerprint else "", origin.input)
            if not _is_same_input(origin, source, job.input):
                yield path, "another's", f"{path} is the result of {os.path.normpath(source)}"
            elif origin.fingerprint:
                yield path, "outdated", f"{path} was made from an earlier version of this input"


def _is_same_input(origin: Origin, source: str, path: Path) -> bool:
    """Go by the path. Two pictures that came through a pipe have nothing else in common."""
    if path == STANDARD or path.is_fifo():
        return not origin.fingerprint and source == str(path)
    if origin.fingerprint or os.path.exists(source):
        return os.path.realpath(source) == os.path.realpath(path)
    tail = [part for part in Path(source).parts[-2:] if part != ".."]
    return list(path.absolute().parts[-len(tail) :]) == tail


def _is_read_only(path: Path) -> bool:
    return not path.stat().st_mode & stat.S_IWUSR


def _is_record(path: Path) -> bool:
    """Return whether deblur wrote this report or sidecar. It shares the fate of the result beside it."""
    is_named_so = path.name.endswith((".json", SIDECAR_SUFFIX))
    return is_named_so and bool(read_origin(path) or origin_from_first_release(path))


def _is_config(job: Job, path: Path) -> bool:
    return os.path.realpath(job.request.config_name or "") == os.path.realpath(path)
