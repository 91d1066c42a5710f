"""From the command line's arguments to the images that they mean."""

from __future__ import annotations

import glob
import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from deblur_cli.files import formats
from deblur_cli.files.zarr_stores import is_zarr

_OURS = re.compile(r"\.(restored|degraded(\.\d+)?|candidates|mask-[0-9a-f]{8})(\.ome)?\.\w+$|\.compare$")


@dataclass(frozen=True)
class Input:
    """An image that the command line names or matches."""

    path: Path
    name: Path
    """Its place in an output folder."""
    found: bool = False
    """Whether it came from a folder or a pattern."""


def find_inputs(arguments: Sequence[str], recursive: bool, avoid: Collection[str]) -> list[Input]:
    """Return the images meant. Folders and patterns omit our outputs and the resolved paths in `avoid`."""
    found: list[Input] = []
    for argument in arguments:
        path = Path(argument)
        is_pattern = re.search(r"[*?[]", argument) and not os.path.exists(path)
        if _is_folder(path):
            found += _walk(path, path, recursive, avoid)
        elif is_pattern and (matches := list(map(Path, sorted(glob.glob(argument, recursive=True))))):
            found += [Input(match, Path(match.name), True) for match in matches if _is_image(match, avoid)]
        else:
            found.append(Input(path, Path(path.name)))
    unique: dict[Path, Input] = {}
    for each in found:
        unique.setdefault(Path(os.path.realpath(each.path.parent), each.path.name), each)
    stems = {(place.parent, stem_of(place)) for place in unique}

    def is_earlier_output(place: Path) -> bool:
        """A shell's *.png also names the outputs of an earlier run."""
        stem, is_ours = _OURS.subn("", place.name)
        return bool(is_ours) and (place.parent, stem.removesuffix(".restored")) in stems

    return [each for place, each in unique.items() if not is_earlier_output(place)]


def stem_of(path: Path) -> str:
    """Return the name without its extension, which may be a double one such as .ome.tif or .fits.gz."""
    return re.sub(r"(?i)(\.ome)?\.[^.]+?(\.gz|\.fz)?$", "", path.name) or path.name


def _is_folder(path: Path) -> bool:
    return os.path.isdir(path) and not is_zarr(path)


def _is_wanted(path: Path, avoid: Collection[str]) -> bool:
    return not (path.name.startswith(".") or _OURS.search(path.name) or os.path.realpath(path) in avoid)


def _is_image(path: Path, avoid: Collection[str]) -> bool:
    """No pipe, socket or device is. A broken link is: it is an image that fails."""
    is_plain = os.path.isfile(path) or not os.path.exists(path) or (os.path.isdir(path) and is_zarr(path))
    return is_plain and formats.by_suffix(path) not in (None, *formats.VIDEOS) and _is_wanted(path, avoid)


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
        elif recursive and _is_folder(path) and not path.is_symlink() and _is_wanted(path, avoid):
            yield from _walk(path, root, recursive, avoid)
