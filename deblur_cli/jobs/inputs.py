"""From the command line's arguments to the images that they mean."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from deblur_cli.files import formats
from deblur_cli.files.ome_zarr import is_zarr

_OURS = re.compile(r"\.(restored|degraded(\.\d+)?|candidates)(\.ome)?\.\w+$|\.compare$")


@dataclass(frozen=True)
class Input:
    path: Path
    name: Path
    """Its place in an output folder."""
    found: bool = False
    """Whether it came from a folder or a pattern."""


def find_inputs(arguments: Sequence[str], recursive: bool, avoid: Collection[str]) -> list[Input]:
    """Folders and patterns leave out our own outputs, and whatever is in `avoid` (resolved paths)."""
    found: list[Input] = []
    for argument in arguments:
        path = Path(argument)
        if _is_folder(path):
            found += _walk(path, path, recursive, avoid)
        elif (
            os.path.exists(path)
            or not re.search(r"[*?[]", argument)
            or not (matches := sorted(glob.glob(argument, recursive=True)))
        ):
            found.append(Input(path, Path(path.name)))
        else:
            found += [
                Input(match, Path(match.name), True)
                for match in map(Path, matches)
                if _is_image(match, avoid)
            ]
    unique = {Path(os.path.realpath(each.path.parent), each.path.name): each for each in reversed(found)}
    stems = {(place.parent, stem_of(place)) for place in unique}
    # A shell's *.png also names the outputs of an earlier run.
    fresh = [
        each
        for place, each in unique.items()
        if not (
            _OURS.search(place.name)
            and (place.parent, re.sub(r"\.restored$", "", _OURS.sub("", place.name))) in stems
        )
    ]
    return fresh[::-1]


def stem_of(path: Path) -> str:
    """The name without its extension, which may be a double one such as .ome.tif or .fits.gz."""
    return re.sub(r"(?i)(\.ome)?\.[^.]+?(\.gz|\.fz)?$", "", path.name) or path.name


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not is_zarr(path)


def _is_special(path: Path) -> bool:
    """A pipe, socket or device. A broken link is not: it is an image that fails."""
    return os.path.exists(path) and not os.path.isfile(path) and not os.path.isdir(path)


def _is_image(path: Path, avoid: Collection[str]) -> bool:
    hidden = path.name.startswith(".") or _OURS.search(path.name)
    return (
        not hidden
        and not _is_folder(path)
        and not _is_special(path)
        and formats.by_suffix(path) is not None
        and os.path.realpath(path) not in avoid
    )


def _walk(folder: Path, root: Path, recursive: bool, avoid: Collection[str]) -> Iterator[Input]:
    try:
        entries = sorted(folder.iterdir())
    except OSError:
        # Reading it as an image will report why it cannot be opened.
        yield Input(folder, Path(folder.name), True)
        return
    for path in entries:
        if _is_image(path, avoid):
            yield Input(path, path.relative_to(root), True)
        elif (
            recursive
            and _is_folder(path)
            and not (
                path.is_symlink()
                or path.name.startswith(".")
                or _OURS.search(path.name)
                or os.path.realpath(path) in avoid
            )
        ):
            yield from _walk(path, root, recursive, avoid)
